"""`tol` saves work on every route, and the error stays within it or is warned of."""

import numpy as np
import pytest

import psimpi
from checks.campaign_dense import judge, passes
from checks.dense_cases import make_case
from layouts import grids, whole
from models.references import a2_dense, long_phi, long_psi, relative_error

pytestmark = pytest.mark.filterwarnings("error")

N = 64
NOISE = np.random.default_rng(0).standard_normal((N, N)) / 8
DENSE = 20 * (NOISE - 1.4 * np.eye(N))
STIFF = -300 * NOISE @ NOISE.T


@pytest.mark.parametrize(
    ("route", "a", "function", "ell"),
    [
        ("small", DENSE, "phi", 0),
        ("small", DENSE, "psi", 1),
        ("eigenvectors", STIFF, "phi", 1),
        ("chain", DENSE, "phi", 0),
        ("chain", DENSE + 9 * np.eye(N), "psi", 2),
        ("chain", a2_dense(N) / 50, "phi", 2),
        ("quotient", DENSE, "psi", 2),
        ("rational start", a2_dense(N), "psi", 2),
        ("resolvent series", STIFF, "psi", 2),
    ],
)
def test_a_looser_tolerance_takes_fewer_products(steer, route, a, function, ell):
    steer(first=[route])
    exact, products = (long_psi if function == "psi" else long_phi)(a, ell), []
    for tol in (None, 1e-11, 1e-4):
        value, report = getattr(psimpi, function)(a, ell, tol=tol, report=True)
        assert relative_error(value, exact) <= 3 * report.error_estimate <= 3 * (tol or 1e-14)
        products.append(report.products)
    assert products[0] >= products[1] >= products[2]
    assert products[0] > products[2] or route == "rational start"  # whose solves are not counted


@pytest.mark.mpi
def test_on_any_grid():
    exact = long_psi(DENSE, 1), long_psi(DENSE, 3)
    for grid in grids():
        found = psimpi.psi(psimpi.DistMatrix.from_numpy(DENSE, grid, 7), [1, 3], tol=1e-7)
        assert max(map(relative_error, map(whole, found), exact)) <= 1e-7


def test_a_tight_tolerance_buys_a_repeat_that_the_default_spares():
    a = np.kron(np.eye(4), 5 * (NOISE - NOISE.T))
    exact = np.kron(np.eye(4), long_phi(a[:N, :N], 0))
    assert psimpi.phi(a, 0, report=True)[1].precision == "double"
    assert relative_error(psimpi.phi(a, 0, tol=4e-16), exact) <= 4e-16


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"tol": 1e-20}, "no more digits"), ({"tol": 1e-15, "precision": "double"}, "precision auto")],
)
def test_a_tolerance_that_is_missed_is_warned_of(options, advice):
    with pytest.warns(psimpi.AccuracyWarning, match=f"above tol = 1e-..; {advice}"):
        psimpi.phi(DENSE, 0, **options)
    with pytest.warns(psimpi.AccuracyWarning, match="Member 0 of the stack"):
        psimpi.phi([DENSE], 0, **options)


@pytest.mark.parametrize("tol", [0, -1e-8, 1, np.nan, "1e-8", True, [1e-8], 1j])
def test_a_bad_tolerance_is_refused(tol):
    with pytest.raises(psimpi.InputError, match=r"tol is .* above 0 and below 1"):
        psimpi.psi(np.eye(2), 1, tol=tol)


@pytest.mark.parametrize(
    ("number", "tol"),
    [(2610209, 2e-11), (2610469, 2e-8), (2610353, 2e-5)],
    ids=["two passes lose the same modes", "graded ones do", "a pole within a step"],
)
def test_cases_on_which_an_estimate_could_be_fooled(number, tol):
    outcome = judge(make_case(number), tol=tol)
    assert outcome.error <= min(tol, 10 * outcome.estimate), outcome.line()


@pytest.mark.parametrize("number", [2630631, 2631577, 2632622, 2630440, 2620495])
@pytest.mark.filterwarnings("ignore:.*precision extended")
def test_the_estimate_in_double_counts_the_rounding_in_a_hump(number):
    case = make_case(number)
    A, call = psimpi.DistMatrix.from_numpy(case.matrix), getattr(psimpi, case.function)
    value, report = call(A, case.ell, precision="double", report=True)
    assert relative_error(whole(value), case.answer) <= 10 * report.error_estimate
    assert relative_error(whole(call(A, case.ell, tol=1e-12)), case.answer) <= 1e-12


def test_an_asymptote_alone_may_be_enough():
    A = psimpi.DistMatrix.from_numpy([[-1e11]])
    assert relative_error(whole(psimpi.psi(A, 3, tol=1e-6)), long_psi([[-1e11]], 3)) <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("is_distributed", [False, True])
def test_a_slice_of_the_campaign_passes(is_distributed):
    grid = psimpi.Grid() if is_distributed else None
    outcomes = [judge(make_case(k), grid, 10.0 ** -(4 + k % 9)) for k in range(1, 10)]
    assert passes(outcomes), [outcome.line() for outcome in outcomes if outcome.verdicts]
