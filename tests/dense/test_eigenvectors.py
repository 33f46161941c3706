"""Arrays of the form c·H + s·I keep their digits by eigenvectors, and others do not get there."""

import numpy as np
import pytest

import psimpi
from checks.dense_answers import hadamard_similar
from models.references import long_functions, long_phi, long_psi, relative_error
from psimpi.backends import small

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.skipif(not small.is_compiled(), reason="needs the C kernels and FMA"),
]

N = 21
HALF = np.random.default_rng(0).standard_normal((N, N, 2)) @ [1, 1j] / 6
H, EYE = HALF + HALF.conj().T, np.eye(N)
SQUARE = H @ H + (H @ H).conj().T
REAL_SQUARE = H.real @ H.real + (H.real @ H.real).T
FORMS = {
    "stiff": -1e4 * REAL_SQUARE,
    "stiff and complex": -1e4 * SQUARE,
    "growing": 12 * H.real,
    "unitary": 300j * H,
    "unitary and complex symmetric": 300j * H.real - 0.5 * EYE,
    "turned, to rounding": (3 + 40j) * H + (-7 + 2j) * EYE,
    "repeated eigenvalues": -99 * np.kron(np.eye(3), SQUARE.real[:7, :7]),
    "close eigenvalues": -3 * EYE + 1e-5 * H,
}


@pytest.fixture(autouse=True)
def _first(steer):
    steer(first=["eigenvectors"])


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize(("function", "orders"), [("phi", [0, 1, 3]), ("psi", [1, 2])])
def test_the_last_digits(name, function, orders):
    a = FORMS[name]
    values, report = getattr(psimpi, function)(a, orders, report=True)
    exact = map(getattr(long_functions(a, 3), function), orders)
    assert report.route == "eigenvectors"
    assert max(map(relative_error, values, exact)) <= min(2 * report.error_estimate, 2e-15)


def test_a_hermitian_matrix_has_a_hermitian_function():
    value = psimpi.psi(FORMS["stiff and complex"] / 1e4, 0)
    assert np.array_equal(value, value.conj().T)
    assert relative_error(value, long_psi(FORMS["stiff and complex"] / 1e4, 0)) < 1e-15


def test_an_order_that_blas_multiplies():
    rates = -(np.arange(256.0) ** 3) / 64
    a = hadamard_similar(np.diag(rates))
    exact = hadamard_similar(np.diag(np.exp(rates.astype(np.longdouble))))
    value, report = psimpi.phi(a, 0, report=True)
    assert report.route == "eigenvectors"
    assert relative_error(value, exact) < 2e-15


def changed(a, i, j, change):
    a = a.astype(np.result_type(a, change))
    a[i, j] += change
    return a


@pytest.mark.parametrize(
    "a",
    [
        changed(30 * H.real - 60 * EYE, N - 1, N - 2, 1e-9),
        changed(300j * H, N - 1, N - 2, 1e-9),
        changed(300j * H, N - 1, N - 1, 1e-9),
        changed(-SQUARE.real, 0, 0, -1e12),
        changed(-SQUARE.real, 3, 3, 1e-30j),
    ],
    ids=["unsymmetric", "not quite unitary", "one absorbing site", "huge rate", "complex step"],
)
def test_a_near_miss_goes_another_way(a):
    value, report = psimpi.phi(a, 1, report=True)
    assert report.route != "eigenvectors"
    assert relative_error(value, long_phi(a, 1)) < 1e-15


def test_poles_and_overflows_are_still_refused():
    swap = np.array([[0, 1], [1, 0]])
    with pytest.raises(psimpi.NumericalError, match="pole"):
        psimpi.psi(2j * np.pi * swap, 1, tol=1e-4)
    with pytest.raises(psimpi.NumericalError, match="overflows"):
        psimpi.phi(800 * swap, 0)
