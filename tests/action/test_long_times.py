"""Small matrices, long and complex times, diagonal matrices and badly scaled ones."""

import tracemalloc

import mpmath
import numpy as np
import pytest
import scipy.signal
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator

import psimpi
from models.references import long_phi, long_psi
from models.sparse_models import (
    by_sines,
    laplacian,
    laplacian_spectrum,
    second_difference,
    vector_error,
)

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)


def phases(t, values):
    """exp(−i·t·value), with the product and its reduction in 40 digits."""
    with mpmath.workdps(40):
        return np.array([complex(mpmath.expj(-mpmath.mpf(t) * value)) for value in values])


@pytest.mark.parametrize("form", ["sparse", "dense", "i times the matrix"])
def test_a_chain_keeps_its_digits_up_to_the_time_1e5(form):
    n, times = 400, np.geomspace(1.1, 1e5, 6)
    a, b = second_difference(n), RNG.standard_normal(n)
    with mpmath.workdps(40):
        values = [-4 * mpmath.sin(mpmath.pi * k / (2 * n + 2)) ** 2 for k in range(1, n + 1)]
    given = {"sparse": a, "dense": a.toarray()}.get(form, -1j * a)
    t = times if form == "i times the matrix" else -1j * times
    y, report = psimpi.phi_multiply(given, b, 0, t=t, tol=1e-12, report=True)
    assert (report.route, report.precision) == ("eigenvectors", "extended")
    for time, found in zip(times, y, strict=True):
        assert vector_error(found, by_sines(phases(time, values), b + 0j)) < report.error_estimate


def test_equal_eigenvalues_and_a_mass_matrix_are_corrected_too():
    m, t = 12, 3e4
    line, b = second_difference(m), RNG.standard_normal(m * m)
    weight = 6 * sparse.eye_array(m) + line
    a, mass = sparse.kron(line, weight) + sparse.kron(weight, line), sparse.kron(weight, weight)
    with mpmath.workdps(40):
        own = [-4 * mpmath.sin(mpmath.pi * k / (2 * m + 2)) ** 2 for k in range(1, m + 1)]
        values = [x / (6 + x) + y / (6 + y) for x in own for y in own]
    with psimpi.Operator(a, mass) as operator:
        y, report = psimpi.phi_multiply(operator, b, 0, t=-1j * t, tol=1e-12, report=True)
    assert (report.route, report.precision) == ("eigenvectors", "extended")
    assert vector_error(y, by_sines(phases(t, values).reshape(m, m), b + 0j)) < 1e-12


@pytest.mark.parametrize("t", [5.0, 0.7, 1234.5678])
@pytest.mark.parametrize("convert", [sparse.diags_array, np.diag])
def test_a_diagonal_matrix_takes_no_product(convert, t):
    squares = np.arange(3000.0 if convert is sparse.diags_array else 600.0) ** 2
    y, report = psimpi.phi_multiply(convert(-1j * squares), 1 + squares, 0, t=t, report=True)
    assert (report.route, report.matvecs) == ("eigenvectors", 0)
    assert vector_error(y, (1 + squares) * phases(t, squares)) < report.error_estimate < 1e-11


def test_a_pole_on_the_diagonal_is_refused():
    z = np.append(-np.arange(999.0), 2j * np.pi)
    with pytest.raises(psimpi.NumericalError, match="pole"):
        psimpi.psi_multiply(sparse.diags_array(z), np.ones(1000), 1)


def bessel(order, hertz):
    return scipy.signal.tf2ss(*scipy.signal.bessel(order, 2 * np.pi * hertz, analog=True))[0]


@pytest.mark.parametrize(("order", "hertz"), [(7, 300), (5, 5000)])
@pytest.mark.parametrize("start", [0, -1])
def test_a_filter_at_twenty_times(order, hertz, start):
    a, times = bessel(order, hertz), np.linspace(0, 4 / hertz, 20)
    y = psimpi.phi_multiply(a, np.eye(order)[start], 0, t=times)
    for i in (1, 10, 19):
        assert vector_error(y[i], long_phi(times[i] * a, 0)[:, start].astype(float)) < 1e-10


def test_a_long_cascade_of_filters_is_balanced_first():
    count, t, own = 1000, 1e-4, bessel(5, 5000)
    feed = np.zeros((5, 5))
    feed[0, -1] = -own[0, -1]
    a = sparse.kron(sparse.eye_array(count), own) + sparse.kron(sparse.eye_array(count, k=-1), feed)
    a = sparse.csr_array(a)
    y, report = psimpi.phi_multiply(a, np.eye(1, 5 * count)[0], 0, t=t, report=True)
    expected = long_phi(t * a[:40, :40].toarray(), 0)[:, 0].astype(float)  # it goes no further
    assert 0 < report.matvecs < 500
    assert vector_error(y, np.pad(expected, (0, len(y) - 40))) < 1e-10


@pytest.mark.parametrize("ell", [0, 2])
def test_many_long_times_on_a_dense_matrix_share_their_squarings(ell):
    n, times = 150, 200 * np.linspace(0, 1, 60) ** 1.5
    skew = RNG.standard_normal((n, n))
    a, b = skew - skew.T - np.diag(RNG.uniform(0, 0.02, n)), RNG.standard_normal(n)
    y, report = psimpi.phi_multiply(a, b, ell, t=times, tol=1e-8, report=True)
    assert (report.route, report.products) == ("whole function", 0)
    values, vectors = np.linalg.eig(a)
    assert vector_error(y[0], b / max(ell, 1)) < 1e-15
    for t, found in zip(times[1::29], y[1::29], strict=True):
        z = t * values
        scalars = (np.exp(z) - 1 - z) / z**2 if ell else np.exp(z)
        assert vector_error(found, vectors @ (scalars * np.linalg.solve(vectors, b))) < 1e-8


@pytest.mark.parametrize("convert", [np.array, sparse.csc_array, psimpi.Operator])
@pytest.mark.parametrize("t", [1.0, -0.25j, [0.5 + 0.5j, 2 + 2j], [1j, 0.0, 2.0]])
def test_a_small_call_gives_the_same_bits_with_a_report(convert, t):
    a, b = RNG.standard_normal((9, 9)) - 2 * np.eye(9), RNG.standard_normal((9, 2))
    y = psimpi.psi_multiply(convert(a), b, 2, t=t)
    assert np.array_equal(y, psimpi.psi_multiply(convert(a), b, 2, t=t, report=True)[0])
    for time, found in zip(np.atleast_1d(t), y.reshape(-1, 9, 2), strict=True):
        assert vector_error(found, (long_psi(time * a, 2) @ b).astype(complex)) < 1e-10


def test_a_small_result_of_a_small_matrix_has_its_own_digits():
    a = np.array([[-20.0, 0], [0, -1]]) @ np.array([[1, 0.5], [0, 1]])
    assert psimpi.phi_multiply(a, np.array([1.0, 0]), 0)[0] == pytest.approx(np.exp(-20), 1e-10)


def test_a_time_of_complex_type_gives_a_complex_result():
    for n in (3, 30):
        y = psimpi.phi_combination(laplacian(n), [np.ones(n * n)] * 2, t=np.array([0.5 + 0j]))
        assert (y.dtype, y.imag.any()) == (complex, False)


def test_a_complex_time_leaves_a_real_matrix_real():
    a, b, seen = laplacian(40), RNG.standard_normal(1600), set()

    def product(x):
        seen.add(x.dtype)
        return a @ x

    y = psimpi.phi_multiply(LinearOperator(a.shape, product, dtype=float), b, 0, t=2 - 3j)
    assert seen == {np.dtype(float)}
    assert vector_error(y, by_sines(np.exp((2 - 3j) * laplacian_spectrum(40)), b + 0j)) < 1e-10

    dense = RNG.standard_normal((1000, 1000)) / 30
    tracemalloc.start()
    y = psimpi.phi_multiply(dense, b[:1000], 0, t=0.1j)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < dense.nbytes * 1.5
    assert vector_error(y, expm(0.1j * dense) @ b[:1000]) < 1e-10


def test_arnoldi_finds_a_growing_mode_that_b_hardly_has(only_route):
    only_route("Arnoldi")
    z = np.append(-np.linspace(1000, 1200, 499), 12)
    a, b = np.diag(z) + np.diag([1e-30], 499), np.append(np.ones(499), 1e-11)
    assert vector_error(psimpi.phi_multiply(a, b, 1, tol=1e-7), np.expm1(z) / z * b) < 1e-7


def test_arnoldi_does_not_take_the_asymptote_for_psi(only_route):
    only_route("Arnoldi")
    z = np.append(-np.linspace(300, 3000, 499), -0.5)
    a = np.diag(z) + np.diag([1e-30], 499)
    assert vector_error(psimpi.psi_multiply(a, np.ones(500), 1), z / np.expm1(z)) < 1e-10


@pytest.mark.parametrize("times", [(0, 3), (0.25, 3), (1, 2), (-0.5, -2), (0.5j, 6j), (-1, 1)])
@pytest.mark.parametrize("n", [6, 90])
def test_evenly_spaced_times_are_each_right(times, n):
    rng, times = np.random.default_rng(n), np.linspace(*times, 12)
    a = rng.standard_normal((n, n)) / n**0.5 + 2 * np.eye(n, k=1) - np.eye(n)
    b = rng.standard_normal((n, 2))
    y, report = psimpi.phi_multiply(a, b, 0, t=times, report=True)
    for k in (0, 5, 11):
        error = vector_error(y[k], long_phi(times[k] * a, 0) @ b)
        assert error < min(1e-10, 10 * report.error_estimate + 1e-14)
