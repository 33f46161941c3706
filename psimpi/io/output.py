"""The output directory: locked before a run, and changed only by a run that succeeds.

Files are written into a hidden staging directory inside it, flushed, and then renamed.
"""

import errno
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

from psimpi.backends.mpi import on_root
from psimpi.distributed.matrix import DistMatrix
from psimpi.io.flushing import flush_directory, flushed
from psimpi.io.locking import locked
from psimpi.io.result_formats import Shape, reshape_npy
from psimpi.io.shared_file import SharedFile
from psimpi.io.writing import start_file, write_failure, write_matrix

REPORT_NAME = "report.json"
STAGING_PREFIX = ".psimpi-partial-"


@dataclass(frozen=True)
class Output:
    """A locked output directory. `claim_output` makes one."""

    comm: MPI.Intracomm
    result: Path
    form: str
    staged: Path
    warnings: tuple[str, ...]
    companions: list[str] = field(default_factory=list)  # the names of other files that are staged

    def require_space(self, shape: Shape, is_complex: bool) -> None:
        """Raise InputError before the run if the disk has no room for the result. Collective."""
        on_root(
            self.comm, lambda: start_file(self.staged, self.form, shape, is_complex, self.result)
        )

    def stage(
        self, matrix: DistMatrix, *, npy_shape: tuple[int, ...] | None = None, stem: str = ""
    ) -> None:
        """Write the result, or a companion with this `stem`, to the staging directory. Collective.

        A .npy file can take another shape of the same size, such as (n,) for one column.
        """
        staged, target = self.staged, self.result
        if stem:
            self.companions.append((target := target.with_stem(stem)).name)
            staged = self._staged(target.name)
        write_matrix(matrix, staged, self.form, target)
        if npy_shape is not None and self.form == "npy":
            on_root(self.comm, lambda: _reshape(staged, npy_shape, target))

    def _staged(self, companion: str) -> Path:
        return self.staged.with_name(f"{self.staged.stem}-{companion}")

    def publish(self, report: str) -> None:
        """Put the staged result and the text of its report in place. Collective."""
        on_root(self.comm, lambda: self._publish(report))

    def _publish(self, text: str) -> None:
        report = self.result.with_name(REPORT_NAME)
        new, earlier = self.staged.with_name(REPORT_NAME), self.staged.with_name("earlier.json")
        try:
            with flushed(new, "wb") as file:
                file.write(text.encode())
            # Two files cannot be renamed at once. In this order, a kill between the renames
            # leaves a result without a report, never beside the report of another run.
            with suppress(FileNotFoundError):
                report.replace(earlier)
            for name in self.companions:
                self._staged(name).replace(self.result.with_name(name))
            try:
                self.staged.replace(self.result)
            except OSError:
                with suppress(FileNotFoundError):
                    earlier.replace(report)
                raise
            new.replace(report)
        except OSError as error:
            raise write_failure(self.result, error) from None
        flush_directory(self.result.parent)


def _reshape(staged: Path, shape: tuple[int, ...], target: Path) -> None:
    try:
        reshape_npy(staged, shape)
    except OSError as error:
        raise write_failure(target, error) from None


@contextmanager
def claim_output(comm: MPI.Intracomm, directory: Path, form: str) -> Iterator[Output]:
    """Create and lock `directory`, and prove that every rank can write there. Collective.

    Leaving removes whatever was not published. It does not communicate.
    """
    result = directory / f"result.{form}"
    with ExitStack() as cleanup:
        staged, warnings = on_root(comm, lambda: _prepare(result, cleanup))
        with SharedFile(comm, staged, result) as probe:
            probe.write(comm.rank, b"\0")
        yield Output(comm, result, form, staged, warnings)


def _prepare(result: Path, cleanup: ExitStack) -> tuple[Path, tuple[str, ...]]:
    """Return the empty file in which to stage `result`, and any warning."""
    directory = result.parent
    warnings: tuple[str, ...] = ()
    try:
        if cleanup.enter_context(locked(directory)):
            for leftover in directory.glob(STAGING_PREFIX + "*"):
                shutil.rmtree(leftover, ignore_errors=True)
        else:
            warning = (
                f"The file system of {directory} has no locks, so a second job is not kept out "
                f"and the {STAGING_PREFIX}* directories of killed runs are not removed."
            )
            warnings = (warning,)
        for target in (result, directory / REPORT_NAME):
            if target.is_dir():
                raise write_failure(target, OSError(errno.EISDIR, "a directory has that name"))
        # A fresh name, so that ranks which outlive a killed job cannot write into this one's files.
        staging = Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=directory)).absolute()
        cleanup.callback(shutil.rmtree, staging, ignore_errors=True)
        # Open MPI takes a semaphore that is named after the file and shared by all on the node.
        # One that a killed job has left would hang the open, or fail it for another user.
        staged = staging / f"{secrets.token_hex(8)}{result.suffix}"
        staged.touch()
    except OSError as error:
        raise write_failure(result, error) from None
    return staged, warnings
