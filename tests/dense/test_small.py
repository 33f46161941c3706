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


def structured(name, n):
    noise = np.random.default_rng(n).standard_normal((n, n, 2)) @ [1, 1j] / np.sqrt(2 * n)
    full = 30 * (noise - np.eye(n))
    return {
        "full": full.real,
        "complex": full,
        "triangular": np.tril(full),
        "Hessenberg": np.triu(full.real, -1),
        "banded": np.triu(np.tril(full.real, 1), -2) / 9,
        "complex symmetric": (full + full.T) / 2,
        "singular": abs(full) - np.diag(abs(full).sum(axis=1)),
    }[name]


@pytest.mark.parametrize("n", [33, pytest.param(70, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name",
    ["full", "complex", "triangular", "Hessenberg", "banded", "complex symmetric", "singular"],
)
def test_each_structure_in_each_precision(name, n):
    a = structured(name, n)
    exact = long_functions(a, 3)
    for function, ell in (("phi", 0), ("phi", 2), ("psi", 1), ("psi", 2), ("psi", 3)):
        for options, limit in (
            ({}, 5e-15),
            ({"precision": "double"}, 1e-11),
            ({"tol": 1e-6}, 1e-6),
        ):
            call = getattr(psimpi, function)
            value, report = call(a, ell, report=True, **options)
            error = relative_error(value, getattr(exact, function)(ell))
            assert error <= min(3 * report.error_estimate, limit), (function, ell, options)
            assert np.array_equal(value, call(a, ell, **options))  # which passes the planner by


def test_structure_saves_products_for_phi_as_for_psi():
    full = structured("full", 200) / 30
    for function, ell in ((psimpi.phi, 0), (psimpi.phi, 1), (psimpi.psi, 1)):
        counts = [
            function(a, ell, tol=1e-10, report=True)[1].products
            for a in (full, (full + full.T) / 2, np.triu(full), np.triu(np.tril(full, 1), -1))
        ]
        assert max(counts[1:]) < 0.8 * counts[0]


@pytest.mark.parametrize("rate", [600, 700, 740, 800, 1e5])
def test_an_exponential_that_underflows(rate):
    value = psimpi.phi([[-rate, 1], [0, -rate]], 0)
    assert np.allclose(value, np.exp(-rate) * np.array([[1, 1], [0, 1]]), rtol=1e-15, atol=1e-323)


def test_a_complex_step_keeps_its_own_digits():
    a = structured("full", 33) / 10
    slope = psimpi.phi(a + 1e-100j * a, 0).imag / 1e-100
    assert relative_error(slope, a @ long_functions(a, 3).phi(0)) < 1e-14
