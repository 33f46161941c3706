"""The small route: right to the last digit, or else it gives way to the chain."""

import numpy as np
import pytest
import scipy.sparse

import psimpi
from models.hard_matrices import HARD_MATRICES
from models.references import long_functions, long_psi, relative_error
from psimpi.backends import kernels, small

pytestmark = pytest.mark.skipif(not small.is_compiled(), reason="needs the C kernels and FMA")

LAST_DIGIT = 2.0**-52
DAMPED = np.array([[-3.0, 1], [2, -40]])


def check(a, function, orders):
    """Return the route of the least sure member, having held each against long floats."""
    values, report = getattr(psimpi, function)(a, orders, report=True)
    exact = getattr(long_functions(a, max(*orders, 3)), function)
    for ell, value in zip(orders, values, strict=True):
        limit = LAST_DIGIT if report.route == "small" else 100 * report.error_estimate
        assert relative_error(value, exact(ell)) <= limit, (function, ell)
    return report.route


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize(("n", "scale"), [(1, 0), (2, 1e-9), (3, 1), (7, 1e5), (9, 3), (17, 40)])
def test_the_last_digit_at_sizes_that_fill_tiles_in_part(n, scale, kind):
    parts = np.random.default_rng(n).standard_normal((2, n, n))
    a = parts[0] + 1j * parts[1] if kind is complex else parts[0]
    a = np.asfortranarray(scale * (a / np.linalg.norm(a, 2) - np.eye(n)))
    assert check(a, "phi", [0, 1, 3]) == check(a, "psi", [1, 2]) == "small"


@pytest.mark.parametrize("flaw", [0, 1e-13])
def test_symmetry_is_used_only_where_it_is_exact(flaw):
    half = np.random.default_rng(0).standard_normal((19, 19))
    a = -20 * (half @ half.T)
    a[18, 17] *= 1 + flaw
    assert check(a, "phi", [0, 2]) == check(a, "psi", [1]) == "small"


def test_high_orders_and_the_inverse_of_exp():
    assert check(DAMPED, "phi", [32, 9]) == check(DAMPED, "psi", [0, 17, 32]) == "small"


@pytest.mark.slow_except("nilpotent-hidden")
@pytest.mark.parametrize("name", HARD_MATRICES)
@pytest.mark.filterwarnings("ignore::psimpi.AccuracyWarning")
def test_a_hard_matrix(name):
    for function in ("phi", "psi"):
        for ell in (1, 2, 3):
            check(HARD_MATRICES[name].array, function, [ell])


def test_the_report():
    _, report = psimpi.psi(scipy.sparse.csr_array(DAMPED), 2, report=True)
    assert (report.route, report.precision, report.n) == ("small", "extended", 2)
    assert [level.level for level in report.levels] == [*range(report.scaling + 1)]
    assert 3 * report.scaling <= report.products <= 200
    assert report.error_estimate <= LAST_DIGIT


@pytest.mark.parametrize(
    ("a", "options"),
    [
        (DAMPED, {"shortcuts": False}),
        (DAMPED, {"precision": "double"}),
        (DAMPED, {"method": "paper", "degree": 13}),
        (1e12 * DAMPED, {}),
        ([[50.0, 51], [49, 50]], {}),
        (np.diag([-1.0, 800]), {}),
    ],
)
def test_it_gives_way(a, options):
    value, report = psimpi.psi(a, 2, report=True, **options)
    assert report.route != "small"
    assert relative_error(value, long_psi(a, 2)) < 1e-11


def test_the_chain_stands_in_for_the_kernels(monkeypatch):
    monkeypatch.setattr(kernels, "library", lambda: None)
    assert check(DAMPED, "psi", [2]) == "chain"


def test_poles_and_overflows_are_still_refused():
    with pytest.raises(psimpi.NumericalError, match="pole"):
        psimpi.psi([[2j * np.pi]], 1)
    with pytest.raises(psimpi.NumericalError, match="overflows"):
        psimpi.phi([[720]], [3, 0])
    with pytest.warns(psimpi.AccuracyWarning, match="pole"):
        psimpi.psi([[2j * np.pi * (1 + 1e-11)]], 1)
