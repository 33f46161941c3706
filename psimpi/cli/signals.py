"""Put off SIGTERM and SIGUSR1 until the run reaches a place where it can stop."""

import atexit
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)

# A process has one handler a signal, so this state is the process's too.
_earlier: dict[signal.Signals, Any] = {}
_caught: list[int] = []


@contextmanager
def deferred() -> Iterator[None]:
    """Within the block, only take note of the signals. It begins before the config is known."""
    if threading.current_thread() is threading.main_thread():  # no other may set handlers
        _earlier.update({number: signal.getsignal(number) for number in _SIGNALS})
        # Once a rank has left with a failure, srun sends the others SIGTERM, and reports a death
        # by signal in place of any exit code. Python drops its handlers before MPI shuts down.
        atexit.unregister(_ignore)
        atexit.register(_ignore)
    claim()
    try:
        yield
    finally:
        restore()


def claim() -> None:
    """Answer the signals through `caught`. Call it again after a library may have taken them."""
    for number in _earlier:
        signal.signal(number, lambda number, _: _caught.append(number))
        # Not every MPI library repeats a system call that a signal has cut short.
        signal.siginterrupt(number, False)


def release() -> None:
    """Give the signals their usual effect, and let one that has come already have it now."""
    number = caught()
    restore()
    if number:
        signal.raise_signal(number)


def restore() -> None:
    """Give the signals their usual effect, and forget any that has come."""
    while _earlier:
        number, handler = _earlier.popitem()
        # None stands for a handler that was set outside Python, and cannot be put back.
        signal.signal(number, signal.SIG_DFL if handler is None else handler)
    _caught.clear()


def caught() -> int:
    """Return the first signal that this rank has had, or 0."""
    return _caught[0] if _caught else 0


def _ignore() -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
