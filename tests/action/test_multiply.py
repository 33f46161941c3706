"""ψ_ℓ(A)·b and φ_ℓ(A)·b on one process: right, or an error that says so."""

import warnings

import mpmath
import numpy as np
import pytest
from scipy import sparse
from scipy.fft import dst, idst
from scipy.sparse.linalg import aslinearoperator

import psimpi
from models import references
from models.sparse_models import (
    a2_sparse,
    laplacian,
    laplacian_psi,
    second_difference,
    trial_vectors,
    vector_error,
)
from psimpi import AccuracyWarning, InputError, NumericalError, phi_multiply, psi_multiply
from psimpi.backends import superlu
from psimpi.io.reading import open_matrix

pytestmark = pytest.mark.filterwarnings("error")


def random(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def scalar_phi(z, ell):
    with mpmath.workdps(30):
        return np.array([complex(mpmath.hyp1f1(1, ell + 1, x) / mpmath.factorial(ell)) for x in z])


def rotation(z):
    """A real matrix with the eigenvalues z and z̄."""
    return np.array([[z.real, -z.imag], [z.imag, z.real]])


@pytest.mark.parametrize(("m", "ell"), [(30, 1), pytest.param(500, 2, marks=pytest.mark.slow)])
def test_the_laplacian_agrees_with_sine_transforms(krylov, m, ell):
    vectors = list(trial_vectors(m).values())
    y, report = psi_multiply(laplacian(m), np.transpose(vectors), ell, report=True)
    error = vector_error(y, np.transpose([laplacian_psi(m, ell, b) for b in vectors]))
    assert error <= report.error_estimate <= 1e-10
    assert (report.solver, report.n) == ("scipy", m * m)
    assert 0 < report.steps < 35


MATRICES = {
    "A1": lambda: references.a1_dense(60),
    "A2": lambda: references.a2_dense(100),
    "A2/100": lambda: references.a2_dense(100) / 100,
    "singular": lambda: 50 * (second_difference(70).toarray() + np.diag([1, *[0] * 68, 1])),
    "right half-plane": lambda: 40 * second_difference(60).toarray() + 5 * np.eye(60),
    "Jordan block": lambda: 9 * np.eye(60, k=1) - 10 * np.eye(60),
    "oscillating": lambda: 8 * (np.eye(90, k=1) - np.eye(90, k=-1)) - np.eye(90),
    "not dominant": lambda: -100 * np.linalg.matrix_power(second_difference(60).toarray(), 2),
    "complex": lambda: (30 + 8j) * second_difference(50).toarray(),
}


@pytest.mark.parametrize("name", MATRICES)
def test_it_agrees_with_the_augmented_exponential(krylov, name):
    a = MATRICES[name]()
    b = random(len(a))
    phi_1, phi_2 = references.scipy_phi(a, 1), references.scipy_phi(a, 2)
    a = sparse.csr_array(a)
    assert vector_error(phi_multiply(a, b, 1), phi_1 @ b) < 1e-10
    assert vector_error(psi_multiply(a, b, 2), np.linalg.solve(phi_2, b)) < 1e-10


@pytest.mark.shared
@pytest.mark.parametrize(
    ("name", "scale"),
    [
        *[(f"{name}.mat", 1) for name in ("building", "pde", "heat", "iss")],
        ("gr_30_30.mtx", -1),
        ("orsirr_1.mtx", 1),
        ("bfw62b.petsc", 1),
    ],
)
def test_public_matrices_agree_with_the_dense_function(krylov, shared_matrices, name, scale):
    a = scale * open_matrix(shared_matrices / name, "A" if name.endswith("mat") else None).whole()
    b = random(len(a))
    y, report = psi_multiply(sparse.csr_array(a), b, 2, report=True)
    assert report.steps > 0
    assert vector_error(y, psimpi.psi(a, 2, precision="double") @ b) < 1e-10


@pytest.mark.parametrize("ell", [0, 1, 5, 32])
def test_every_order_of_both_functions(krylov, ell):
    z = -np.geomspace(1e-3, 300 if ell else 30, 50)
    a, b, phi = sparse.diags_array(z), random(50), scalar_phi(z, ell).real
    assert vector_error(phi_multiply(a, b, ell), phi * b) < 1e-10
    assert vector_error(psi_multiply(a, b, ell), b / phi) < 1e-10


@pytest.mark.parametrize("hidden", [-0.5 + 900j, 300 + 0j])
def test_an_undamped_mode_among_stiff_ones_is_not_missed(hidden):
    # After shift and invert it lies among the stiff modes, so the iterates settle without it.
    z = -np.geomspace(1, 1e5, 400)
    a = sparse.block_diag([sparse.diags_array(z), rotation(hidden)])
    weight = 1e-7 if hidden.imag else 1e-3
    b = np.concatenate([np.ones(400), [weight, 0]])
    mode = weight * np.exp(hidden)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        y = phi_multiply(a, b, 0)
    assert vector_error(y, np.concatenate([np.exp(z), [mode.real, mode.imag]])) < 1e-10


def test_a_large_oscillatory_matrix_says_that_it_failed(krylov, monkeypatch):
    monkeypatch.setattr("psimpi.action.shifted_arnoldi.MOST_STEPS", 60)
    a = sparse.diags_array([-500.0, -0.1, 500.0], offsets=[-1, 0, 1], shape=(2000, 2000))
    with pytest.raises(NumericalError, match=r"after 60 steps.*hardly damped.*try a smaller t"):
        psi_multiply(a, random(2000), 2)


@pytest.mark.parametrize("n", [10, 5000])
def test_a_pole_and_an_overflow_are_errors(n):
    a = sparse.block_diag([rotation(2j * np.pi), sparse.diags_array(-np.linspace(1, 9, n - 2))])
    with pytest.raises(NumericalError, match="pole"):
        psi_multiply(a, np.ones(n), 1)
    with pytest.raises(NumericalError, match="overflows"):
        psi_multiply(sparse.diags_array(-np.linspace(1, 800, n)), np.ones(n), 0)


@pytest.mark.parametrize("gap", [0, 1e-13])
def test_a_shift_at_an_eigenvalue_is_moved(krylov, monkeypatch, gap):
    monkeypatch.setattr("psimpi.action.shifted_arnoldi.first_shift", lambda *_, **__: 5.0)
    z = np.array([5 + gap, *-np.arange(1.0, 40)])
    assert (
        vector_error(psi_multiply(sparse.diags_array(z), np.ones(40), 1), z / np.expm1(z)) < 1e-10
    )


def test_an_invariant_subspace_ends_the_iteration(krylov):
    z = -np.arange(1.0, 1001)
    b = np.zeros(1000)
    b[[0, 4, 70]] = 1
    y, report = psi_multiply(sparse.diags_array(z), b, 1, report=True)
    assert vector_error(y, b * z / np.expm1(z)) < 1e-13
    assert report.steps <= 4


def test_a_smooth_vector_keeps_its_digits_beside_a_stiff_matrix():
    # Whole numbers, so that the line's product with A is known exactly.
    n = 20000
    k = np.arange(1.0, n + 1)
    y = psi_multiply(2.0**27 * second_difference(n), k * (n + 1 - k), 1)
    z = -(2.0**29) * np.sin(k * np.pi / (2 * n + 2)) ** 2
    rest = idst(z * np.exp(z) / np.expm1(z) * dst(k * (n + 1 - k), 1), 1)
    assert vector_error(y, 2.0**28 + rest) < 1e-10


def test_rounding_above_the_tolerance_is_a_warning():
    b = trial_vectors(40)["smooth"]
    with pytest.warns(AccuracyWarning, match="rounding"):
        y, report = psi_multiply(aslinearoperator(laplacian(40)), b, 1, tol=1e-17, report=True)
    assert 1e-17 < vector_error(y, laplacian_psi(40, 1, b)) < 3 * report.error_estimate < 1e-12


def test_a_looser_tolerance_takes_fewer_steps():
    b = trial_vectors(20)["smooth"]
    y, loose = psi_multiply(laplacian(20), b, 1, tol=1e-4, report=True)
    assert vector_error(y, laplacian_psi(20, 1, b)) < loose.error_estimate < 1e-4
    assert loose.matvecs < psi_multiply(laplacian(20), b, 1, report=True)[1].matvecs


def test_all_columns_share_one_factorisation_and_no_input_changes(krylov, monkeypatch):
    calls, splu = [], superlu.splu
    monkeypatch.setattr(superlu, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k))
    a, (u, v) = laplacian(20), random(2, 400)
    b = np.transpose([u + 1j * v, 1e-200 * u, 1e200j * v, 0 * u])
    b.flags.writeable = a.data.flags.writeable = False
    y, (fu, fv) = psi_multiply(a, b, 2), (laplacian_psi(20, 2, x) for x in (u, v))
    assert vector_error(y[:, :3], np.transpose([fu + 1j * fv, 1e-200 * fu, 1e200j * fv])) < 1e-10
    assert not y[:, 3].any()
    assert len(calls) == 1


@pytest.mark.parametrize("shape", [(0,), (0, 2), (400, 0), (400,), (3, 1)])
def test_empty_and_zero_vectors_keep_their_shape(shape):
    y = psi_multiply(-sparse.eye_array(shape[0]), np.zeros(shape), 2)
    assert np.array_equal(y, np.zeros(shape))


def test_small_and_dense_matrices_go_the_dense_way():
    a, b = a2_sparse(4), random(16, 2)
    for given in (a, a.toarray().tolist(), psimpi.DistMatrix.from_numpy(a)):
        y, report = psi_multiply(given, b, 3, report=True)
        assert vector_error(y, references.long_psi(a, 3) @ b) < 1e-14
        assert (report.solver, report.steps) == ("dense", 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": np.ones(399)}, r"shape \(399,\), but the matrix needs \(400,\)"),
        ({"b": [1, np.nan] * 200}, "b is not finite in row 2"),
        ({"b": ["1"] * 400}, "b holds text"),
        ({"A": sparse.eye_array(400, 401)}, "must be square"),
        ({"A": sparse.diags_array([1, 1, np.inf, 1] * 100)}, "Inf at row 3, column 3"),
        ({"ell": 33}, "0 to 32"),
        ({"tol": 0}, "tol is 0"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        psi_multiply(**{"A": laplacian(20), "b": np.ones(400), "ell": 1, **change})
