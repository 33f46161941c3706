"""The output directory: claimed before a run, and changed only by a run that succeeds.

Files are written into a hidden staging directory inside it, flushed, and then renamed.
"""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from psimpi.dist.agree import on_root
from psimpi.dist.matrix import DistMatrix
from psimpi.io.locking import locked
from psimpi.io.result_formats import Shape, flatten_npy
from psimpi.io.shared_file import SharedFile
from psimpi.io.writing import start_file, write_failure, write_matrix

REPORT_NAME = "report.json"
STAGING_PREFIX = ".psimpi-partial-"


@dataclass(frozen=True)
class Output:
    """A claimed output directory. `claim_output` makes one."""

    comm: MPI.Intracomm
    result: Path
    form: str
    staging: Path
    warnings: tuple[str, ...]

    def require_space(self, shape: Shape, is_complex: bool) -> None:
        """Refuse now a result that the disk could not take later. Collective."""
        staged = self.staging / self.result.name
        on_root(self.comm, lambda: start_file(staged, self.form, shape, is_complex, self.result))

    def stage(self, matrix: DistMatrix, *, flat: bool = False) -> None:
        """Write the result where nobody sees it yet. Collective.

        With `flat`, a single column gets one dimension, in the one format that can say so.
        """
        staged = self.staging / self.result.name
        write_matrix(matrix, staged, self.form, self.result)
        if flat and self.form == "npy":
            on_root(self.comm, lambda: self._flatten(staged))

    def _flatten(self, staged: Path) -> None:
        try:
            flatten_npy(staged)
        except OSError as error:
            raise write_failure(self.result, error) from None

    def publish(self, report: str) -> None:
        """Put the staged result and the text of its report in place. Collective."""
        on_root(self.comm, lambda: self._publish(report))

    def _publish(self, text: str) -> None:
        report = self.result.with_name(REPORT_NAME)
        staged, earlier = self.staging / REPORT_NAME, self.staging / "earlier.json"
        try:
            with staged.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            # Two files cannot be renamed at once. In this order, a kill between the renames
            # leaves a result without a report, never beside the report of another run.
            with suppress(FileNotFoundError):
                report.replace(earlier)
            try:
                (self.staging / self.result.name).replace(self.result)
            except OSError:
                with suppress(FileNotFoundError):
                    earlier.replace(report)
                raise
            staged.replace(report)
        except OSError as error:
            raise write_failure(self.result, error) from None
        flush_names(self.result.parent)


@contextmanager
def claim_output(comm: MPI.Intracomm, directory: Path, form: str) -> Iterator[Output]:
    """Create and lock `directory`, and prove that every rank can write there. Collective.

    Leaving removes whatever was not published. It does not communicate.
    """
    result = directory / f"result.{form}"
    with ExitStack() as cleanup:
        staging, warnings = on_root(comm, lambda: _prepare(result, cleanup))
        with SharedFile(comm, staging / result.name, result) as probe:
            probe.write(comm.rank, b"\0")
        yield Output(comm, result, form, staging, warnings)


def _prepare(result: Path, cleanup: ExitStack) -> tuple[Path, tuple[str, ...]]:
    directory = result.parent
    warnings: tuple[str, ...] = ()
    try:
        with suppress(FileExistsError):  # a file in its place is better named by the next step
            directory.mkdir(parents=True)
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
        (staging / result.name).touch()
    except OSError as error:
        raise write_failure(result, error) from None
    return staging, warnings


def flush_names(directory: Path) -> None:
    """Bring the names in `directory` to the disk, where that can be done."""
    # Not every file system can sync a directory.
    with suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
