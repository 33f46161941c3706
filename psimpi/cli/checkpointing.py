"""When a run saves its state, when it stops for a signal, and where it goes on from."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from psimpi.cli import signals
from psimpi.cli.config import Checkpoint
from psimpi.distributed.grid import Grid
from psimpi.errors import Stopped
from psimpi.io.checkpoint import Checkpoints, State, claim_checkpoints
from psimpi.io.checkpoint_fingerprint import entries_hash
from psimpi.operators.operator import Operator
from psimpi.tasks import Progress, Snapshot, Task


class Checkpointer:
    """Looks after a run's checkpoints. This base serves a run without any, and does nothing."""

    warnings: tuple[str, ...] = ()

    def resume(self, operator: Operator) -> Snapshot | None:
        """Return the step to go on from, if one is saved for this matrix. Collective."""

    def watch(self, progress: Progress) -> None:
        """Save the step if that is due, and raise Stopped after a signal. Collective."""

    def finish(self) -> None:
        """Remove the checkpoint, now that the result is published. Collective."""


class _Saver(Checkpointer):
    def __init__(self, grid: Grid, checkpoints: Checkpoints, task: Task, every: float) -> None:
        self.warnings = checkpoints.warnings
        self._grid, self._checkpoints, self._every = grid, checkpoints, every
        self._fingerprint = _settings(task)
        self._saved_at = time.monotonic()
        checkpoints.require_match(self._fingerprint)  # before a large matrix is read in vain

    def resume(self, operator: Operator) -> Snapshot | None:
        self._stop_if_signalled("before the first step, with nothing new to save")
        a = operator.dense()
        self._fingerprint |= {
            "the order of the matrix": a.shape[0],
            "the type of the matrix": a.dtype.name,
            "the hash of the scaled matrix": entries_hash(a),
        }
        state = self._checkpoints.load(self._fingerprint, a.block)
        self._saved_at = time.monotonic()
        return None if state is None else Snapshot(*state)

    def watch(self, progress: Progress) -> None:
        # Clocks differ, and a signal may reach some ranks only: one rank's wish is enough.
        due = time.monotonic() - self._saved_at >= self._every
        if not self._grid.max(due or signals.caught()):
            signals.claim()
            return
        if (snapshot := progress.snapshot) is None:
            self._stop_if_signalled("in a pass that is not saved, so the last checkpoint stays")
            return
        state = State(snapshot.step, snapshot.matrices, snapshot.notes)
        self._checkpoints.save(self._fingerprint, state)
        self._saved_at = time.monotonic()
        self._stop_if_signalled(f"with step {state.step} saved in {self._checkpoints.directory}")

    def finish(self) -> None:
        self._checkpoints.remove()

    def _stop_if_signalled(self, when: str) -> None:
        """Raise Stopped if any rank has had a signal. Collective."""
        signals.claim()  # PETSc may have started since the last time
        if number := int(self._grid.max(signals.caught())):
            name = signal.Signals(number).name
            raise Stopped(f"stopped by {name} {when}; the same command resumes")


@contextmanager
def keep_checkpoints(grid: Grid, settings: Checkpoint | None, task: Task) -> Iterator[Checkpointer]:
    """Give the checkpointer that `settings` ask for, and settle what the signals do. Collective."""
    if settings is None:
        signals.release()
        yield Checkpointer()
        return
    signals.claim()
    with claim_checkpoints(grid, Path(settings.directory)) as checkpoints:
        yield _Saver(grid, checkpoints, task, settings.every)


def _settings(task: Task) -> dict[str, Any]:
    """Return the keys of the config that bear on the result, the matrix's aside."""
    shared = {"function": task.function, "ell": task.ell, "method": task.method}
    if task.method == "paper":
        own: dict[str, Any] = {"pade.degree": task.degree, "pade.theta": task.theta}
    else:
        own = {"precision": task.precision, "tol": task.tol or None}
    return {**shared, **own, "shortcuts": "true" if task.shortcuts else "false"}
