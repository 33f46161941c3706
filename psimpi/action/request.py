"""What is asked of an operator: sums of functions of it, each applied to some vectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from psimpi.action.functions import Function, overflow
from psimpi.action.ratios import Ratio
from psimpi.array_types import Array
from psimpi.dense.task import Task

INNER_ENOUGH = 1e-9  # for one of many steps of an iteration, which measures its own error

Outputs = tuple[tuple[Function, ...], ...]  # a row for each output, with a function for each input


def combination(t: float, top: int) -> tuple[Function, ...]:
    """Return the row for Σ tᵏ·φ_k(tA)·b_k, up to k = top."""
    return tuple(Function("phi", k, t, t**k) for k in range(top + 1))


def is_combination(outputs: Outputs) -> bool:
    """Say whether all rows are of that form."""
    return all(
        f.kind == "phi" and f.ell == k and f.weight == f.t**k
        for row in outputs
        for k, f in enumerate(row)
    )


def times_of(outputs: Outputs) -> list[float]:
    """Return the time of each output, which all its functions share."""
    return [row[0].t for row in outputs]


@dataclass(frozen=True)
class Request:
    """Output i is Σ_j outputs[i][j](A)·inputs[j], to the relative error `tol`.

    An input holds this rank's rows of `columns` vectors. Planning needs no inputs, so a dry run
    has none. `task` names the function in the report. A route whose steps cannot be known in
    advance tells `on_overrun` the seconds that they have come to; that may end the route.
    """

    task: Task
    tol: float
    outputs: Outputs
    columns: int = 1
    enough: float = (
        0.0  # an error at which no other route is tried, if rounding keeps it from `tol`
    )
    is_trajectory: bool = False  # then each output's error is relative to the largest output
    inputs: tuple[Array, ...] = field(default=(), compare=False, repr=False)
    on_overrun: Callable[[float], None] | None = field(default=None, compare=False, repr=False)

    @classmethod
    def product(cls, task: Task, times: Sequence[float], tol: float) -> "Request":
        """f(tA)·b for each t. ψ_0(tA) is exp(−tA)."""
        if task.ell == 0:
            sign = -1 if task.function == "psi" else 1
            return cls(task, tol, tuple((Function("phi", 0, sign * t),) for t in times))
        return cls(task, tol, tuple((Function(task.function, task.ell, t),) for t in times))

    @classmethod
    def combination(cls, top: int, times: Sequence[float], tol: float) -> "Request":
        """Σ tᵏ·φ_k(tA)·b_k up to k = top, for each t."""
        try:
            return cls(Task("phi", top), tol, tuple(combination(t, top) for t in times))
        except OverflowError:
            raise overflow() from None

    @property
    def times(self) -> list[float]:
        """The time of each output."""
        return times_of(self.outputs)

    @property
    def has_only_phi(self) -> bool:
        """Whether all functions are φ-functions."""
        return all(f.kind == "phi" for row in self.outputs for f in row)

    @property
    def is_entire(self) -> bool:
        """Whether no function has poles."""
        return all(f.is_entire for row in self.outputs for f in row)

    @property
    def ratios(self) -> list[Ratio]:
        """All functions, row by row, if they are ratios. Those share their time and divisor."""
        return [f for row in self.outputs for f in row if isinstance(f, Ratio)]

    @property
    def has_ratios(self) -> bool:
        """Whether they are."""
        return any(isinstance(row[0], Ratio) for row in self.outputs)

    def only(self, places: Sequence[int]) -> Outputs:
        """Return some of the outputs."""
        return tuple(self.outputs[i] for i in places)

    def on(self, inputs: Sequence[Array]) -> "Request":
        """Return the request with its inputs, each a vector or a vector in each column."""
        columns = tuple(x[:, np.newaxis] if x.ndim == 1 else x for x in inputs)
        return replace(self, inputs=columns, columns=columns[0].shape[1])
