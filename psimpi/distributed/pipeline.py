"""Broadcasts that travel ahead of the arithmetic that needs them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from psimpi.array_types import Array
from psimpi.backends import progress
from psimpi.backends.mpi import Comm, mpi
from psimpi.distributed.grid import Grid

T = TypeVar("T")

_MESSAGE_BYTES = 1 << 30  # MPI counts in 32 bits
_TAG = 1
_WORTH_A_THREAD = 4e7  # flops, about a millisecond
# Where no thread polls, a product stops for a poll after each slice of its rows. Between hosts that
# must be before a socket's buffer is full; within a host a poll moves a whole message.
_FLOPS_A_PAUSE = 1.6e8  # about four milliseconds
_ROWS_ON_ONE_HOST = 1024
_FEWEST_ROWS = 128  # BLAS packs the right factor anew for each slice

Slicer = Callable[[int, float], Iterable[slice]]  # of a number of rows, given the flops of each


@dataclass(frozen=True)
class Broadcast:
    """A contiguous array that `root` has filled, for the other ranks of `comm`."""

    values: Array
    root: int
    comm: Comm

    @property
    def is_mine(self) -> bool:
        """Whether this rank is the root."""
        return self.root == self.comm.rank

    @property
    def is_readable(self) -> bool:
        """Whether `values` may be read once the step is taken. If not, the root needs a copy.

        A root does not wait for its broadcast, which meanwhile may use the array as scratch space.
        MPICH's does so from 8 ranks on.
        """
        return not self.is_mine or self.comm.size == 2

    def start(self) -> list[Any]:
        """Return the requests. Between two ranks, the two roots may start in any order."""
        flat, length = self.values.reshape(-1), _MESSAGE_BYTES // self.values.itemsize
        parts = [flat[start : start + length] for start in range(0, flat.size, length)]
        if self.comm.size > 2:
            return [self.comm.Ibcast(part, self.root) for part in parts]
        transfer = self.comm.Isend if self.is_mine else self.comm.Irecv
        return [transfer(part, 1 - self.comm.rank, _TAG) for part in parts]


class Pipeline(Generic[T]):
    """The steps 0 to count − 1 of a computation, each with its broadcasts. Collective.

    `prepare(i)` fills the buffers of step i, and returns its broadcasts and what `take` is to give.
    It may reuse the buffers of step i − depth. A rank takes every step once, in any order that
    stays less than `depth` ahead of the first one not yet taken, all within a `with` block.

    Steps travel in rounds, with a step for each root along the grid's longer side, so that links
    are busy in both directions. A round starts once the one before has arrived: under Open MPI,
    messages that share a link all end together, and more of them would delay the first.
    """

    def __init__(
        self,
        grid: Grid,
        prepare: Callable[[int], tuple[list[Broadcast], T]],
        count: int,
        depth: int,
    ) -> None:
        self._grid, self._prepare, self._count, self._depth = grid, prepare, count, depth
        self._round = min(max(grid.shape), depth)
        self._steps: list[tuple[list[Broadcast], T]] = []
        self._receives: list[list[Any]] = []  # of each step that has been sent off
        self._sends: list[list[Any]] = []
        self._arrived = 0  # the steps before this one are complete, here and as far as we send
        self._taken: set[int] = set()
        self._poller: progress.Poller | None = None

    def __enter__(self) -> "Pipeline[T]":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self._poller:
            self._poller.close()
        if failure is None:
            self._complete(self._count)  # so that the buffers are free

    def take(self, index: int) -> T:
        """Wait for a step's data, which last until the next call."""
        while (step := len(self._steps)) < self._count:
            if (earlier := step - self._depth) >= 0:
                self.advance()
                is_free = earlier < self._arrived
                if earlier not in self._taken or (self._is_here(index) and not is_free):
                    break
                self._complete(earlier + 1)
            self._steps.append(self._prepare(step))
            for b in self._steps[-1][0]:
                if not b.is_mine and b.values.size:
                    self._grid.meter.received(b.values.nbytes)
        self.advance()
        # A step that is taken in order is sent off first, so other collectives may follow it.
        if index == len(self._taken) or not self._is_here(index):
            self._complete(index - index % self._round)
            _wait(self._receives[index])
            self.advance()
        self._taken.add(index)
        return self._steps[index][1]

    def advance(self) -> bool:
        """Let MPI work, and send off the steps whose turn has come; say whether all is quiet."""
        while True:
            sent = len(self._sends)
            if due := self._steps[sent : (self._arrived // self._round + 1) * self._round]:
                self._send_off([broadcasts for broadcasts, _ in due])
            elif self._arrived < sent and _are_done(self._requests(self._arrived)):
                self._arrived += 1
            else:
                return self._arrived == sent

    @contextmanager
    def working(self, flops: float) -> Iterator[Slicer]:
        """Keep the messages moving during some arithmetic, which must not call MPI.

        The arithmetic takes the rows of each product in the slices that the yielded function gives.
        Between hosts a thread polls if MPI allows it, and the rows stay whole. Otherwise this
        thread polls between the slices. BLAS's rounding depends on the slices, so they never depend
        on when messages arrive.
        """
        grid = self._grid
        if grid.size == 1:
            yield _all_rows
        elif not (grid.spans_hosts and flops > _WORTH_A_THREAD and progress.can_poll()):
            yield self._slices_between_polls
        elif self.advance():
            yield _all_rows
        else:
            self._poller = self._poller or progress.Poller(self.advance)
            with self._poller.polling():
                yield _all_rows

    def _slices_between_polls(self, rows: int, flops_a_row: float) -> Iterator[slice]:
        height = _ROWS_ON_ONE_HOST
        if self._grid.spans_hosts:
            height = max(int(_FLOPS_A_PAUSE / max(flops_a_row, 1)), _FEWEST_ROWS)
        count = max(round(rows / height), 1)
        for k in range(count):
            progress.poll_while_busy(self.advance)
            yield slice(k * rows // count, (k + 1) * rows // count)

    def _is_here(self, step: int) -> bool:
        if step < len(self._receives):
            return _are_done(self._receives[step])
        # What only this rank sends is at hand before it leaves.
        return step < len(self._steps) and all(b.is_mine for b in self._steps[step][0])

    def _complete(self, steps: int) -> None:
        """Wait for the first steps. No deadlock: the last rank waits only for what all began."""
        while not self.advance() and self._arrived < steps:
            _wait(self._requests(self._arrived))

    def _requests(self, step: int) -> list[Any]:
        return self._receives[step] + self._sends[step]

    def _send_off(self, steps: list[list[Broadcast]]) -> None:
        receives: list[list[Any]] = [[] for _ in steps]
        sends: list[list[Any]] = [[] for _ in steps]
        # Between two ranks, each offers its data before it accepts the other's. Or else its offer
        # would be answered only behind all those data, and the two would send in turns.
        parts = [(i, b) for i, broadcasts in enumerate(steps) for b in broadcasts]
        for i, b in sorted(parts, key=lambda part: part[1].comm.size == 2 and not part[1].is_mine):
            (sends if b.is_mine else receives)[i].extend(b.start())
        self._receives += receives
        self._sends += sends


def _all_rows(rows: int, _flops_a_row: float) -> list[slice]:
    return [slice(0, rows)]


def _are_done(requests: list[Any]) -> bool:
    return not any(requests) or bool(mpi().Request.Testall(requests))


def _wait(requests: list[Any]) -> None:
    if any(requests):
        mpi().Request.Waitall(requests)
