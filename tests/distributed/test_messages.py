"""No plain pickled collective grows with the problem, since Open MPI's stop at 2 GiB."""

import pickle
import traceback
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import io, sparse

import psimpi
from launching import ROOT
from models.references import relative_error, scipy_phi
from psimpi.backends import messages
from psimpi.backends.mpi import unlimited
from psimpi.distributed.sparse import replicated_sparse
from psimpi.run import main
from psimpi.spectrum import half_plane
from shared_directory import shared_directory

pytestmark = pytest.mark.mpi

WORLD = MPI.COMM_WORLD
LIMIT = 1000  # bytes, in place of 2 GiB
N = 400


@pytest.fixture(autouse=True)
def _small_limit(monkeypatch):
    """Fail the test if mpi4py pickles more than LIMIT for a plain call, on any communicator."""
    too_large = set()

    def dumps(value, *_):
        data = pickle.dumps(value, protocol=5)
        if len(data) > LIMIT:  # raising here would leave the other ranks waiting
            caller = traceback.extract_stack(limit=2)[0]
            too_large.add(f"{caller.filename}:{caller.lineno}")
        return data

    monkeypatch.setattr(messages, "ROUND_BYTES", LIMIT - 100)
    MPI.pickle.__init__(dumps, pickle.loads)
    yield
    MPI.pickle.__init__()
    assert not too_large


def message(sender, receiver):
    return np.arange(150 * sender + 70 * receiver).reshape(2, -1).T + sender


def assert_same(got, expected):
    assert [x.tolist() for x in got] == [x.tolist() for x in expected]


def test_each_collective_delivers_messages_above_the_limit():
    comm, me, ranks = unlimited(WORLD), WORLD.rank, range(WORLD.size)
    last = ranks[-1]
    assert_same(comm.alltoall([message(me, r) for r in ranks]), [message(r, me) for r in ranks])
    assert_same(comm.allgather(message(me, 3)), [message(r, 3) for r in ranks])
    assert_same([comm.bcast(message(me, 3), last)], [message(last, 3)])
    if (gathered := comm.gather(message(me, 3), last)) is not None:
        assert_same(gathered, [message(r, 3) for r in ranks])
    assert (gathered is None) == (me != last)
    if WORLD.size > 1:
        assert_same([comm.scatter(gathered, last)], [message(me, 3)])


def test_small_messages_that_add_up_to_more_than_the_limit_take_several_rounds():
    totals = []

    class Counting(MPI.Intracomm):
        def alltoall(self, values):
            received = super().alltoall(values)
            totals.append(sum(map(len, received)))
            return received

    got = unlimited(Counting(WORLD)).alltoall([bytes(800)] + [b""] * (WORLD.size - 1))
    assert got == [b"" if WORLD.rank else bytes(800)] * WORLD.size
    assert max(totals, default=0) <= LIMIT


def test_matrices_are_moved_within_the_limit(monkeypatch):
    a = np.random.default_rng(0).standard_normal((N, N)) - 30 * np.eye(N)
    A = psimpi.DistMatrix.from_numpy(a[:30, :30], block=4)
    assert np.array_equal(A.adjoint().to_numpy(None), a[:30, :30].T)
    assert np.array_equal(replicated_sparse(A).toarray(), a[:30, :30])
    monkeypatch.setattr(half_plane, "SMALL_ORDER", 10)
    with pytest.raises(psimpi.InputError, match="has the eigenvalue"):
        half_plane.require_left_half_plane(
            psimpi.DistMatrix.from_numpy(a[:140, :140] + 1000 * np.ones((140, 140)))
        )


@pytest.mark.parametrize("goal", ["matrix", "vectors"])
def test_a_run_stays_within_the_limit(tmp_path, monkeypatch, steer, goal):
    monkeypatch.chdir(shared_directory(tmp_path))
    n = N if goal == "vectors" else 60
    a = 300 * sparse.diags_array([1.9, -2.0, 0.1], offsets=[-1, 0, 1], shape=(n, n))
    mass = sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(n, n))
    b, overrides = np.cos(np.arange(n)), ["matrix.file=a.mtx", "matrix.mass=m.mtx", "function=phi"]
    if WORLD.rank == 0:
        io.mmwrite("a.mtx", a), io.mmwrite("m.mtx", mass), np.save("b.npy", b)
    WORLD.Barrier()
    expected = scipy_phi(np.linalg.solve(mass.toarray(), a.toarray()), 1)
    if goal == "vectors":
        steer(first=["shift and invert"])
        monkeypatch.setenv("PSIMPI_PETSC", "off")
        overrides, expected = [*overrides, "vectors=b.npy"], expected @ b
    assert main([str(ROOT / "config.yaml"), *overrides, "ell=1"]) == 0
    assert relative_error(np.load(Path("results/result.npy")), expected) < 1e-9
