"""`Operator`: the user's solver, operators without entries, what it keeps, and what it refuses."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, spsolve

import psimpi
from models.references import long_phi, long_psi, relative_error
from models.sparse_models import (
    a2_sparse,
    by_sines,
    scalar_phi,
    second_difference,
    second_difference_spectrum,
    vector_error,
)
from petsc_models import mat_of, shell_of, vec_of, whole
from psimpi import InputError, Operator, phi_multiply, psi_multiply
from psimpi.backends import superlu

pytestmark = pytest.mark.filterwarnings("error")

N = 2000
L, Z = second_difference(N), second_difference_spectrum(N)
IDENTITY = sparse.eye_array(N, format="csr")
MASS = IDENTITY + L / 6  # of linear elements; it has the eigenvectors of L
STIFF = 1e8  # a polynomial would need some 100,000 products
B = np.random.default_rng(0).standard_normal(N)
SMALL = a2_sparse(6) / 50


def exact_psi1(z, b=B):
    return by_sines(1 / scalar_phi(z, 1), b)


class Counted(LinearOperator):
    """A matrix that gives only its products, and counts them."""

    def __init__(self, a):
        super().__init__(a.dtype, a.shape)
        self._a, self.products = a, 0

    def _matvec(self, x):
        self.products += 1
        return self._a @ x


def solver(a, mass, calls):
    def solve(sigma, b):
        calls.append((sigma, b.copy()))
        return spsolve(sparse.csc_array(sigma * mass - a), b)

    return solve


@pytest.mark.parametrize("has_mass", [False, True])
def test_a_very_stiff_linear_operator_uses_the_solver(has_mass):
    free, calls = Counted(STIFF * L), []
    solve = solver(STIFF * L, MASS if has_mass else IDENTITY, calls)
    with Operator(free, MASS if has_mass else None, solve=solve) as operator:
        y = psi_multiply(operator, B, 1)
    assert vector_error(y, exact_psi1(STIFF * Z / (1 + has_mass * Z / 6))) < 1e-9
    assert calls
    assert free.products < 2000
    for sigma, b in calls:
        assert np.isrealobj(sigma)
        assert (type(b), b.shape, b.dtype) == (np.ndarray, (N,), float)


def test_the_solver_gets_the_columns_of_a_block_one_by_one():
    calls, block = [], np.transpose([B, B[::-1]])
    operator = Operator(Counted(STIFF * L), solve=solver(STIFF * L, IDENTITY, calls))
    expected = np.transpose([exact_psi1(STIFF * Z, b) for b in block.T])
    assert vector_error(psi_multiply(operator, block, 1), expected) < 1e-9
    assert {b.shape for _, b in calls} == {(N,)}


@pytest.mark.petsc
@pytest.mark.mpi
@pytest.mark.parametrize("make", [mat_of, shell_of])
def test_the_solver_of_a_mat_gets_a_vec(make):
    calls = []
    on_arrays = solver(STIFF * L, IDENTITY, calls)

    def solve(sigma, b):
        x = b.duplicate()
        x.setArray(on_arrays(sigma, whole(b))[slice(*b.getOwnershipRange())])
        return x

    with make(STIFF * L) as a, vec_of(B) as b, Operator(a, solve=solve) as operator:
        y = psi_multiply(operator, b, 1)
        assert vector_error(whole(y), exact_psi1(STIFF * Z)) < 1e-9
        y.destroy()
    assert calls


@pytest.mark.parametrize("wrap", [lambda a: a, Operator], ids=["bare", "Operator"])
def test_the_dense_functions_of_a_linear_operator(wrap):
    assert relative_error(psimpi.psi(wrap(Counted(SMALL)), 2), long_psi(SMALL, 2)) < 1e-12
    assert relative_error(psimpi.phi(wrap(Counted(SMALL)), 1), long_phi(SMALL, 1)) < 1e-12


@pytest.mark.petsc
@pytest.mark.mpi
def test_the_dense_functions_of_a_shell():
    with shell_of(SMALL) as shell:
        for function, exact in [(psimpi.psi, long_psi), (psimpi.phi, long_phi)]:
            value = function(shell, 2)
            assert relative_error(value.to_numpy(root=None), exact(SMALL, 2)) < 1e-12


@pytest.mark.parametrize("has_mass", [False, True])
def test_a_second_call_makes_no_new_factorisation(has_mass, monkeypatch):
    made, splu = [], superlu.splu

    def counting(a, **options):
        made.append(a.shape)
        return splu(a, **options)

    monkeypatch.setattr(superlu, "splu", counting)
    with Operator(STIFF * L, MASS if has_mass else None) as operator:
        psi_multiply(operator, B, 1)
        assert made
        made.clear()
        y = psi_multiply(operator, B[::-1], 1)
    assert not made
    assert vector_error(y, exact_psi1(STIFF * Z / (1 + has_mass * Z / 6), B[::-1])) < 1e-9


def test_a_second_call_takes_fewer_products():
    free = Counted(100 * L)
    with Operator(free) as operator:
        psi_multiply(operator, B, 1)
        first, free.products = free.products, 0
        y = psi_multiply(operator, B, 1)
    assert 0 < free.products < first
    assert vector_error(y, exact_psi1(100 * Z)) < 1e-9


def with_one(entry):
    return sparse.diags_array(np.where(np.arange(N) == 7, entry, 1.0))


BAD_MASSES = {
    "not Hermitian": MASS + 0.1 * sparse.eye_array(N, k=1),
    "complex symmetric": MASS + 0.1j * (L + 2 * IDENTITY),
    "negative entry": with_one(-1.0),
    "indefinite with a positive diagonal": IDENTITY + 0.3 * L,
    "zero row": with_one(0.0),
    "singular with a positive diagonal": sparse.kron(sparse.eye_array(N // 2), np.ones((2, 2))),
    "too small": sparse.eye_array(N - 1),
    "not square": sparse.eye_array(N, N + 1),
}


@pytest.mark.parametrize("name", BAD_MASSES)
def test_a_bad_mass_matrix_is_refused(name):
    with pytest.raises(InputError, match="mass"):
        phi_multiply(Operator(L, BAD_MASSES[name]), B, 1)


@pytest.mark.parametrize("mass", [[[1, 1], [0, 1]], [[1, 2], [2, 1]], [[1, 1], [1, 1]], [[1]]])
def test_a_dense_function_refuses_a_bad_mass_matrix(mass):
    with pytest.raises(InputError, match="mass"):
        psimpi.psi(Operator(-np.eye(2), np.array(mass, float)), 1)


each_fault = pytest.mark.parametrize(
    "faulty", [lambda x: np.full_like(x, np.nan), lambda x: x[1:]], ids=["NaN", "too short"]
)


@each_fault
def test_a_faulty_product_is_bad_input(faulty):
    with pytest.raises(InputError, match="product"):
        phi_multiply(LinearOperator((N, N), faulty, dtype=float), B, 1)
    with pytest.raises(InputError, match="product"):
        psimpi.phi(LinearOperator((5, 5), faulty, dtype=float), 1)


@each_fault
def test_a_faulty_solve_is_bad_input(faulty):
    with pytest.raises(InputError, match="solve"):
        psi_multiply(Operator(Counted(STIFF * L), solve=lambda _, b: faulty(b)), B, 1)
