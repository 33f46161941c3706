"""The same algorithm over the ranks, on PETSc's solvers and SLEPc's bases."""

from contextlib import ExitStack

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.linalg import expm

import psimpi
import references
from psimpi.action.backend import LOT
from psimpi.action.petsc_backend import PetscBackend, petsc_backend
from psimpi.action.rows import Rows
from psimpi.backends.petsc import destroying, mat_of_rows, start_petsc
from psimpi.distributed.layout import even_share
from sparse_models import a2_sparse, second_difference, vector_error

pytestmark = [pytest.mark.petsc, pytest.mark.mpi]

WORLD = MPI.COMM_WORLD
A = a2_sparse(7) / 100
B = np.random.default_rng(0).standard_normal(49)


def own_rows(a):
    share = even_share(np.shape(a)[0], WORLD.rank, WORLD.size)
    return sparse.csr_array(a)[share.start : share.stop]


@pytest.fixture
def petsc():
    return start_petsc(WORLD)


@pytest.fixture
def as_mat(petsc):
    with ExitStack() as made:
        yield lambda a: made.enter_context(destroying(mat_of_rows(petsc, own_rows(a), WORLD)))


@pytest.fixture
def set_options(petsc):
    options, names = petsc.Options(), []

    def choose(**values):
        names.extend(values)
        for name, value in values.items():
            options[name] = value

    yield choose
    for name in set(names):
        del options[name]


def test_a_complex_array_and_a_vec(krylov, as_mat):
    mat, expected = as_mat(A), references.scipy_psi_accurate(A, 2)
    b = B + 1j * B[::-1]
    y, report = psimpi.psi_multiply(mat, b, 2, report=True)
    assert vector_error(y, expected @ b) < 1e-10
    assert (report.solver, report.ranks) == ("petsc", WORLD.size)

    mine = slice(*mat.getOwnershipRange())
    with destroying(mat.createVecLeft()) as vec:
        vec.array_w[:] = B[mine]
        with destroying(psimpi.psi_multiply(mat, vec, 2)) as result:
            assert np.allclose(result.array_r, (expected @ B)[mine], rtol=0, atol=1e-9)
        assert np.array_equal(vec.array_r, B[mine])
    assert np.array_equal(mat.getValuesCSR()[2], own_rows(A).sorted_indices().data)


def test_a_small_mat_goes_the_dense_way(as_mat):
    y, report = psimpi.phi_multiply(as_mat(sparse.diags_array([-1.0, 2.0])), [1, 1], 0, report=True)
    assert vector_error(y, np.exp([-1, 2])) < 1e-14
    assert report.solver == "dense"


def test_a_basis_that_grows_and_the_widest_scalars_of_the_build(krylov, as_mat, petsc):
    n, unit = 60, 1j if np.dtype(petsc.ScalarType).kind == "c" else 1
    a = 12 * sparse.diags_array(
        [-np.conj(unit), -0.1 * unit, unit], offsets=[-1, 0, 1], shape=(n, n)
    )
    b = np.cos(np.arange(n) ** 2)
    y, report = psimpi.psi_multiply(as_mat(a - sparse.eye_array(n)), b, 1, report=True)
    assert report.steps > LOT
    assert vector_error(references.scipy_phi(a - sparse.eye_array(n), 1) @ y, b) < 1e-10


@pytest.mark.parametrize("hides_mumps", [False, True])
@pytest.mark.parametrize("a", [[[-1, 0], [0, 2]], [[2, 3], [-3, -1]]], ids=["singular", "regular"])
def test_a_shift_that_empties_the_diagonal_and_ranks_without_rows(
    krylov, as_mat, monkeypatch, a, hides_mumps
):
    monkeypatch.setattr("psimpi.action.arnoldi.first_shift", lambda *_: 2.0)
    if hides_mumps:
        monkeypatch.setattr(PetscBackend, "_has_mumps", False)
    y = psimpi.phi_multiply(as_mat(a), [1, 1], 0)
    assert vector_error(y, expm(np.array(a, float)).sum(axis=1)) < 1e-12


def test_switching_petsc_off_leaves_a_mat_to_one_rank(krylov, as_mat, monkeypatch):
    mat = as_mat(A)
    monkeypatch.setenv("PSIMPI_PETSC", "off")
    if WORLD.size == 1:
        assert psimpi.phi_multiply(mat, B, 1, report=True)[1].solver == "scipy"
    else:
        with pytest.raises(psimpi.InputError, match="PSIMPI_PETSC is off"):
            psimpi.phi_multiply(mat, B, 1)


def test_a_mat_that_petsc_cannot_convert_is_bad_input(krylov, petsc):
    with destroying(mat_of_rows(petsc, A, MPI.COMM_SELF)) as mat:
        with destroying(petsc.IS().createStride(49, 0, 1, comm=MPI.COMM_SELF)) as order:
            order.setPermutation()
            mat.factorLU(order, order)
        with pytest.raises(psimpi.InputError, match="not factored"):
            psimpi.phi_multiply(mat, B, 1)


def test_definiteness_is_told_from_the_pivots(petsc):
    rows = Rows(WORLD, own_rows(second_difference(9)))
    top = 2 * np.cos(np.pi / 10) - 2
    with petsc_backend(petsc, rows) as backend:
        assert backend.is_definite(rows.subtracted_from(top + 1e-3))
        assert not backend.is_definite(rows.subtracted_from(top - 1e-3))


def test_options_choose_the_solver_and_a_loose_one_is_caught(krylov, as_mat, set_options):
    a, b = A[:8, :8], B[:8]
    mat = as_mat(a)
    set_options(pc_type="jacobi")
    assert vector_error(psimpi.phi_multiply(mat, b, 1), references.scipy_phi(a, 1) @ b) < 1e-10
    set_options(ksp_rtol=1e-3)
    with pytest.raises(psimpi.NumericalError, match="lower -ksp_rtol"):
        psimpi.phi_multiply(mat, b, 1)
    set_options(ksp_max_it=1)
    with pytest.raises(psimpi.NumericalError, match="KSPConvergedReason -3"):
        psimpi.phi_multiply(mat, b, 1)
    set_options(pc_type="nonesuch")
    with pytest.raises(psimpi.InputError, match="PETSC_OPTIONS"):
        psimpi.phi_multiply(mat, b, 1)


def test_a_fault_on_one_rank_is_raised_on_all(krylov, as_mat):
    spoilt = A.copy()
    spoilt.data[-1] = np.nan
    with pytest.raises(psimpi.InputError, match="NaN at row 49"):
        psimpi.psi_multiply(as_mat(spoilt), B, 1)
    if WORLD.size > 1:
        with pytest.raises(psimpi.InputError, match="different vectors"):
            psimpi.psi_multiply(as_mat(A), B + WORLD.rank, 1)
