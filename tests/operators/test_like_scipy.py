"""An `Operator` multiplies, and is pickled and copied, as SciPy's operators are."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, aslinearoperator, expm_multiply, gmres, spsolve

from petsc_models import mat_of, shell_of, vec_of
from psimpi import DistMatrix, InputError, Operator, phi_multiply

N = 40
RANDOM = np.random.default_rng(0).standard_normal((4, N, N))
A = np.triu(np.tril(RANDOM[0], 2), -1) - 4 * np.eye(N)
M = (4 * np.eye(N) + np.eye(N, k=1) + np.eye(N, k=-1)) / 6
X = RANDOM[1, :, :3] + 1j * RANDOM[2, :, :3]
B = RANDOM[3, 0]

FORMS = [np.array, sparse.csr_array, sparse.coo_matrix, aslinearoperator]
MASSES = {"none": None, "lumped": np.diag(1.0 + np.arange(N)), "consistent": M}
COPIERS = {
    "pickle": lambda op: pickle.loads(pickle.dumps(op)),  # noqa: S301
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
}


def explicit(a, mass):
    return a if mass is None else np.linalg.solve(mass, a)


def assert_close(found, expected):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)


def assert_multiplies_as(op, matrix):
    for x in (B, X[:, 0], X, X.real[:, :1], X[:, :0]):
        assert_close(op @ x, matrix @ x)
        assert_close(op.rmatvec(x), matrix.conj().T @ x)


@pytest.mark.parametrize("a", [A, A + 1j * A.T], ids=["real", "complex"])
@pytest.mark.parametrize("mass", MASSES.values(), ids=MASSES)
@pytest.mark.parametrize("form", FORMS)
def test_it_multiplies_vectors_and_blocks(form, mass, a):
    assert_multiplies_as(Operator(form(a), mass), explicit(a, mass))


def test_scipys_solvers_take_it():
    op, matrix = Operator(sparse.csr_array(A), M), explicit(A, M)
    wrapped = aslinearoperator(op)
    assert_close(wrapped @ X, matrix @ X)
    assert_close(wrapped.H @ X, matrix.T @ X)
    assert_close(expm_multiply(wrapped, B, traceA=np.trace(matrix)), expm(matrix) @ B)
    assert_close(gmres(op, B, rtol=1e-13, restart=N)[0], np.linalg.solve(matrix, B))


def test_a_missing_adjoint_is_reported_as_scipy_does():
    with pytest.raises(NotImplementedError, match="give the LinearOperator an rmatvec"):
        Operator(LinearOperator(A.shape, A.dot)).rmatvec(B)


@pytest.mark.parametrize(
    ("x", "cause"),
    [(B[1:], r"shape \(39,\)"), (2.0, r"shape \(\)"), (B * np.inf, "row 1 "), ("b", "holds text")],
)
def test_a_bad_vector_is_refused(x, cause):
    with pytest.raises(InputError, match=cause):
        Operator(A) @ x


@pytest.mark.parametrize("copier", COPIERS.values(), ids=COPIERS)
@pytest.mark.parametrize("form", FORMS)
def test_a_copy_outlives_the_original(form, copier):
    with Operator(form(A), M) as op:
        phi_multiply(op, B, 0)
        other = copier(op)
    assert_close(phi_multiply(other, B, 0), expm(explicit(A, M)) @ B)
    with pytest.raises(InputError, match="destroyed"):
        copier(op)


def test_what_was_learnt_stays_out_of_the_pickle():
    op = Operator(sparse.csr_array(1e6 * A), M)
    size = len(pickle.dumps(op))
    phi_multiply(op, B, 1)
    assert len(pickle.dumps(op)) < size + 100  # SciPy notes that its indices are sorted


def solve_shifted(a, sigma, b):
    return spsolve(sigma * sparse.eye_array(N, format="csr") - a, b)


def test_a_process_pool_takes_it():
    a = sparse.csr_array(A)
    op = Operator(a, solve=partial(solve_shifted, a))
    assert COPIERS["deepcopy"](op).has_user_solver
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pool.submit(phi_multiply, Operator(a, M), B, 0).result(timeout=120)
    assert_close(found, expm(explicit(A, M)) @ B)


def assert_stays_on_its_ranks(op):
    for copier in COPIERS.values():
        with pytest.raises(InputError, match=r"cannot be pickled or copied, because .* MPI ranks"):
            copier(op)


@pytest.mark.mpi
def test_a_dist_matrix_multiplies_but_is_not_copied(grid):
    with Operator(DistMatrix.from_numpy(A, grid), M) as op:
        assert_multiplies_as(op, explicit(A, M))
        assert_stays_on_its_ranks(op)
        if grid.size > 1:
            with pytest.raises(InputError, match="different vectors"):
                op @ (B + grid.rank)


@pytest.mark.mpi
@pytest.mark.petsc
def test_a_mat_multiplies_but_is_not_copied():
    with mat_of(A) as mat, Operator(mat, M) as op, vec_of(B) as vec:
        assert_multiplies_as(op, explicit(A, M))
        assert_stays_on_its_ranks(op)
        with pytest.raises(InputError, match="not a PETSc Vec"):
            op @ vec
    with shell_of(A) as shell, Operator(shell) as op:
        assert_close(op @ X, A @ X)
