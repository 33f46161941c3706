"""What a computation is asked for, what it shows on the way, and what it reports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, TypeVar, cast

from psimpi.array_types import Array
from psimpi.distributed.matrix import DistMatrix

Value = TypeVar("Value")
Other = TypeVar("Other")
Method = Literal["auto", "paper"]
Precision = Literal["auto", "double", "extended"]


@dataclass(frozen=True)
class Task:
    """The function wanted and the way to get it. Values are validated by the caller.

    `lower` has any lower orders that are wanted too, ascending. `tol` is an error that is enough,
    so it spares a repeat; with `cuts_short`, series and iterations also stop where it allows.
    With `may_gather`, one rank may compute a small matrix alone, and save no checkpoint.
    """

    function: Literal["psi", "phi"] = "psi"
    ell: int = 2
    method: Method = "auto"
    degree: int = 7
    theta: float = 4.0
    shortcuts: bool = True
    precision: Precision = "auto"
    lower: tuple[int, ...] = ()
    tol: float = 0.0
    cuts_short: bool = False
    may_gather: bool = False

    @property
    def orders(self) -> tuple[int, ...]:
        """All that are wanted, ascending."""
        return (*self.lower, self.ell)

    @property
    def inverts(self) -> bool:
        """Whether an inverse is needed. ψ_0(A) is exp(−A), and needs none."""
        return self.function == "psi" and self.ell > 0

    @property
    def spare(self) -> float:
        """The relative error that may be made on purpose."""
        return self.tol if self.cuts_short else 0.0

    def of_order(self, ell: int) -> "Task":
        """Return the task for one order alone."""
        return replace(self, ell=ell, lower=())


@dataclass(frozen=True)
class Level:
    """One level of the squaring chain: the argument there is A/2^(s − level)."""

    level: int
    kind: str
    exp_norm: float | None = None  # ‖φ_0‖∞, where it was formed
    phi_norm: float | None = None
    psi_norm: float | None = None
    dropped: float = 0.0  # bound on what shortcuts left out of φ_0
    terms: float | None = None  # size of those that φ_0's square adds up, where ‖φ_0‖ is above 2
    rank: int | None = None  # of φ_0, on low-rank levels
    residuals: tuple[float, ...] = ()  # ‖I − MX‖∞ before each Newton–Schulz step
    updates: tuple[float, ...] = ()  # ‖X_{k+1} − X_k‖∞, the paper's err_2


@dataclass(frozen=True)
class Outcome:
    """How a result was reached and how far to trust it."""

    scaling: int = 0
    products: float = 0.0
    error_estimate: float = 0.0
    precision: Literal["double", "extended"] = "double"
    levels: tuple[Level, ...] = ()
    warnings: tuple[str, ...] = ()
    # The largest absolute error in each column before it was rounded to double, if two passes have
    # measured that. In a badly scaled result, most are far below what the norm suggests.
    column_errors: Array | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Snapshot:
    """All that is needed to go on from a step, on any grid. `notes` is plain JSON data."""

    step: int
    matrices: dict[str, DistMatrix]
    notes: Mapping[str, Any]


@dataclass(frozen=True)
class Progress:
    """A finished step. The snapshot, if it can be saved, is valid until the watcher returns."""

    label: str
    done: int
    total: int
    snapshot: Snapshot | None = None


# Called on every rank alike. It may raise, on all ranks, to stop the computation.
Watcher = Callable[[Progress], None]


@dataclass(frozen=True)
class Stability:
    """How a problem's answer depends on errors in its data. report.py explains the fields."""

    amplification: float | None = None
    regularization: float | None = None
    noise: float | None = None
    residuals: tuple[tuple[float, float], ...] = ()
    sigma: float | None = None


@dataclass(frozen=True)
class Answer(Generic[Value]):
    """A result, and how it was reached. `grid` and `block` tell how the matrix was spread."""

    value: Value
    outcome: Outcome
    route: str
    grid: tuple[int, int]
    block: int
    solver: str = "dense"
    steps: int = 0
    matvecs: int = 0
    stability: Stability = field(default_factory=Stability)

    def with_error(self, error: float) -> "Answer[Value]":
        """Return the answer with another estimate. Reports are JSON, which has no infinity."""
        return replace(self, outcome=replace(self.outcome, error_estimate=min(error, 1e300)))

    def with_value(self, value: Other) -> "Answer[Other]":
        """Return another result that was reached in the same way."""
        return replace(cast("Answer[Other]", self), value=value)

    def warning(self, *sentences: str) -> "Answer[Value]":
        """Return the answer with more warnings."""
        warnings = self.outcome.warnings + sentences
        return replace(self, outcome=replace(self.outcome, warnings=warnings))
