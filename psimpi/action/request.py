"""What is asked of an operator: sums of functions of it, each applied to some vectors."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from psimpi.action.array_products import Terms
from psimpi.array_types import Array
from psimpi.errors import overflow
from psimpi.scalar.function import Function
from psimpi.scalar.phi import Phi, function_of
from psimpi.spectrum.shapes import rays
from psimpi.tasks import Task

INNER_ENOUGH = 1e-9  # for one of many steps of an iteration, which measures its own error
Outputs = tuple[tuple[Function, ...], ...]  # a row for each output, with a function for each input


def combination(t: complex, highest: int) -> tuple[Function, ...]:
    """Return the row for Σ tᵏ·φ_k(tA)·b_k, up to k = highest."""
    return tuple(Phi(k, t=t, weight=t**k) for k in range(highest + 1))


def is_combination(outputs: Outputs) -> bool:
    """Say whether all rows are of that form."""
    return all(
        f.phi_order == k and f.weight == f.t**k for row in outputs for k, f in enumerate(row)
    )


def terms_of(outputs: Outputs) -> Terms | None:
    """Return the outputs as the C chain takes them, if all are alike and made of φ or of ψ."""
    recipes = [f.recipe for f in outputs[0]]
    if any([f.recipe for f in row] != recipes for row in outputs[1:]) or not all(recipes):
        return None
    numerators, denominators = zip(*recipes, strict=True)
    inverts = denominators[0] is not None
    orders, others = (denominators, numerators) if inverts else (numerators, denominators)
    if {*others} != {None} or {*map(type, orders)} != {int} or [*orders] != sorted({*orders}):
        return None
    weights = tuple(tuple(f.weight for f in row) for row in outputs)
    is_plain = all(weight == 1 for row in weights for weight in row)
    return Terms(orders, inverts, tuple(times_of(outputs)), () if is_plain else weights)


def times_of(outputs: Outputs) -> list[complex]:
    """Return the time of each output, which all its functions share."""
    return [row[0].t for row in outputs]


@dataclass(frozen=True)
class Request:
    """Output i is Σ_j outputs[i][j](A)·inputs[j], to the relative error `tol`.

    The functions on one input are of one kind and order. An input holds this rank's rows of
    `columns` vectors. Planning needs no inputs, so a dry run has none.
    `task` names the function in the report.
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
    def product(cls, task: Task, times: Sequence[complex], tol: float) -> "Request":
        """f(tA)·b for each t."""
        return cls(tuple((function_of(task, t),) for t in times), tol, task)

    @classmethod
    def combination(cls, highest: int, times: Sequence[complex], tol: float) -> "Request":
        """Σ tᵏ·φ_k(tA)·b_k up to k = highest, for each t."""
        try:
            return cls(tuple(combination(t, highest) for t in times), tol, Task("phi", highest))
        except OverflowError:
            raise overflow() from None

    @cached_property
    def times(self) -> list[complex]:
        """The time of each output."""
        return times_of(self.outputs)

    @cached_property
    def rays(self) -> list[tuple[complex, list[int]]]:
        """The outputs in each direction of time, with the longest time there."""
        return rays(self.times)

    @cached_property
    def functions(self) -> list[Function]:
        """All of them, row by row."""
        return [f for row in self.outputs for f in row]

    @property
    def is_real(self) -> bool:
        """Whether a real matrix and real inputs give real outputs."""
        return all(f.is_real for f in self.functions)

    @cached_property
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
