"""The checkpoint directory, which holds no checkpoint or a complete one at every moment.

Each checkpoint's parts go into a new subdirectory. Renaming the manifest, which names that
subdirectory, is the one step that replaces the checkpoint before.

A run can outlive its lock, as on a node that was cut off. So it moves manifests in and out through
a subdirectory of its own, which the next holder of the lock takes away. From then on those renames
fail, and the earlier run can neither replace nor remove the checkpoint.
"""

import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psimpi.backends.mpi import together
from psimpi.distributed.grid import Grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import InputError
from psimpi.io.checkpoint_manifest import MANIFEST_NAME, Manifest, Stored, read_manifest
from psimpi.io.checkpoint_parts import PART_PREFIX, read_matrices, write_part
from psimpi.io.flushing import flush_directory, flushed
from psimpi.io.locking import locked

# Not the output directory's lock, so that one directory can serve as both.
_LOCK_NAME = ".psimpi-checkpoint-lock"
_PARTS = re.compile(r"checkpoint-[0-9a-f]{16}\.parts")
_RUN = re.compile(r"\.psimpi-run-[0-9a-f]{16}")
_OWN_FILE = re.compile(rf"{PART_PREFIX}\d+|{re.escape(MANIFEST_NAME)}")


class State(NamedTuple):
    """A step of a computation. `notes` is plain JSON data; only rank 0's copy is saved."""

    step: int
    matrices: dict[str, DistMatrix]
    notes: Mapping[str, Any]


class Checkpoints:
    """A locked checkpoint directory. `claim_checkpoints` makes one.

    A `fingerprint` maps names that the user knows to the JSON values that identify a problem.
    """

    def __init__(self, grid: Grid, directory: Path) -> None:
        self.directory = directory
        self.warnings: tuple[str, ...] = ()
        self._grid = grid
        self._manifest: Manifest | None = None
        self._run = directory / grid.decide(lambda: f".psimpi-run-{secrets.token_hex(8)}")
        self._claimed = False

    def require_match(self, fingerprint: Mapping[str, Any]) -> None:
        """Refuse a checkpoint that differs in any of these names."""
        if self._manifest is None:
            return
        for name, here in fingerprint.items():
            there = self._manifest.fingerprint.get(name)
            if there != here and (name, there) != ("tol", None):  # all digits serve any tol
                raise InputError(
                    f"the checkpoint in {self.directory} belongs to another problem: {name} is "
                    f"{there} there, but {here} here; choose another checkpoint.directory, or "
                    f"remove {self.directory / MANIFEST_NAME} to start afresh"
                )

    def load(self, fingerprint: Mapping[str, Any], block: int) -> State | None:
        """Return the saved state in tiles of `block`, or None if there is none. Collective."""
        if self._manifest is None:
            return None
        self.require_match(fingerprint)
        matrices = read_matrices(self.directory, self._manifest, self._grid, block)
        return State(self._manifest.step, matrices, self._manifest.notes)

    def save(self, fingerprint: Mapping[str, Any], state: State) -> None:
        """Replace the checkpoint, or raise InputError and leave it as it was. Collective."""
        grid, earlier = self._grid, self._manifest
        with self._new_parts() as parts:
            with together(grid.comm), self._writing():
                mine = write_part(parts, grid.rank, [m.local for m in state.matrices.values()])
            checksums = zip(*grid.comm.allgather(mine), strict=True)
            stored = tuple(
                Stored(name, *m.shape, m.dtype.kind == "c", m.block, sums)
                for (name, m), sums in zip(state.matrices.items(), checksums, strict=True)
            )
            manifest = Manifest(
                fingerprint, state.step, parts.name, grid.shape, stored, state.notes
            )
            grid.decide(lambda: self._commit(manifest))
        self._manifest = manifest
        if earlier is not None:
            grid.decide(lambda: _discard(self.directory, earlier.parts))

    def remove(self) -> None:
        """Delete the checkpoint, once its result is safe. Collective."""
        manifest, self._manifest = self._manifest, None

        def delete() -> None:
            # The run has succeeded, and a checkpoint that stays does no harm.
            with suppress(OSError):
                if manifest is not None:
                    (self.directory / MANIFEST_NAME).replace(self._run / MANIFEST_NAME)
                    flush_directory(self.directory)
                    _discard(self.directory, manifest.parts)

        self._grid.decide(delete)

    def claim(self, cleanup: ExitStack) -> None:
        """Lock the directory until `cleanup` closes, and try writing from all ranks. Collective."""
        grid = self._grid
        self._manifest, self.warnings = grid.decide(lambda: self._prepare(cleanup))
        with self._new_parts() as parts, together(grid.comm), self._writing():
            write_part(parts, grid.rank, [np.zeros((1, 1))])
        grid.decide(lambda: _discard(self.directory, parts.name))
        self._claimed = True

    def _prepare(self, cleanup: ExitStack) -> tuple[Manifest | None, tuple[str, ...]]:
        with self._writing():
            held = cleanup.enter_context(locked(self.directory, _LOCK_NAME))
            if held:
                _shut_out_earlier_runs(self.directory)
            self._run.mkdir()
            cleanup.callback(_discard, self.directory, self._run.name)
            names = [path.name for path in self.directory.iterdir() if path != self._run]
        manifest = read_manifest(self.directory)
        if not held:
            warning = (
                f"The file system of {self.directory} has no locks, so a second job is not kept "
                "out and the unfinished checkpoints of killed runs are not removed."
            )
            return manifest, (warning,)
        for name in names:
            if manifest is None or name != manifest.parts:
                _discard(self.directory, name)
        return manifest, ()

    @contextmanager
    def _new_parts(self) -> Iterator[Path]:
        """Make a subdirectory for parts, and remove it after an InputError. Collective."""

        def make() -> Path:
            # A fresh name, so that ranks which outlive a killed job cannot write into it.
            parts = _fresh_parts(self.directory)
            with self._writing():
                parts.mkdir()
            return parts

        parts = self._grid.decide(make)
        try:
            yield parts
        except InputError:
            self._grid.decide(lambda: _discard(self.directory, parts.name))
            raise

    def _commit(self, manifest: Manifest) -> None:
        staged = self._run / MANIFEST_NAME
        with self._writing():
            with flushed(staged, "wb") as file:
                file.write(manifest.encoded())
            # After a power cut, the new manifest must not exist without the files it names.
            flush_directory(self.directory / manifest.parts)
            flush_directory(self.directory)
            staged.replace(self.directory / MANIFEST_NAME)
        flush_directory(self.directory)

    def _is_taken_over(self) -> bool:
        try:
            return self._claimed and self.directory.is_dir() and not self._run.is_dir()
        except OSError:
            return False

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if self._is_taken_over():
                raise InputError(
                    f"another psimpi job has taken over {self.directory}, or its files were "
                    "removed, so this run stops; give each job its own checkpoint.directory"
                ) from None
            kept = f" (the one of step {self._manifest.step} is kept)" if self._manifest else ""
            raise InputError(
                f"cannot write a checkpoint in {self.directory} from rank {self._grid.rank}: "
                f"{error.strerror or error}{kept}; check that checkpoint.directory is writable, "
                "has room for two checkpoints, and is shared by all nodes"
            ) from None


@contextmanager
def claim_checkpoints(grid: Grid, directory: Path) -> Iterator[Checkpoints]:
    """Create and lock `directory`, and prove that every rank can write there. Collective.

    A manifest that is damaged, or of another format, is refused here. Leaving does not communicate.
    """
    checkpoints = Checkpoints(grid, directory)
    with ExitStack() as cleanup:
        checkpoints.claim(cleanup)
        yield checkpoints


def _fresh_parts(directory: Path) -> Path:
    return directory / f"checkpoint-{secrets.token_hex(8)}.parts"


def _shut_out_earlier_runs(directory: Path) -> None:
    """Turn their subdirectories into unused parts. Unlike a removal, that takes one step."""
    for path in list(directory.iterdir()):
        if _RUN.fullmatch(path.name):
            with suppress(FileNotFoundError):  # that run has just ended
                path.rename(_fresh_parts(directory))


def _discard(directory: Path, name: str) -> None:
    """Remove `name` if it is a run's or parts' subdirectory, but keep files that are not ours."""
    parts = directory / name
    if not (_PARTS.fullmatch(name) or _RUN.fullmatch(name)) or parts.is_symlink():
        return
    with suppress(OSError):  # the next run tries again
        for path in list(parts.iterdir()):
            if _OWN_FILE.fullmatch(path.name):
                path.unlink()
        parts.rmdir()
