"""Sparse input reaches its owners a piece at a time, and is gathered only where it must be."""

import tracemalloc

import numpy as np
import pytest
from mpi4py import MPI
from scipy import io, sparse
from scipy.sparse.csgraph import connected_components

import psimpi
from launching import ROOT
from psimpi.cli.config import load
from psimpi.cli.matrix_input import ConfiguredMatrix, configured_operator
from psimpi.distributed.grid import default_grid
from psimpi.distributed.rows import RowLayout, SparseRows, collect_rows
from psimpi.errors import InputError
from psimpi.operators import mass, solvers
from psimpi.operators.components import components
from psimpi.operators.storage import Storage
from psimpi.spectrum.enclosure import enclose
from psimpi.submatrices import Block, Entries
from shared_directory import shared_directory

pytestmark = pytest.mark.mpi

WORLD = MPI.COMM_WORLD


def tridiagonal(n, *values):
    return sparse.diags_array(values, offsets=[-1, 0, 1], shape=(n, n), format="csr")


def spread(a):
    layout = RowLayout.even(default_grid().comm, a.shape[0])
    return SparseRows(layout, sparse.csr_array(a)[layout.mine])


class Spread(Storage):
    """A SciPy matrix over the ranks, with no PETSc."""

    is_sparse, dense = True, None

    def __init__(self, a):
        super().__init__(a.shape, a.dtype, default_grid())
        self.rows = lambda: spread(a)


@pytest.fixture
def small_limit(monkeypatch):
    for module in ("distributed.rows", "operators.solvers"):
        monkeypatch.setattr(f"psimpi.{module}.SMALL_ENTRIES", 50)


def test_pieces_from_any_ranks_add_up_and_a_late_fault_reaches_all():
    layout, block = RowLayout.even(WORLD, 2), np.array([[1.0, 0], [2, 3]])
    pieces = [Block(0, 0, block), Entries(np.array([0, 0]), np.array([1, 1]), np.ones(2))]
    expected = (block + np.array([[0, 2], [0, 0]])) * sum(range(1, WORLD.size + 1))
    rows = collect_rows(layout, float, pieces * (WORLD.rank + 1))
    assert np.array_equal(rows.local.toarray(), expected[layout.mine])

    def failing():
        yield from pieces
        raise InputError("late")

    with pytest.raises(InputError, match="late"):
        collect_rows(layout, float, failing() if WORLD.rank == WORLD.size - 1 else [])


@pytest.mark.parametrize("name", ["a.mtx", "a.npz"])
def test_no_rank_holds_much_more_than_its_share_of_a_file(tmp_path, monkeypatch, name):
    path, n = shared_directory(tmp_path) / name, 6000
    a = sparse.diags_array(np.arange(1.0, 12), offsets=range(-5, 6), shape=(n, n), format="csr")
    if WORLD.rank == 0:
        (io.mmwrite if name == "a.mtx" else sparse.save_npz)(str(path), a)
    monkeypatch.setattr("psimpi.io.readers.text._BATCH_CHARACTERS", 1 << 13)
    monkeypatch.setattr("psimpi.io.readers.storage.PIECE_BYTES", 1 << 15)
    config = load(str(ROOT / "config.yaml"), [f"matrix.file={path}"])
    matrix = ConfiguredMatrix(config, default_grid())
    tracemalloc.start()
    rows = matrix.rows()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (rows.local != a[rows.layout.mine]).nnz == 0
    # An entry takes 16 bytes, and is copied once.
    assert peak < 40 * a.nnz / WORLD.size + 400_000


@pytest.mark.parametrize("connection", ["weak", "strong"])
@pytest.mark.parametrize(("n", "density"), [(2, 0.25), (60, 0.015), (60, 0.03)])
def test_components_are_those_of_the_whole_graph(connection, n, density):
    graph = sparse.csr_matrix(np.random.default_rng(1).random((n, n)) < density)
    expected, rows = connected_components(graph, connection=connection)[1], spread(graph)
    found = components(rows, connection, pytest.fail)
    labels = rows.layout.whole(found.labels)
    assert np.array_equal(np.equal.outer(labels, labels), np.equal.outer(expected, expected))
    assert found.largest == np.bincount(expected).max()


@pytest.mark.parametrize("kind", ["mesh", "chain"])
def test_an_enclosure_gathers_no_mesh_and_tells_of_a_chain(small_limit, kind):
    n = 200
    rates = sparse.diags_array(np.where(np.arange(n) % 10, 1e9, 1.0))
    a = sparse.csr_array(rates @ tridiagonal(n, 0.1 * (kind == "mesh"), -2.0, 1.9))
    a.eliminate_zeros()
    with psimpi.Operator(Spread(a)) as operator, psimpi.Operator(a) as alone:
        enclosure, expected = enclose(operator, 1.0, 1.0), enclose(alone, 1.0, 1.0)
        notices = str(operator.take_notices())
    assert enclosure.imaginary_extent == pytest.approx(expected.imaginary_extent)
    assert enclosure.imaginary_extent < 1000  # the discs alone reach 1e9
    assert ("graph for cycles" in notices) == (kind == "chain" and WORLD.size > 1)


@pytest.mark.parametrize(
    ("diagonal", "is_definite", "is_gathered"),
    [(2.1, True, False), (-1.0, False, False), (2.0, True, True), (1.9, False, True)],
)
def test_definiteness_needs_a_gather_only_if_the_diagonal_does_not_tell(
    small_limit, diagonal, is_definite, is_gathered
):
    a, notices = tridiagonal(40, -1.0, diagonal, -1.0), []
    assert solvers.is_definite(spread(a), Spread(a), notices.append) == is_definite
    assert ("118 entries to test def" in str(notices)) == (is_gathered and WORLD.size > 1)


@pytest.mark.petsc
@pytest.mark.parametrize("hides_mumps", [False, True])
def test_factoring_on_every_rank_is_told(small_limit, monkeypatch, hides_mumps):
    from psimpi.backends.petsc import start_petsc

    if hides_mumps:
        monkeypatch.setattr("psimpi.backends.petsc_solver.has_mumps", lambda _: False)
    a, notices = tridiagonal(40, -1.0, 3.0, -1.0), []
    storage = Spread(a)
    storage.petsc = start_petsc(WORLD)
    solvers.solver_for(spread(a), storage, notices.append).destroy()
    assert ("factored the whole matrix" in str(notices)) == (hides_mumps and WORLD.size > 1)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_a_mass_matrix_with_large_factors_is_not_copied_to_every_rank(
    tmp_path, monkeypatch, imaginary
):
    monkeypatch.chdir(shared_directory(tmp_path))
    a, x, y = np.random.default_rng(0).standard_normal((3, 20, 20))
    m = (x + imaginary * y) @ (x + imaginary * y).conj().T + 20 * np.eye(20)
    if WORLD.rank == 0:
        np.save("a.npy", a), np.save("m.npy", m)
    monkeypatch.setattr(mass, "_SMALL_FACTORS", 0)
    if WORLD.size > 1:
        monkeypatch.setattr(mass, "cho_factor", pytest.fail)
    config = load(str(ROOT / "config.yaml"), ["matrix.file=a.npy", "matrix.mass=m.npy"])
    with configured_operator(config, ConfiguredMatrix(config, default_grid())) as operator:
        assert np.allclose(m @ operator.dense().to_numpy(None), a, rtol=0, atol=1e-13)
