"""What a computation is asked for, what it shows on the way, and what it reports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from psimpi.array_types import Array
from psimpi.distributed.matrix import DistMatrix

Method = Literal["auto", "paper"]
Precision = Literal["auto", "double", "extended"]


@dataclass(frozen=True)
class Task:
    """The function wanted and the way to get it. Values are validated by the caller."""

    function: Literal["psi", "phi"] = "psi"
    ell: int = 2
    method: Method = "auto"
    degree: int = 7
    theta: float = 4.0
    shortcuts: bool = True
    precision: Precision = "auto"


@dataclass(frozen=True)
class Level:
    """One level of the chain: the argument there is A/2^(s − level)."""

    level: int
    kind: str
    exp_norm: float | None = None  # ‖φ_0‖∞, where it was formed
    phi_norm: float | None = None
    psi_norm: float | None = None
    dropped: float = 0.0  # bound on what shortcuts left out of φ_0
    rank: int | None = None  # of φ_0, on low-rank levels
    residuals: tuple[float, ...] = ()  # ‖I − MX‖∞ before each Newton–Schulz step
    updates: tuple[float, ...] = ()  # ‖X_{k+1} − X_k‖∞, the paper's err_2


@dataclass(frozen=True)
class Outcome:
    """How a result was reached and how far to trust it."""

    scaling: int
    products: float
    error_estimate: float
    precision: Literal["double", "extended"]
    levels: tuple[Level, ...]
    warnings: tuple[str, ...]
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
