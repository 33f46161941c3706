"""The same algorithm over the ranks, on PETSc's solvers."""

from contextlib import ExitStack

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.linalg import expm

import psimpi
from models import references
from models.sparse_models import a2_sparse, second_difference, vector_error
from psimpi.backends.petsc import destroying, mat_of_rows, start_petsc
from psimpi.backends.petsc_solver import PetscSolver
from psimpi.distributed.krylov import LOT
from psimpi.distributed.layout import even_share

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


def test_a_small_mat_can_go_the_dense_way(only_route, as_mat):
    only_route("whole function")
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
    monkeypatch.setattr("psimpi.action.shifted_arnoldi.first_shift", lambda *_, **__: 2.0)
    if hides_mumps:
        monkeypatch.setattr("psimpi.backends.petsc_solver.has_mumps", lambda _: False)
    y = psimpi.phi_multiply(as_mat(a), [1, 1], 0)
    assert vector_error(y, expm(np.array(a, float)).sum(axis=1)) < 1e-12


def test_switching_petsc_off_leaves_the_solves_to_one_rank(krylov, as_mat, monkeypatch, recwarn):
    mat = as_mat(A)
    monkeypatch.setenv("PSIMPI_PETSC", "off")
    y, report = psimpi.phi_multiply(mat, B, 1, report=True)
    assert vector_error(y, references.scipy_phi(A, 1) @ B) < 1e-10
    assert report.solver == "scipy"
    assert ("ranks computes the solves" in str(report.warnings)) == (WORLD.size > 1)


def test_a_mat_that_petsc_cannot_convert_is_bad_input(krylov, petsc):
    with destroying(mat_of_rows(petsc, A, MPI.COMM_SELF)) as mat:
        with destroying(petsc.IS().createStride(49, 0, 1, comm=MPI.COMM_SELF)) as order:
            order.setPermutation()
            mat.factorLU(order, order)
        with pytest.raises(psimpi.InputError, match="not factored"):
            psimpi.phi_multiply(mat, B, 1)


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg", "pc_type": "jacobi"}], ids=str)
def test_definiteness_is_told_by_either_kind_of_solver(as_mat, set_options, options):
    set_options(**options)
    top = 2 * np.cos(np.pi / 10) - 2
    with psimpi.Operator(as_mat(second_difference(9))) as op:
        assert op.is_definite(op.rows().subtracted_from(top + 1e-3))
        assert not op.is_definite(op.rows().subtracted_from(top - 1e-3))


def test_our_options_win_and_a_solver_that_they_spoil_is_an_error(krylov, as_mat, set_options):
    a, b = A[:8, :8], B[:8]
    mat = as_mat(a)
    set_options(pc_type="nonesuch", psimpi_pc_type="jacobi")
    assert vector_error(psimpi.phi_multiply(mat, b, 1), references.scipy_phi(a, 1) @ b) < 1e-10
    set_options(psimpi_ksp_type="preonly", psimpi_pc_type="none")
    with pytest.raises(psimpi.NumericalError, match="lower -psimpi_ksp_rtol"):
        psimpi.phi_multiply(mat, b, 1)
    set_options(psimpi_ksp_type="gmres", psimpi_ksp_max_it=1)
    with pytest.raises(psimpi.NumericalError, match="KSPConvergedReason -3"):
        psimpi.phi_multiply(mat, b, 1)
    set_options(psimpi_pc_type="nonesuch")
    with pytest.raises(psimpi.InputError, match="PETSC_OPTIONS"):
        psimpi.phi_multiply(mat, b, 1)


@pytest.fixture
def solvers_made(monkeypatch):
    """The types of each KSP, and the block size and near-nullspace of its matrix."""
    made, factor = [], PetscSolver._factor

    def spy(solver, *arguments):
        status = factor(solver, *arguments)
        mat = solver._mat
        with destroying(solver._ksp.getPC()) as pc, destroying(mat.getNearNullSpace()) as modes:
            made.append((solver._ksp.getType(), pc.getType(), mat.getBlockSize(), bool(modes)))
        return status

    monkeypatch.setattr(PetscSolver, "_factor", spy)
    return made


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "fieldsplit"},
        {"pc_type": "nonesuch"},
        {"pc_type": "none", "ksp_type": "preonly"},
        {"pc_type": "jacobi", "ksp_max_it": 1},
    ],
    ids=str,
)
def test_plain_options_that_fail_us_give_way_to_our_default(
    krylov, as_mat, set_options, petsc, options
):
    set_options(**options)
    before, a = petsc.Options().getAll(), a2_sparse(12) / 100
    with pytest.warns(psimpi.AccuracyWarning, match="psimpi used its own"):
        y = psimpi.phi_multiply(as_mat(a), np.cos(np.arange(144)), 1)
    assert vector_error(y, references.scipy_phi(a, 1) @ np.cos(np.arange(144))) < 1e-10
    assert petsc.Options().getAll() == before


def test_a_loose_solver_from_plain_options_is_refined(krylov, as_mat, set_options, solvers_made):
    set_options(pc_type="gamg", ksp_rtol=1e-8)
    a, b = a2_sparse(12) / 100, np.cos(np.arange(144))
    assert (
        vector_error(psimpi.phi_multiply(as_mat(a), b, 1), references.scipy_phi(a, 1) @ b) < 1e-10
    )
    assert [made[1] for made in solvers_made] == ["gamg"]


def test_an_iterative_solver_means_that_nothing_is_factored(
    krylov, as_mat, set_options, solvers_made, monkeypatch
):
    for name in ("superlu.lu_factors", "petsc_solver.has_mumps"):
        monkeypatch.setattr(f"psimpi.backends.{name}", lambda *_: False)
    monkeypatch.setattr("psimpi.backends.superlu.has_positive_pivots", pytest.fail)
    set_options(ksp_type="cg", pc_type="jacobi")
    a = -100 * second_difference(49) @ second_difference(49)
    y = psimpi.phi_multiply(as_mat(a), B, 1)
    assert vector_error(y, references.scipy_phi(a, 1) @ B) < 1e-10
    assert {made[:2] for made in solvers_made} == {("cg", "jacobi")}


def test_the_block_size_and_the_near_nullspace_reach_the_solver(krylov, petsc, solvers_made):
    a = sparse.csr_array(sparse.kron(50 * second_difference(14), [[2, 1], [1, 2]]))
    share = even_share(14, WORLD.rank, WORLD.size)
    with (
        destroying(mat_of_rows(petsc, a[2 * share.start : 2 * share.stop], WORLD, 2)) as mat,
        destroying(petsc.NullSpace().create(constant=True, comm=WORLD)) as modes,
    ):
        mat.setNearNullSpace(modes)
        y = psimpi.phi_multiply(mat, B[:28], 1)
    assert vector_error(y, references.scipy_phi(a, 1) @ B[:28]) < 1e-10
    assert {made[2:] for made in solvers_made} == {(2, True)}


def test_mumps_out_of_memory_is_not_called_singular(as_mat, set_options, petsc):
    if not petsc.Sys.hasExternalPackage("mumps"):
        pytest.skip("this PETSc has no MUMPS")
    set_options(psimpi_mat_mumps_icntl_23=1)  # megabytes
    with pytest.raises(psimpi.InputError, match="MUMPS ran out of memory"):
        psimpi.phi_multiply(as_mat(a2_sparse(200) * 100), np.ones(40_000), 1)


def test_an_operator_keeps_its_factors_and_its_own_copy(krylov, as_mat, solvers_made):
    mat = as_mat(A)
    with psimpi.Operator(mat) as op:
        mat.scale(2)
        for b in (B, B[::-1]):
            y = psimpi.phi_multiply(op, b, 1)
            assert vector_error(y, references.scipy_phi(A, 1) @ b) < 1e-10
        whole = psimpi.phi(op, 1).to_numpy(None)
    assert references.relative_error(whole, references.scipy_phi(A, 1)) < 1e-12
    assert len(solvers_made) == 1
    assert mat.getRefCount() == 1


def test_a_fault_on_one_rank_is_raised_on_all(krylov, as_mat):
    spoilt = A.copy()
    spoilt.data[-1] = np.nan
    with pytest.raises(psimpi.InputError, match="NaN at row 49"):
        psimpi.psi_multiply(as_mat(spoilt), B, 1)
    if WORLD.size > 1:
        with pytest.raises(psimpi.InputError, match="different vectors"):
            psimpi.psi_multiply(as_mat(A), B + WORLD.rank, 1)
