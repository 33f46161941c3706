"""Turn an expected failure on some ranks into the same failure on all, so that none hangs."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn, TypeVar, cast

from mpi4py import MPI
from mpi4py.util import pkl5

from psimpi.errors import PsimpiError

T = TypeVar("T")


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank the PsimpiError that the lowest failing rank met. Collective.

    The body must not communicate: a rank that fails leaves it early.
    """
    failure = None
    try:
        yield
    except PsimpiError as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(failure, root=first)
        raise failure if failure is not None and comm.rank == first else shared


def on_root(comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give every rank its value or its PsimpiError. Collective."""
    value = None
    with together(comm):
        if comm.rank == 0:
            value = work()
    # Before MPI 4, and in mpi4py 3, the plain bcast stops at 2 GiB.
    return cast(T, pkl5.Intracomm(comm).bcast(value, root=0))


def all_arrive(comm: MPI.Intracomm, seconds: float) -> bool:
    """Say whether all ranks get here in time. Collective; after False, `comm` is unusable."""
    meeting, deadline = comm.Ibarrier(), time.monotonic() + seconds
    while not meeting.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def abort(code: int) -> NoReturn:
    """End the whole job from this rank alone."""
    MPI.COMM_WORLD.Abort(code)
    # MPICH's returns until the launcher's kill arrives, and exit handlers would run meanwhile.
    os._exit(code)
