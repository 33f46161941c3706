"""Keep a second job out of a directory, by a lock that is released when its process ends."""

import errno
import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from psimpi.errors import InputError

LOCK_NAME = ".psimpi-lock"

# How long to wait for the lock: the ranks of a job just killed may not have exited yet.
_SECONDS_TO_LET_GO = 2.0

_ENOTSUPP = 524  # internal to Linux, so errno has no name for it, but some file systems return it
# What Lustre mounted without `flock`, NFS without its lock daemon, and Cray's DVS answer.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, _ENOTSUPP}


@contextmanager
def locked(directory: Path, name: str = LOCK_NAME) -> Iterator[bool]:
    """Create and hold `directory`, or raise InputError if another process holds it.

    Call it on one rank. The lock is the file `name`. Yields False, and holds nothing, on a file
    system without locks.
    """
    with suppress(FileExistsError):  # if it is a file, the open below gives a clearer error
        directory.mkdir(parents=True)
    path = directory / name
    while True:
        with path.open("ab") as file:
            held = _try_lock(file.fileno(), directory)
            # The last holder removes the file, and a lock on a removed file keeps nobody out.
            if held and not _is_at(file.fileno(), path):
                continue
            try:
                yield held
            finally:
                with suppress(OSError):
                    path.unlink()
            return


def _try_lock(descriptor: int, directory: Path) -> bool:
    deadline = time.monotonic() + _SECONDS_TO_LET_GO
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                raise InputError(
                    f"another psimpi job is using {directory}; wait for it to end, "
                    "or choose another directory"
                ) from None
            time.sleep(0.02)
        except OSError as error:
            if error.errno in _NO_LOCKS:
                return False
            raise
        else:
            return True


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
