import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

from layouts import grids, integers, whole
from models.references import long_psi, relative_error
from psimpi import DistMatrix, Grid, InputError, psi
from psimpi.distributed import entries, redistribute
from psimpi.distributed.matrix import assemble
from psimpi.submatrices import Block, Entries

pytestmark = pytest.mark.mpi
world = MPI.COMM_WORLD


@pytest.fixture(
    params=[(1, 1, 4, float), (5, 5, 3, complex), (11, 7, 2, float), (3, 9, 1, complex)]
)
def pairs(request):
    rows, cols, block, kind = request.param
    a = integers(rows, cols, kind)
    return [(a, DistMatrix.from_numpy(a, grid, block)) for grid in grids()]


def test_sums_scalings_and_shifts(pairs):
    for a, A in pairs:
        assert_array_equal(whole(2 * A - A / 4 + (-A) * np.float64(3)), -1.25 * a)
        assert_array_equal(whole(1j * A + A), (1 + 1j) * a)
        assert_array_equal(whole(A.shifted(2j)), a + 2j * np.eye(*a.shape))


def test_norms_diagonal_and_adjoint(pairs):
    for a, A in pairs:
        kinds = (1, np.inf, "fro")
        assert_allclose([A.norm(k) for k in kinds], [np.linalg.norm(a, k) for k in kinds], 1e-14)
        assert_array_equal(A.diagonal(), a.diagonal())
        assert_array_equal(whole(A.adjoint()), a.conj().T)


def test_products_with_vectors(pairs):
    for a, A in pairs:
        v = integers(a.shape[1], 3, complex)
        for vectors in (v, v[:, 0], v.real[:, :2]):
            assert_array_equal(A @ vectors, a @ vectors)
        assert_array_equal(A.apply_adjoint(a @ v), a.conj().T @ a @ v)


@pytest.mark.parametrize("by", ["rows", "columns"])
def test_stripes_reassemble_on_another_layout(pairs, by):
    for a, A in pairs:
        pieces = list(redistribute.stripes(A, by))
        assert_array_equal(whole(assemble(a.shape, a.dtype, pieces, grids()[0], 2)), a)


def test_only_the_root_gets_the_whole():
    a, root = integers(6, 5), world.size - 1
    gathered = DistMatrix.from_numpy(scipy.sparse.coo_array(a), block=2).to_numpy(root)
    assert np.array_equal(gathered, a) if world.rank == root else gathered is None


def test_matrices_on_different_layouts_combine():
    a = integers(9, 9)
    A, B = DistMatrix.from_numpy(a, grids()[0], 2), DistMatrix.from_numpy(a, grids()[-1], 5)
    assert_array_equal(whole(A @ B + B), a @ a + a)


def test_pieces_from_all_ranks_add_up_though_cut_small(monkeypatch):
    monkeypatch.setattr(redistribute, "PIECE_BYTES", 8)
    pieces = [Entries(np.array([4, 4, 0]), np.array([1, 1, 3]), np.ones(3))]
    pieces += [Block(1, 2, np.ones((3, 2)))] * world.rank
    expected = np.zeros((5, 4))
    expected[4, 1], expected[0, 3] = 2 * world.size, world.size
    expected[1:4, 2:] = sum(range(world.size))
    assert_array_equal(whole(assemble((5, 4), float, pieces, grids()[0], 2)), expected)


def test_permuting_and_rescaling(monkeypatch):
    monkeypatch.setattr(redistribute, "PIECE_BYTES", 100)
    a, order = integers(13, 13, complex), np.random.default_rng(0).permutation(13)
    for grid in grids():
        A = DistMatrix.from_numpy(a, grid, 2)
        assert_array_equal(whole(A.permuted(order)), a[order][:, order])
        assert_array_equal(
            whole(entries.rescaled(A, -order, order)), a * 2.0**order / 2.0 ** order[:, None]
        )


def test_one_entry_anywhere_ends_triangularity():
    a = np.triu(np.ones((9, 9)))
    assert entries.is_triangular(DistMatrix.from_numpy(a.T, block=2))
    a[8, 7] = 1e-300
    assert not entries.is_triangular(DistMatrix.from_numpy(a, block=2))


@pytest.mark.parametrize("kind", [np.int8, np.float32, np.complex64])
def test_an_assigned_local_part_is_computed_in_double(kind):
    a, v = integers(7, 7) - 30 * np.eye(7), np.arange(7) / 3
    A = DistMatrix.zeros(a.shape, block=2)
    A.local = np.asfortranarray(a[np.ix_(A.rows, A.cols)], kind)
    assert_allclose(A @ v, a @ v, 1e-14)
    assert relative_error(whole(psi(A, 1)), long_psi(a, 1)) < 1e-14


def test_misuse_is_refused_on_every_rank():
    A = DistMatrix.from_numpy(np.ones((2, 3)))
    for call, message in [
        (lambda: A @ A, "cannot multiply"),
        (lambda: A + A.adjoint(), "cannot add"),
        (lambda: Grid(shape=(2, world.size)), f"this run has {world.size}"),
        (lambda: DistMatrix.from_numpy([[1]], block=0), "block size"),
        (lambda: DistMatrix.from_numpy([[1]], world), "must be a psimpi.Grid"),
        (lambda: DistMatrix.zeros(3), "two counts"),
        (lambda: DistMatrix.zeros((2, 2, 2)), "two counts"),
        (lambda: DistMatrix.zeros((2, -1)), "two counts"),
        (lambda: A.to_numpy(0.5), "root is 0.5"),
        (lambda: A @ scipy.sparse.csr_array(np.eye(3)), "of type csr_array"),
        (lambda: A @ np.ma.masked_equal([0, 1, 2], 0), "masked"),
        (lambda: setattr(A, "local", np.ones((7, 7))), "its indices are"),
        (lambda: DistMatrix.from_numpy([["a"]] if world.rank == 0 else [[1]]), "text"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    if world.size > 1:
        with pytest.raises(InputError, match="different matrices"):
            DistMatrix.from_numpy([[world.rank]])
        with pytest.raises(InputError, match=r"complex128.* and .*float64"):
            psi(DistMatrix.zeros((4, 4), complex if world.rank else float), 1)


@pytest.mark.parametrize("comm", [(1, 1), MPI.COMM_NULL], ids=["shape", "null"])
def test_a_grid_needs_a_communicator(comm):
    with pytest.raises(InputError, match="intracommunicator"):
        Grid(comm)


@pytest.mark.parametrize("use", [lambda A: psi(A, 1), DistMatrix.norm, DistMatrix.to_numpy])
def test_a_matrix_that_outlives_its_grid_is_refused(use):
    with Grid() as grid:
        A = DistMatrix.from_numpy(-np.eye(3), grid)
    with pytest.raises(InputError, match="destroyed"):
        use(A)
