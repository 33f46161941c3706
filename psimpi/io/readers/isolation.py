"""Running a reader in a child process, for a library that a damaged file can crash or hang."""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from psimpi.errors import InputError
from psimpi.io.readers.source import ReadError, blaming

T = TypeVar("T")

# Processor time allowed for one item, so that a slow file system or receiver never runs it out.
# Decompression is a hundred times faster than this rate.
_SECONDS, _BYTES_PER_SECOND = 5.0, 1e6

# The child takes this process's import path, but not the package's __init__, which may start MPI.
_CHILD = """
import pickle, sys, types
sys.path[:], location = pickle.load(sys.stdin.buffer)
sys.modules["psimpi"] = types.ModuleType("psimpi")
sys.modules["psimpi"].__path__ = location
from psimpi.io.readers.isolation import serve
serve()
"""
# An h5py built for MPI imports mpi4py, and the child is no rank.
_CHILD_SETTINGS = {"MPI4PY_RC_INITIALIZE": "0", "OPENBLAS_NUM_THREADS": "1"}


def isolated(read: Callable[..., Iterator[T]], path: str, *arguments: Any) -> Iterator[T]:
    """Yield what `read(path, *arguments)` yields in a child process.

    The pipes carry pickles between our two processes; nothing in the file is unpickled.
    """
    with subprocess.Popen(
        [sys.executable, "-c", _CHILD],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | _CHILD_SETTINGS,
    ) as child:
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            with child.stdin as requests:
                pickle.dump((sys.path, list(sys.modules["psimpi"].__path__)), requests)
                pickle.dump((read, path, arguments), requests)
            while (item := pickle.load(child.stdout)) is not None:  # noqa: S301
                if isinstance(item, InputError):
                    raise item
                yield item
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                child.wait(1)
            raise ReadError(_cause_of_death(child.returncode)) from None
        finally:
            child.kill()


def _cause_of_death(status: int | None) -> str:
    if status == -signal.SIGKILL:
        return "its reader was killed, perhaps for lack of memory"
    if status is not None and status > 0:
        return f"its reader could not be started with {sys.executable}; save it as .npy or -v7"
    verb = "hung" if status == -signal.SIGPROF else "crashed"
    return f"the file is damaged (its reader {verb}); copy or save it again"


def serve() -> None:
    """Be the child: read one request, and write its items, then an InputError or None."""
    # A batch system signals every process of a job, and stopping is the parent's decision.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints stays out of the replies.
    read, path, arguments = pickle.load(sys.stdin.buffer)  # noqa: S301
    ending = None
    try:
        with blaming(path):
            seconds = _SECONDS + Path(path).stat().st_size / _BYTES_PER_SECOND
            signal.setitimer(signal.ITIMER_PROF, seconds)
            for item in read(path, *arguments):
                pickle.dump(item, replies, pickle.HIGHEST_PROTOCOL)
                replies.flush()
                signal.setitimer(signal.ITIMER_PROF, seconds)
    except InputError as error:
        ending = error
    pickle.dump(ending, replies)
    replies.flush()
