"""Defer SIGTERM and SIGUSR1 until the run can write a checkpoint and stop."""

import atexit
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)

# Signal handlers belong to the whole process, so this state is global.
_previous_handlers: dict[signal.Signals, Any] = {}
_caught: list[int] = []


@contextmanager
def deferred() -> Iterator[None]:
    """Within the block, record the signals for `caught` instead of acting on them."""
    if threading.current_thread() is threading.main_thread():  # no other may set handlers
        _previous_handlers.update({number: signal.getsignal(number) for number in _SIGNALS})
        # When one rank exits with an error, srun sends the others SIGTERM, and would report that
        # signal instead of our exit code. Python removes its handlers before MPI shuts down, so
        # ignore the signals from then on.
        atexit.unregister(_ignore)
        atexit.register(_ignore)
    claim()
    try:
        yield
    finally:
        restore()


def claim() -> None:
    """Install the recording handlers. Call it again after a library may have replaced them."""
    for number in _previous_handlers:
        signal.signal(number, lambda number, _: _caught.append(number))
        # Not every MPI library retries a system call that a signal interrupts.
        signal.siginterrupt(number, False)


def release() -> None:
    """Restore the previous handlers, and raise again the first signal that was recorded."""
    number = caught()
    restore()
    if number:
        signal.raise_signal(number)


def restore() -> None:
    """Restore the previous handlers, and discard the recorded signals."""
    while _previous_handlers:
        number, handler = _previous_handlers.popitem()
        # None stands for a handler that was set outside Python, and cannot be put back.
        signal.signal(number, signal.SIG_DFL if handler is None else handler)
    _caught.clear()


def caught() -> int:
    """Return the first signal that this rank has received, or 0."""
    return _caught[0] if _caught else 0


def _ignore() -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
