"""What the tangent and the gradient share: each is linear in the functions and in b."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from psimpi.action import routes
from psimpi.action.meter import Meter
from psimpi.action.request import Request
from psimpi.array_types import Array
from psimpi.derivatives.series import Series
from psimpi.derivatives.splitting import Split
from psimpi.operators.operator import Operator
from psimpi.scalar.function import Function
from psimpi.tasks import Task

WHOLE_SHARES = (1e-1, 1e-4)  # of the tolerance, in turn: a result may be far below ‖L‖·‖b‖


class Piece(NamedTuple):
    """Some functions on one vector b. For a gradient, each has its M⁻¹·w in a row of `left`."""

    functions: tuple[Function, ...]
    b: Array
    left: Array

    def only(self, places: Sequence[int]) -> "Piece":
        """Return some of the functions."""
        return Piece(tuple(self.functions[i] for i in places), self.b, self.left[[*places]])


class Estimated(NamedTuple):
    """A result, and its absolute errors in the shape of its `peaks`."""

    value: Array
    error: Array


Solve = Callable[[Piece], Array]


class Derivative(ABC):
    """Results are arrays that can be added and subtracted. All methods are collective."""

    has_bound = False  # whether `of_series` gives one

    def __init__(self, operator: Operator) -> None:
        self.operator, self.layout = operator, operator.layout

    @abstractmethod
    def of_series(self, series: Series, piece: Piece, meter: Meter) -> Estimated:
        """Return the derivative of a series. Its errors are infinite unless A is self-adjoint."""

    @abstractmethod
    def of_split(self, split: Split, piece: Piece, solve: Solve, tol: float) -> Array:
        """Return that of φ from two shorter stretches of time. `tol` is for the actions."""

    @abstractmethod
    def of_inverse(self, piece: Piece, phi: Function, solve: Solve, tol: float) -> Array:
        """Return that of one ψ from that of its φ, by L_ψ = −ψ·L_φ·ψ."""

    @abstractmethod
    def of_whole(self, piece: Piece, task: Task) -> Estimated:
        """Return it for one function, which is the task's at its own time, by whole matrices."""

    @abstractmethod
    def joined(self, count: int, parts: Iterable[tuple[Sequence[int], Estimated]]) -> Estimated:
        """Return it for so many functions, from parts that each belong to those listed."""

    @abstractmethod
    def gathered(self, columns: Iterable[Estimated]) -> Estimated:
        """Return the result for all columns."""

    def only_column(self, value: Array) -> Array:
        """Undo that for one column."""
        return value

    @abstractmethod
    def peaks(self, value: Array) -> Array:
        """Return the largest modulus in each part of a result that is to be accurate by itself."""


def action(operator: Operator, functions: Sequence[Function], x: Array, tol: float) -> Array:
    """Return each function on one vector, in a row for each. The caller measures the error."""
    rows: dict[int, Array] = {}
    for order in dict.fromkeys(f.phi_order for f in functions):  # a request has only one
        places = [j for j, f in enumerate(functions) if f.phi_order == order]
        outputs = tuple((functions[j],) for j in places)
        request = Request(outputs, tol, enough=max(tol, 1e-9), is_checked=False)
        rows.update(
            zip(places, routes.compute(operator, request.on([x])).value[..., 0], strict=True)
        )
    return np.array([rows[j] for j in range(len(functions))])
