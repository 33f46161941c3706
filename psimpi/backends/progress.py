"""Keep messages moving while BLAS runs.

Over TCP, neither MPICH nor Open MPI moves a large message outside an MPI call, and on any network a
broadcast is passed on only within one. docs/scaling.md has the measurement.
"""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from psimpi.backends.mpi import mpi

_PAUSE = 4e-3  # seconds between polls, which a socket's buffer bridges
_BUSY = 2e-5  # seconds; a poll that takes longer has moved data, and more may be waiting
_IDLE_POLLS = 2  # in a row, before the next pause


def can_poll() -> bool:
    """Say whether MPI was started so that a second thread may call it. PETSc starts it lower."""
    return bool(mpi().Query_thread() >= mpi().THREAD_SERIALIZED)


def poll_while_busy(advance: Callable[[], bool]) -> None:
    """Call `advance` for as long as it moves data and not all is quiet, up to a pause."""
    idle, deadline = 0, time.perf_counter() + _PAUSE
    while idle < _IDLE_POLLS and (start := time.perf_counter()) < deadline:
        if advance():
            return
        idle = 0 if time.perf_counter() - start > _BUSY else idle + 1


class Poller:
    """A thread that calls `advance` during `polling`, and at no other time. `close` ends it."""

    def __init__(self, advance: Callable[[], bool]) -> None:
        self._advance, self._over = advance, threading.Event()
        self._mpi_lock = threading.Lock()  # the caller holds it, except while it computes
        self._mpi_lock.acquire()
        self._thread = ThreadPoolExecutor(1, "psimpi progress")
        self._polled = self._thread.submit(self._poll)

    @contextmanager
    def polling(self) -> Iterator[None]:
        """Hand MPI to the thread. The body must not call it."""
        self._mpi_lock.release()
        try:
            yield
        finally:
            self._mpi_lock.acquire()

    def close(self) -> None:
        """End the thread, and raise what it met."""
        self._over.set()
        self._thread.shutdown()
        self._polled.result()

    def _poll(self) -> None:
        while not self._over.wait(_PAUSE):
            if self._mpi_lock.acquire(blocking=False):
                try:
                    poll_while_busy(self._advance)
                finally:
                    self._mpi_lock.release()
