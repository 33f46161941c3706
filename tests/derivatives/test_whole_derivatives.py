"""Whole Fréchet derivatives, against the corner of the block matrix in long floats."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import psimpi
from checks import campaign_derivatives as campaign
from models.derivative_models import long_derivative
from models.references import relative_error
from models.sparse_models import second_difference

pytestmark = pytest.mark.filterwarnings("error")

N, RNG = 8, np.random.default_rng(0)
G, E = RNG.standard_normal((2, N, N))
RATES = np.abs(G) * 10 ** RNG.uniform(0, 3, N)
MATRICES = {
    "mild": G,
    "tiny": 1e-9 * G,
    "zero": 0 * G,
    "damped": 5 * G - 40 * np.eye(N),
    "singular and stiff": RATES - np.diag(RATES.sum(axis=0)),
    "growing": 20 * G,
    "complex": 3 * (G + 1j * E.T) - 2 * np.eye(N),
    "non-normal": 30 * np.triu(G, 1) - np.eye(N),
    "a penalty": G - 1e18 * np.diag(np.eye(N)[0]),
}


def check(a, e, function, ell, t=1.0, mass=None):
    given = a if mass is None else psimpi.Operator(a, mass)
    *found, report = getattr(psimpi, f"{function}_frechet")(given, e, ell, t=t, report=True)
    error = max(map(relative_error, found, long_derivative(a, mass, function, ell, t, e)))
    assert error < min(1e-11, 10 * report.error_estimate + 1e-15)
    return report


@pytest.mark.parametrize("is_plain", [False, True], ids=["as planned", "in pairs"])
@pytest.mark.parametrize(("function", "ell"), [("phi", 0), ("phi", 2), ("psi", 1), ("psi", 3)])
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "a penalty")) for x in MATRICES]
)
def test_each_kind_of_matrix(name, function, ell, is_plain, steer):
    steer(never=["small", "eigenvectors"]) if is_plain else None
    check(MATRICES[name], E, function, ell)


@pytest.mark.parametrize("t", [-0.3, 2j, 0.5 - 1j])
def test_times_and_psi_0_with_a_mass_matrix(t, without_small_route):
    check(G, 1e-200 * E, "psi", 0, t, mass=6 * sparse.eye_array(N) + second_difference(N))


def test_pairs_take_three_products_for_one(without_small_route):
    report = check(G / 4, E, "phi", 0)
    assert (report.route, report.products) == ("chain", 3 * (5 + report.scaling))


@pytest.mark.parametrize(
    ("function", "ell", "scale"), [("phi", 0, 1e5), ("psi", 2, 1e3), ("phi", 1, 40j)]
)
def test_a_hermitian_matrix_with_equal_eigenvalues_takes_its_eigenvectors(function, ell, scale):
    ring = second_difference(34).toarray() + np.eye(34, k=33) + np.eye(34, k=-33)
    a = np.kron(np.eye(2), scale * ring)
    e = np.random.default_rng(1).standard_normal(a.shape)
    _, slope, report = getattr(psimpi, f"{function}_frechet")(a, e, ell, report=True)
    expected = long_derivative(scale * ring, None, function, ell, 1, e[:34, 34:])[1]
    assert report.route == "eigenvectors"
    assert relative_error(slope[:34, 34:], expected) < 1e-11


@pytest.mark.parametrize("form", [sparse.coo_matrix, aslinearoperator, np.ndarray.tolist])
def test_other_forms_and_many_times(form):
    values, slopes = psimpi.psi_frechet(form(G), form(E), 1, t=[0, 0.5])
    assert (values[0] == np.eye(N)).all()
    assert not slopes[0].any()
    assert relative_error(slopes[1], long_derivative(G, None, "psi", 1, 0.5, E)[1]) < 1e-12


def test_no_unknowns_and_no_direction():
    assert [x.shape for x in psimpi.phi_frechet(np.eye(0), np.eye(0), 1)] == [(0, 0)] * 2
    value, slope = psimpi.phi_frechet(G, 0 * E, 1)
    assert relative_error(value, psimpi.phi(G, 1)) < 1e-15
    assert not slope.any()


@pytest.mark.parametrize("b", [None, np.ones(N)])
@pytest.mark.parametrize(
    ("e", "message"),
    [
        (E[1:], r"E has the shape \(7, 8\)"),
        (sparse.eye_array(3), r"E has the shape \(3, 3\)"),
        (E[0], "in E, .* needs two dimensions"),
        (np.where(np.eye(N, k=2), np.nan, E), "in E, .*row 1, column 3"),
        (np.inf * sparse.eye_array(N), "in E, .*row 1, column 1"),
    ],
)
def test_a_bad_direction_is_refused(e, message, b):
    with pytest.raises(psimpi.InputError, match=message):
        psimpi.psi_frechet(G, e, 1, b=b)


def test_a_pole_and_an_overflow_are_refused():
    with pytest.raises(psimpi.NumericalError, match="pole"):
        psimpi.psi_frechet([[2j * np.pi]], [[1]], 1)
    with pytest.raises(psimpi.NumericalError, match="overflow"):
        psimpi.phi_frechet([[800.0]], [[1]], 0)
    with pytest.raises(psimpi.NumericalError, match="overflow"):
        psimpi.phi_frechet([[600.0]], [[1e100]], 0)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["mild", "damped", "growing", "complex"])
def test_across_ranks(name):
    with psimpi.Grid() as grid:
        a = psimpi.DistMatrix.from_numpy(MATRICES[name], grid, 3)
        e = E if name == "mild" else psimpi.DistMatrix.from_numpy(E, grid, 2)
        found = [x.to_numpy(None) for x in psimpi.psi_frechet(a, e, 2)]
    assert (
        max(map(relative_error, found, long_derivative(MATRICES[name], None, "psi", 2, 1, E)))
        < 1e-11
    )


@pytest.mark.slow
def test_some_of_the_campaign():
    assert campaign.main(["--first", "2001", "--count", "12"]) == 0


def test_an_iterative_solver_that_breaks_down_gives_way():
    assert campaign.main(["--first", "20216", "--count", "1"]) == 0
