"""Whether the ranks see one file under a name. On a node's own disk it may be absent, or stale."""

import os
import zlib
from pathlib import Path

from psimpi.backends.mpi import Comm, everywhere

_SAMPLE_BYTES = 1 << 16


def is_shared(comm: Comm, path: str) -> bool:
    """Say whether every rank finds the very file that rank 0 finds, and no copy. Collective."""
    if comm.size == 1:
        return True
    mine = _identity(Path(path))
    return everywhere(comm, comm.bcast(mine) == mine and mine is not None)


def _identity(path: Path) -> tuple[int, ...] | None:
    """The device is left out: each node numbers a network file system in its own way."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            status, head = os.fstat(file.fileno()), file.read(_SAMPLE_BYTES)
            file.seek(max(status.st_size - _SAMPLE_BYTES, 0))
            ends = zlib.crc32(head + file.read(_SAMPLE_BYTES))
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns, ends
