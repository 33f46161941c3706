"""The record of a computation: it feeds the watcher, and brings a resumed run back to its step."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np

from psimpi.array_types import Array
from psimpi.dense.seed_plan import SeedPlan
from psimpi.distributed.algebra import Algebra
from psimpi.distributed.extended import Extended
from psimpi.distributed.matrix import DistMatrix, M
from psimpi.distributed.multiprecision import MultiPrecision
from psimpi.operators.structure import Structure
from psimpi.tasks import Level, Progress, Snapshot, Watcher

Stage = Literal["paper", "chain", "inversion", "ratios"]

_FRAME = ("order", "exponents")
_SCALARS = (
    "route",
    "stage",
    "rational",
    "shortcuts",
    "extended",
    "tiles",
    "norm",
    "weight",
    "amplification",
    "numerator",
    "earlier_error",
    "traces",
    "earlier_traces",
)


@dataclass
class State:
    """The decisions and measurements of the current pass. None means "not made", or "not used".

    A resumed run keeps them: on another grid, rounding could tip a decision the other way.
    """

    route: str
    frame: Structure | None = None  # the reordering and balancing that the matrices are under
    extended: int | None = None  # 0 in double precision, and positive in a higher one
    shortcuts: bool | None = None
    rational: bool | None = None  # whether the chain is that of the rational start, exp alone
    scaling: int = 0
    plan: SeedPlan | None = None
    norm: float | None = None  # ‖A‖∞, from which the paper's method takes its scaling
    tiles: float | None = None  # the share of φ_0's tiles that are not zero
    weight: float | None = None  # the c of the ratios' last divisor Q + c·P_0
    amplification: float | None = None  # the largest ‖Q‖ of the ratios so far
    numerator: float | None = None  # the largest ‖P_ℓ‖ so far, scaled to the last level
    earlier_error: float | None = None  # of the result in double, if that may stand by itself
    traces: list[float] | None = None  # of exp at each level, where its ones are kept apart
    earlier_traces: list[float] | None = None  # those of the pass before
    stage: Stage | None = None  # which part of a method took the last step
    levels: list[Level] = field(default_factory=list)

    def to_notes(self) -> dict[str, Any]:
        """Return the notes of checkpoint format 1. Their keys must not change."""
        notes = {key: getattr(self, key) for key in _SCALARS if getattr(self, key) is not None}
        if self.frame is not None:
            arrays = {key: getattr(self.frame, key) for key in _FRAME}
            notes["frame"] = {key: None if a is None else a.tolist() for key, a in arrays.items()}
        notes["plan"] = asdict(self.plan) if self.plan else {"scaling": self.scaling}
        return {**notes, "levels": [asdict(level) for level in self.levels]}

    @classmethod
    def from_notes(cls, notes: Mapping[str, Any]) -> "State":
        """Read the notes of checkpoint format 1, in which `route` is optional."""
        route = "rational start" if notes.get("rational") else "chain"
        scalars = {"route": "paper" if notes["stage"] == "paper" else route}
        scalars |= {key: notes[key] for key in _SCALARS if key in notes}
        fields: dict[str, Any] = {**scalars, "scaling": notes["plan"]["scaling"]}
        if "frame" in notes:
            lists = (notes["frame"].get(key) for key in _FRAME)
            order, exponents = (None if a is None else np.array(a, np.int32) for a in lists)
            fields["frame"] = Structure(order=order, exponents=exponents)
        if "degree" in notes["plan"]:
            fields["plan"] = SeedPlan(**notes["plan"])
        return cls(**fields, levels=[_level(level) for level in notes["levels"]])


class Journal:
    """What must outlive a restart: the state, and the matrices of the last step.

    It takes over the matrices of `resume`, so that they are freed as the run moves on. `earlier`
    is the result of the pass before, and `total` the number of levels that progress is counted in.
    """

    def __init__(
        self, route: str, watch: Watcher | None = None, resume: Snapshot | None = None
    ) -> None:
        self._watch = watch
        self._step = resume.step if resume else 0
        self._saved = resume.matrices if resume else {}
        self.state = State.from_notes(resume.notes) if resume else State(route)
        self.earlier = self._saved.pop("earlier", None)
        self.total = 1
        self.warnings: tuple[str, ...] = ()
        self.sensitivity = 0.0  # of the result to rounding A, where a pole makes that large
        self.slow_error = 0.0  # of ψ with huge rates: the relative error of its worst column
        self.column_errors: Array | None = None  # see Outcome

    @property
    def levels(self) -> list[Level]:
        """The levels of the current pass so far."""
        return self.state.levels

    def resumed(self, stage: Stage) -> dict[str, Any]:
        """Hand over the saved matrices, once, if the run stopped in this stage."""
        matrices: dict[str, Any] = {}
        if self.state.stage == stage:
            for name in [name for name in self._saved if not name.endswith("_low")]:
                high, low = self._saved.pop(name), self._saved.pop(f"{name}_low", None)
                matrices[name] = high if low is None else Extended(high, low)
        return matrices

    def mark(self, stage: Stage, label: str, matrices: Mapping[str, Algebra[DistMatrix]]) -> None:
        """Tell the watcher that a step is done, and what is needed to go on. Collective."""
        self._step += 1
        self.state.stage = stage
        if self._watch is None:
            return
        progress = Progress(label, min(len(self.levels), self.total), self.total)
        if any(isinstance(matrix, MultiPrecision) for matrix in matrices.values()):
            self._watch(progress)  # such a pass takes minutes at most, and is not saved
            return
        parts = {} if self.earlier is None else {"earlier": self.earlier}
        for name, matrix in matrices.items():
            parts[name] = matrix.dense()
            if isinstance(matrix, Extended):
                parts[f"{name}_low"] = matrix.low
        self._watch(replace(progress, snapshot=Snapshot(self._step, parts, self.state.to_notes())))

    def begin_pass(self, *, extended: int, shortcuts: bool | None = None) -> None:
        """Start another pass: forget all but the route and the frame."""
        self.state = State(self.state.route, self.state.frame, extended, shortcuts)


def named_phis(phis: Sequence[M]) -> dict[str, M]:
    """Return φ_0..φ_ℓ under their names in a snapshot."""
    return {f"phi{j}": phi for j, phi in enumerate(phis)}


def take_phis(saved: dict[str, M], ell: int) -> list[M]:
    """Remove φ_0..φ_ℓ from a snapshot's matrices, and return them."""
    return [saved.pop(f"phi{j}") for j in range(ell + 1)]


def _level(fields: Mapping[str, Any]) -> Level:
    histories = {name: tuple(fields[name]) for name in ("residuals", "updates")}
    return Level(**{**fields, **histories})
