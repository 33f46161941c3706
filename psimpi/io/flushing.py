"""Sync files and directories to disk, so that they survive a power cut."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any


@contextmanager
def flushed(path: Path, mode: str) -> Iterator[IO[Any]]:
    """Open `path` in a binary `mode`, and fsync it at the end of the block."""
    with path.open(mode) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def flush_directory(directory: Path) -> None:
    """Sync the entries of `directory` to disk, if the file system can."""
    # Not every file system can sync a directory.
    with suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
