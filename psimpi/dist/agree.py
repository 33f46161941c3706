"""Turn an expected failure on some ranks into the same failure on all, so that none hangs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

from mpi4py import MPI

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
    return cast(T, comm.bcast(value, root=0))
