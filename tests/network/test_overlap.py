"""Between hosts, messages move during the arithmetic of a product and of an LU solve.

Nothing is timed. The ranks run this file, which watches the pipeline and starts psimpi as a user
does, so nothing here may import MPI.
"""

import json
import runpy
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import psimpi
from cluster.children import CONFIG
from models import workloads
from models.references import relative_error, scipy_psi_accurate
from psimpi.distributed import pipeline

pytestmark = [pytest.mark.hosts, pytest.mark.slow]

N = 1024
PATIENCE = 20  # seconds


def watch_the_pipeline():
    """Return a set that gains "module: way" whenever that module's arithmetic hides traffic."""
    seen, polls = set(), []
    working, advance = pipeline.Pipeline.working, pipeline.Pipeline.advance

    def counted_advance(self):
        polls.append(None)
        return advance(self)

    @contextmanager
    def watched_working(self, flops):
        module = Path(sys._getframe(2).f_code.co_filename).stem

        def watched_slices(rows, flops_a_row):
            polls_so_far = []
            for some in slices(rows, flops_a_row):
                polls_so_far.append(len(polls))
                yield some
            if polls_so_far[-1] > polls_so_far[0]:
                seen.add(f"{module}: slices")

        with working(self, flops) as slices:
            if (arrived := self._arrived) < len(self._sends) and slices is pipeline._all_rows:
                # Stand in for arithmetic that lasts until the next step's data are here.
                deadline = time.monotonic() + PATIENCE
                while self._arrived == arrived:
                    assert time.monotonic() < deadline, "nothing moves the messages"
                    time.sleep(0.001)
                seen.add(f"{module}: thread")
            yield watched_slices

    pipeline.Pipeline.working, pipeline.Pipeline.advance = watched_working, counted_advance
    return seen


def as_the_program():
    sys.argv[1:] = [str(CONFIG), "matrix.file=a.npy", "ell=1", "output.directory=."]
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("psimpi.run", run_name="__main__")


def as_a_script():
    X = psimpi.psi(psimpi.DistMatrix.from_numpy(np.load("a.npy")), 1)
    if (x := X.to_numpy()) is not None:
        np.save("result.npy", x)


def run_on_ranks(start):
    seen = watch_the_pipeline()
    pipeline._FLOPS_A_PAUSE = 0  # so that a matrix of this size has several slices
    if start == "funneled":
        import mpi4py

        mpi4py.rc.thread_level = "funneled"
    elif start == "petsc4py":
        from petsc4py import PETSc  # noqa: F401
    as_the_program() if start == "program" else as_a_script()
    Path(f"seen-{sys.modules['mpi4py.MPI'].COMM_WORLD.rank}").write_text(json.dumps([*seen]))


@pytest.fixture(scope="module")
def case():
    a = workloads.build("dense", N)
    return a, scipy_psi_accurate(a, 1)


@pytest.mark.parametrize(
    ("start", "way"),
    [
        ("program", "thread"),
        ("script", "thread"),
        ("funneled", "slices"),
        pytest.param("petsc4py", "slices", marks=pytest.mark.petsc),
    ],
)
def test_products_and_solves_hide_their_traffic(start, way, case, hosts, on_hosts, tmp_path):
    np.save(tmp_path / "a.npy", case[0])
    hosts.limit(400)
    on_hosts([1, 1], __file__, start)
    seen = {x for rank in (0, 1) for x in json.loads((tmp_path / f"seen-{rank}").read_text())}
    assert seen >= {f"summa: {way}", f"lu: {way}"}
    assert relative_error(np.load(tmp_path / "result.npy"), case[1]) < 1e-11


if __name__ == "__main__":
    run_on_ranks(sys.argv[1])
