"""The record of a computation: it feeds the watcher, and brings a resumed run back to its step."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, TypeVar, cast

from psimpi.dense.task import Level, Progress, Snapshot, Watcher
from psimpi.distributed.algebra import Algebra
from psimpi.distributed.extended import Extended
from psimpi.distributed.matrix import DistMatrix

T = TypeVar("T")


class Journal:
    """What must outlive a restart: decisions, the levels so far, and the matrices of a step.

    It takes over the matrices of `resume`, so that they are freed as the run moves on.
    """

    def __init__(self, watch: Watcher | None = None, resume: Snapshot | None = None) -> None:
        self._watch = watch
        self._step = resume.step if resume else 0
        self._saved = resume.matrices if resume else {}
        self.notes: dict[str, Any] = dict(resume.notes) if resume else {}
        self._stage: str | None = self.notes.pop("stage", None)
        self.levels = [_level(fields) for fields in self.notes.pop("levels", [])]
        self.earlier: DistMatrix | None = self._saved.pop("earlier", None)
        self.total = 1

    def recall(self, name: str, decide: Callable[[], T]) -> T:
        """Return the decision made before a restart, or make it now. It must be JSON data."""
        if name not in self.notes:
            self.notes[name] = decide()
        return cast(T, self.notes[name])

    def resumed(self, stage: str) -> dict[str, Any] | None:
        """Hand over the saved matrices, if the run stopped in this stage."""
        if self._stage != stage:
            return None
        self._stage = None
        matrices: dict[str, Any] = {}
        for name in [name for name in self._saved if not name.endswith("_low")]:
            high, low = self._saved.pop(name), self._saved.pop(f"{name}_low", None)
            matrices[name] = high if low is None else Extended(high, low)
        return matrices

    def mark(self, stage: str, label: str, matrices: Mapping[str, Algebra]) -> None:
        """Tell the watcher that a step is done, and what is needed to go on. Collective."""
        self._step += 1
        if self._watch is None:
            return
        parts = {} if self.earlier is None else {"earlier": self.earlier}
        for name, matrix in matrices.items():
            parts[name] = matrix.dense()
            if isinstance(matrix, Extended):
                parts[f"{name}_low"] = matrix.low
        notes = {**self.notes, "stage": stage, "levels": [asdict(level) for level in self.levels]}
        done = min(len(self.levels), self.total)
        self._watch(Progress(label, done, self.total, Snapshot(self._step, parts, notes)))

    def begin_again(self, **notes: Any) -> None:
        """Forget the chain so far and its decisions, all but the frame, for another pass."""
        self.levels = []
        self.notes = {"frame": self.notes["frame"], **notes}


def _level(fields: Mapping[str, Any]) -> Level:
    histories = {name: tuple(fields[name]) for name in ("residuals", "updates")}
    return Level(**{**fields, **histories})


def saved_route(snapshot: Snapshot) -> str:
    """Return the name of the route that wrote a snapshot."""
    return "paper" if snapshot.notes["stage"] == "paper" else "chain"
