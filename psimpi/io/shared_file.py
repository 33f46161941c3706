"""One file that all ranks write at offsets of their own, through MPI-IO.

Unlike a plain write, MPI-IO locks on NFS, where nodes could overwrite each other's part of a page.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType

from mpi4py import MPI

from psimpi.backends.mpi import together
from psimpi.errors import InputError

# MPI counts are C ints, and Linux moves a little under 2 GiB a call.
_LARGEST_WRITE = 1 << 30


class SharedFile:
    """Write into an existing file, whose own name has no colon. Collective.

    Use it in a `with` block, which runs in the file's directory. A failed write is recorded, not
    raised, so that the rank still joins the block's collectives. Leaving the block syncs the file
    and raises any rank's failure as an InputError on all.
    """

    def __init__(self, comm: MPI.Intracomm, path: Path, label: Path) -> None:
        """`label` is the name by which the user knows the file."""
        self._comm, self._path, self._label = comm, path, label
        self._previous_directory = Path.cwd()
        self._file: MPI.File | None = None
        self._cause: str | None = None

    def __enter__(self) -> "SharedFile":
        # MPI gets the bare name: ROMIO takes what precedes a colon for a file system's name, and
        # Open MPI 4 overruns a buffer on long paths. Each rank opens alone, because a collective
        # open that fails on some nodes only may hang.
        with self._remembering_failure():
            os.chdir(self._path.parent)
            self._file = MPI.File.Open(MPI.COMM_SELF, self._path.name, MPI.MODE_WRONLY)
        return self

    def write(self, offset: int, data: bytes) -> None:
        """Put `data` at `offset`, or do nothing if this rank has already failed."""
        rest, status = memoryview(data), MPI.Status()
        while rest and self._file is not None and self._cause is None:
            with self._remembering_failure():
                self._file.Write_at(offset, [rest[:_LARGEST_WRITE], MPI.BYTE], status)
                # Open MPI reports a full disk by this count alone.
                written = status.Get_count(MPI.BYTE)
                if written <= 0:
                    self._cause = "a write was cut short"
                offset, rest = offset + written, rest[written:]

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._file is not None:
            with self._remembering_failure():
                self._file.Sync()
            with self._remembering_failure():
                self._file.Close()
        os.chdir(self._previous_directory)
        if error is not None:
            return  # the error may be on this rank only, and a collective would then hang
        with together(self._comm):
            if self._cause is not None:
                raise InputError(
                    f"cannot write {self._label} from rank {self._comm.rank}: {self._cause}; "
                    "check that the disk and the quota have room, and that all nodes share "
                    "the directory"
                )

    @contextmanager
    def _remembering_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._cause = self._cause or error.strerror or str(error)
        except MPI.Exception as error:
            # MPICH appends a stack of calls, and its last line holds the system's reason.
            last = error.Get_error_string().strip().splitlines()[-1]
            self._cause = self._cause or re.sub(r"^\w+\(\d+\)\.*: ", "", last)
