"""The two-dimensional grid of ranks that a matrix is spread over."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from psimpi.array_types import Array
from psimpi.backends.mpi import on_root
from psimpi.distributed.layout import checked_shape
from psimpi.errors import InputError

T = TypeVar("T")


@dataclass
class Meter:
    """What this rank has done. A single-precision operation counts as half a flop."""

    flops: float = 0.0
    bytes_received: int = 0
    messages_received: int = 0
    reductions: int = 0  # over all ranks, of a number, a few vectors or a table of tiles

    def received(self, size: int) -> None:
        """Count one message of `size` bytes."""
        self.bytes_received += size
        self.messages_received += 1


class Grid:
    """A rows × columns arrangement of the ranks of `comm`, in row-major order. Collective.

    `comm` defaults to all ranks and `shape` to the squarest grid. The grid talks on its own
    duplicates of `comm`; leave a `with` block, or call `destroy`, to free them.

    >>> from mpi4py import MPI
    >>> with Grid(MPI.COMM_SELF) as grid:
    ...     grid.shape
    (1, 1)
    """

    def __init__(
        self, comm: MPI.Intracomm | None = None, shape: Sequence[int] | None = None
    ) -> None:
        comm = MPI.COMM_WORLD if comm is None else comm
        if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL or comm.Is_inter():
            raise InputError(
                "comm must be an mpi4py intracommunicator that holds this rank; "
                "give a grid's sides as shape=(rows, columns), and a PETSc Comm by its tompi4py()"
            )
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.shape = _agreed_shape(shape, comm)
        self.row, self.col = divmod(self.rank, self.shape[1])
        self._comm: MPI.Intracomm = comm.Dup()
        self._row_comm = MPI.Intracomm(self._comm.Split(self.row, self.col))
        self._col_comm = MPI.Intracomm(self._comm.Split(self.col, self.row))
        self.meter = Meter()
        self.skips_tiles = True
        self._buffers: dict[object, Array] = {}

    def __enter__(self) -> "Grid":
        return self

    def __exit__(self, *failure: object) -> None:
        self.destroy()

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape})"

    @property
    def comm(self) -> MPI.Intracomm:
        """The grid's own communicator."""
        return _usable(self._comm)

    @property
    def row_comm(self) -> MPI.Intracomm:
        """The ranks in this rank's row."""
        return _usable(self._row_comm)

    @property
    def col_comm(self) -> MPI.Intracomm:
        """The ranks in this rank's column."""
        return _usable(self._col_comm)

    def destroy(self) -> None:
        """Free the communicators; matrices on the grid are unusable afterwards. Collective."""
        self.drop_buffers()
        for comm in (self._row_comm, self._col_comm, self._comm):
            if comm != MPI.COMM_NULL:
                comm.Free()

    def spans(self, comm: MPI.Intracomm) -> bool:
        """Say whether the grid is made of the ranks of `comm`, in the same order."""
        if MPI.COMM_NULL in (self._comm, comm):
            return False
        return MPI.Comm.Compare(self.comm, comm) in (MPI.IDENT, MPI.CONGRUENT)

    def decide(self, work: Callable[[], T]) -> T:
        """Let rank 0 run `work`, and broadcast its value or its failure. Collective."""
        return on_root(self.comm, work)

    def sum(self, values: Array) -> Array:
        """Add up an array over all ranks, in place. Collective."""
        self.meter.reductions += 1
        self.comm.Allreduce(MPI.IN_PLACE, values, op=MPI.SUM)
        return values

    def total(self, value: float) -> float:
        """Add up a number over all ranks. Collective."""
        return float(self.sum(np.array([value], float))[0])

    def max(self, value: float) -> float:
        """Return the largest value on any rank, with NaN counted as infinite. Collective.

        A number that steers a collective branch passes through here: ranks on different
        processors may round the same formula differently.
        """
        largest = np.array([np.inf if np.isnan(value) else value], float)
        self.meter.reductions += 1
        self.comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        return float(largest[0])

    def buffer(self, name: object, shape: tuple[int, int], dtype: DTypeLike) -> Array:
        """Return scratch space that is reused by the next call with the same name."""
        size = shape[0] * shape[1] * np.dtype(dtype).itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers[name] = np.empty(size, np.uint8)
        return self._buffers[name][:size].view(dtype).reshape(shape)

    def drop_buffers(self) -> None:
        """Give the scratch space back."""
        self._buffers.clear()

    @contextmanager
    def skipping_tiles(self, skip: bool) -> Iterator[None]:
        """Within the block, let products leave out zero tiles, or make them all full."""
        before, self.skips_tiles = self.skips_tiles, skip
        try:
            yield
        finally:
            self.skips_tiles = before


_defaults: list[Grid] = []


def default_grid(comm: MPI.Intracomm | None = None) -> Grid:
    """Return the grid shared by all who give none for these ranks. Collective.

    MPI has room for few communicators, so a call in a loop must not make new ones.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    for grid in _defaults:
        if grid.spans(comm):
            return grid
    _defaults.append(Grid(comm))
    return _defaults[-1]


def own_grid() -> Grid:
    """Return the grid of the calling process alone."""
    return default_grid(MPI.COMM_SELF)


def _usable(comm: MPI.Intracomm) -> MPI.Intracomm:
    if comm == MPI.COMM_NULL:
        raise InputError("the grid has been destroyed; use its matrices inside its `with` block")
    return comm


def _agreed_shape(shape: Sequence[int] | None, comm: MPI.Intracomm) -> tuple[int, int]:
    """Return the grid's sides, if all ranks ask for the same. Collective."""
    sides = None if shape is None else np.array(shape, dtype=object).ravel().tolist()
    if any(other != sides for other in comm.allgather(sides)):
        raise InputError("the ranks ask for different grids; pass the same shape on every rank")
    return checked_shape(sides, comm.size)
