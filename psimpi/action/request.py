"""What is asked of an operator: sums of functions of it, each applied to some vectors."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from psimpi.array_types import Array
from psimpi.errors import overflow
from psimpi.scalar.function import Function
from psimpi.scalar.phi import Phi, function_of
from psimpi.tasks import Task

INNER_ENOUGH = 1e-9  # for one of many steps of an iteration, which measures its own error
Outputs = tuple[tuple[Function, ...], ...]  # a row for each output, with a function for each input


def combination(t: float, highest: int) -> tuple[Function, ...]:
    """Return the row for Σ tᵏ·φ_k(tA)·b_k, up to k = highest."""
    return tuple(Phi(k, t=t, weight=t**k) for k in range(highest + 1))


def is_combination(outputs: Outputs) -> bool:
    """Say whether all rows are of that form."""
    return all(
        f.phi_order == k and f.weight == f.t**k for row in outputs for k, f in enumerate(row)
    )


def times_of(outputs: Outputs) -> list[float]:
    """Return the time of each output, which all its functions share."""
    return [row[0].t for row in outputs]


@dataclass(frozen=True)
class Request:
    """Output i is Σ_j outputs[i][j](A)·inputs[j], to the relative error `tol`.

    An input holds this rank's rows of `columns` vectors. Planning needs no inputs, so a dry run
    has none. `task` names the function in the report.
    """

    outputs: Outputs
    tol: float
    task: Task = field(default_factory=Task, compare=False)
    columns: int = 1
    repeats: int = 1  # how many such requests to expect, among which kept work is shared
    enough: float = 0.0  # an error at which no other route is tried, if `tol` is out of reach
    is_checked: bool = True  # false if the caller measures the error, which saves second runs
    is_trajectory: bool = False  # then each output's error is relative to the largest output
    inputs: tuple[Array, ...] = field(default=(), compare=False, repr=False)

    @classmethod
    def product(cls, task: Task, times: Sequence[float], tol: float) -> "Request":
        """f(tA)·b for each t."""
        return cls(tuple((function_of(task, t),) for t in times), tol, task)

    @classmethod
    def combination(cls, highest: int, times: Sequence[float], tol: float) -> "Request":
        """Σ tᵏ·φ_k(tA)·b_k up to k = highest, for each t."""
        try:
            return cls(tuple(combination(t, highest) for t in times), tol, Task("phi", highest))
        except OverflowError:
            raise overflow() from None

    @property
    def times(self) -> list[float]:
        """The time of each output."""
        return times_of(self.outputs)

    @property
    def functions(self) -> list[Function]:
        """All of them, row by row."""
        return [f for row in self.outputs for f in row]

    @property
    def is_entire(self) -> bool:
        """Whether no function has poles."""
        return all(f.is_entire for f in self.functions)

    def only(self, places: Sequence[int]) -> Outputs:
        """Return some of the outputs."""
        return tuple(self.outputs[i] for i in places)

    def on(self, inputs: Sequence[Array]) -> "Request":
        """Return the request with its inputs, each a vector or a vector in each column."""
        columns = tuple(x[:, np.newaxis] if x.ndim == 1 else x for x in inputs)
        return replace(self, inputs=columns, columns=columns[0].shape[1])
