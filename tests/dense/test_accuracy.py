"""The hard matrices against long floats, with the error estimate beside the true error."""

import math

import numpy as np
import pytest

import psimpi
from checks.accuracy import measure
from models import references
from models.hard_matrices import HARD_MATRICES
from models.references import long_functions, long_psi, relative_error

pytestmark = pytest.mark.usefixtures("without_small_route")


@pytest.mark.slow_except("nilpotent-hidden", "unstable-stiff")
@pytest.mark.parametrize("name", HARD_MATRICES)
def test_a_hard_matrix_gets_its_right_value_and_an_honest_estimate(name):
    matrix = HARD_MATRICES[name]
    for function in ("psi", "phi"):
        for ell in (1, 2, 3):
            found = measure(matrix.given, function, ell, left=matrix.left_half_plane)
            assert found.error <= found.allowed, (function, ell)
            assert found.error <= 100 * found.estimate, (function, ell)


SOME_OF_EACH_KIND = list({m.kind: name for name, m in reversed(HARD_MATRICES.items())}.values())


@pytest.mark.parametrize("name", SOME_OF_EACH_KIND)
@pytest.mark.filterwarnings("ignore::psimpi.AccuracyWarning")
def test_double_precision_alone_owns_up_to_its_error(name):
    a = HARD_MATRICES[name].array
    for function in ("psi", "phi"):
        value, report = getattr(psimpi, function)(a, 2, precision="double", report=True)
        error = relative_error(value, getattr(long_functions(a, 3), function)(2))
        assert report.precision == "double"
        assert error <= 100 * report.error_estimate


HIGH_ORDER = {
    "stiff": references.a1_dense(12),
    "oscillatory": np.array([[-0.1, 40], [-40, -0.1]]),
    "complex": np.array([[-3 + 9j, 2], [1j, -0.5]]),
    "growing": np.array([[8.0, 1], [2, -20]]),
    "zero": np.zeros((2, 2)),
}


@pytest.mark.slow_except("double-stiff", "extended-complex")
@pytest.mark.parametrize("name", HIGH_ORDER)
@pytest.mark.parametrize("precision", ["double", "extended"])
def test_every_order_up_to_32(name, precision):
    a = HIGH_ORDER[name]
    exact = long_functions(a, 32)
    for ell in (0, 4, 8, 17, 32):
        for function in ("psi", "phi"):
            value = getattr(psimpi, function)(a, ell, precision=precision)
            limit = 2e-13 if precision == "double" else 5e-16
            if name == "growing" and precision == "double":
                limit = 1e-10
            assert relative_error(value, getattr(exact, function)(ell)) <= limit, (function, ell)


@pytest.mark.slow
def test_a_tiny_exponential_keeps_its_digits():
    a = 0.9 * references.a2_dense(100)
    assert relative_error(psimpi.phi(a, 0), references.long_phi(a, 0)) < 1e-13


@pytest.mark.slow_except("turn1-50-2")
@pytest.mark.parametrize(("growth", "ell"), [(42, 1), (44, 1), (46, 1), (48, 1), (50, 2), (52, 2)])
@pytest.mark.parametrize("turn", [[[0.6, 0.8], [-0.8, 0.6]], [[0.28, 0.96j], [0.96j, 0.28]]])
def test_a_growing_mode_does_not_swamp_the_others(turn, growth, ell):
    """cond(φ) is beyond 1e16 here, so φ rounded to double says nothing of the slow mode."""
    a = turn @ np.diag([growth, -1.0]) @ np.conj(turn).T
    value, report = psimpi.psi(a, ell, report=True)
    assert relative_error(value, long_psi(a, ell)) <= min(1e-10, 100 * report.error_estimate)


def test_a_double_double_pass_counts_its_own_rounding():
    """X₀·W cancels by 1e3 here, which costs nothing in double-double arithmetic."""
    found = measure(HARD_MATRICES["nilpotent-hidden"].given, "psi", 1, left=True)
    assert found.error <= found.estimate < 1e-15


@pytest.mark.parametrize("a", [[[300, 1], [0, -1]], [[-1, 1], [0, 300]], [[-5, 0], [0, 650]]])
def test_a_fast_growing_mode_of_a_triangular_matrix(a):
    assert relative_error(psimpi.psi(a, 2), long_psi(a, 2)) <= 1e-10


@pytest.mark.slow_except("a0")
@pytest.mark.parametrize(
    "a", [np.diag(2.0 * np.arange(1, 50), 1), 30 * np.eye(60, k=1) - 3 * np.eye(60)]
)
def test_a_pseudospectrum_that_makes_the_linear_start_singular(a):
    found = measure(a, "psi", 1, left=True)
    assert found.error <= min(found.allowed, 100 * found.estimate)


def test_close_to_a_pole_the_value_is_right_and_called_sensitive():
    a = 2 * math.pi * (1 + 1e-11) * np.array([[0, 1], [-1, 0]])
    with pytest.warns(psimpi.AccuracyWarning, match="pole"):
        assert relative_error(psimpi.psi(a, 1), long_psi(a, 1)) < 1e-14


@pytest.mark.parametrize(
    ("a", "ell"),
    [
        ([[0, 2 * math.pi], [-2 * math.pi, 0]], 1),
        ([[2j * math.pi]], 1),
        ([[4j * math.pi, 1], [0, -1]], 1),
        ([[2.088843015613044 + 7.461489285654254j]], 2),
    ],
)
def test_a_pole_is_refused(a, ell):
    with pytest.raises(psimpi.NumericalError, match="pole"):
        psimpi.psi(a, ell)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(
    ("function", "a", "ell"),
    [("phi", [[900]], 1), ("psi", [[-900]], 0), ("phi", [[1, 1e4], [1e4, 1]], 2)],
)
def test_an_overflow_is_refused(function, a, ell, method):
    with pytest.raises(psimpi.NumericalError, match="overflows"):
        getattr(psimpi, function)(a, ell, method)


def test_a_poor_estimate_is_a_warning():
    with pytest.warns(psimpi.AccuracyWarning, match="may be as large as"):
        psimpi.phi([[0, 1e10], [-1e10, 0]], 0, precision="double")
