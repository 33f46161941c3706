"""What all iterative routes share: scaling and splitting the vectors, and adding up the errors."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from psimpi.action.functions import overflow
from psimpi.action.request import Request
from psimpi.array_types import Array
from psimpi.dense.task import Progress, Watcher
from psimpi.distributed.rows import RowLayout
from psimpi.errors import StalledError
from psimpi.operators.operator import Operator

TINY = 1e-300  # a result that underflows is as right as a double can be
_NEEDS_NO_SCALING = 64  # the largest binary exponent, either way
_NO_DIGIT = 0.1  # a result with a larger relative error may overflow by that error alone
_SAFETY = 3.0  # two runs may agree better than either is right
_SECONDS_BETWEEN_NEWS = 0.1


@dataclass(frozen=True)
class Part:
    """A vector for each output, with absolute errors as pairs for the 2-norm and the ∞-norm."""

    values: Array
    truncation: Array
    rounding: Array
    known_norms: Array | None = None  # of the vectors, if whoever made them has measured them

    @classmethod
    def exact(cls, values: Array) -> "Part":
        """Return vectors without error."""
        return cls(values, np.zeros((len(values), 2)), np.zeros((len(values), 2)))

    @classmethod
    def gathered(cls, pieces: Sequence[tuple[Sequence[int], "Part"]]) -> "Part":
        """Return all outputs in their order, from parts that each hold the outputs listed."""
        order = np.argsort(np.concatenate([places for places, _ in pieces]))
        if len(pieces) == 1 and (np.diff(order) > 0).all():
            return pieces[0][1]
        fields = zip(*((p.values, p.truncation, p.rounding) for _, p in pieces), strict=True)
        return cls(*(np.concatenate(field)[order] for field in fields))

    @property
    def error(self) -> Array:
        """Both errors together."""
        return np.asarray(self.truncation + self.rounding)

    def __add__(self, other: "Part") -> "Part":
        errors = self.truncation + other.truncation, self.rounding + other.rounding
        return Part(self.values + other.values, *errors)

    def rows(self, which: slice) -> "Part":
        """Return some of the outputs."""
        return Part(self.values[which], self.truncation[which], self.rounding[which])

    def times(self, factors: Array | complex) -> "Part":
        """Return the outputs times a number, or each times its own."""
        column = np.reshape(factors, (-1, 1))
        return Part(
            self.values * column, self.truncation * abs(column), self.rounding * abs(column)
        )

    def checked_by(self, other: "Part", layout: RowLayout) -> "Part":
        """Return the part with its rounding measured by a second run that rounds differently."""
        return replace(self, rounding=_SAFETY * layout.norms(self.values - other.values))

    def relative(self, errors: Array, layout: RowLayout) -> float:
        """Return the largest of some absolute errors, relative to the vectors. Collective."""
        return layout.largest(errors / np.maximum(self.norms(layout), TINY))

    def norms(self, layout: RowLayout) -> Array:
        """Return both norms of each vector. Collective."""
        return layout.norms(self.values) if self.known_norms is None else self.known_norms


class Meter:
    """Counts the products or solves of a route, and tells a watcher now and then."""

    def __init__(self, label: str, watch: Watcher | None, columns: int) -> None:
        self._label, self._watch, self._columns_left = label, watch, columns
        self._told_at = 0.0
        self._done = self._steps = 0
        self.most_steps = 0  # on one column
        self._stages = self.most_stages = 0  # Krylov steps, or stretches of a series
        self.later_steps = 0  # known to come after those of the current series
        self.solver: str | None = None

    @property
    def columns_left(self) -> int:
        """How many columns are not done, with the current one."""
        return self._columns_left

    def count(self, steps: int, to_come: int) -> None:
        """Add steps on the current column. The watcher only displays, so ranks may differ."""
        self._done, self._steps = self._done + steps, self._steps + steps
        self._stages += 1
        self.most_steps = max(self.most_steps, self._steps)
        self.most_stages = max(self.most_stages, self._stages)
        if self._watch is not None and time.monotonic() - self._told_at > _SECONDS_BETWEEN_NEWS:
            self._told_at, to_come = time.monotonic(), to_come + self.later_steps
            others = max(self._columns_left - 1, 0) * (self._steps + to_come)
            self._watch(Progress(self._label, self._done, self._done + to_come + others))

    def next_column(self) -> None:
        """Note that a column is done."""
        self._steps, self._stages, self._columns_left = 0, 0, self._columns_left - 1


# One vector from each input, and a tolerance, give the outputs. Vectors have the operator's type.
Evaluate = Callable[[Sequence[Array], float], Part]
# It is told all the vectors that will come, for a route that does some work on them together.
Prepare = Callable[[Sequence[Sequence[Array]]], Evaluate]


def by_columns(
    operator: Operator, request: Request, prepare: Prepare, meter: Meter
) -> tuple[Array, float]:
    """Return the outputs as (outputs, rows, columns), and their largest error. Collective."""
    layout = operator.layout
    columns = [_Column(operator, request, j) for j in range(request.columns)]
    evaluate = prepare([vectors for column in columns for _, vectors in column.pieces])
    dtype = np.result_type(operator.dtype, *request.inputs)
    values, error = np.zeros((request.columns, len(request.outputs), layout.count), dtype), 0.0
    for j, column in enumerate(columns):
        if not column.pieces:
            continue
        part = column.total(evaluate, request.tol)
        if len(request.inputs) * len(column.pieces) > 1:
            # The tolerance is relative to the sum, so terms that cancel are computed again.
            excess = part.relative(part.truncation, layout) / request.tol
            if excess > 0.5 and layout.largest(part.truncation - part.rounding, -np.inf) > 0:
                part = column.total(evaluate, request.tol / min(8 * excess, 1e16))
        norms = part.norms(layout)
        norms = norms.max(axis=0, keepdims=True) if request.is_trajectory else norms
        if not layout.largest(np.ldexp(norms[:, 1], column.exponent)) < np.inf:
            if layout.largest(norms) < np.inf and part.relative(part.error, layout) > _NO_DIGIT:
                raise StalledError("rounding leaves no digit of the result certain")
            raise overflow()
        # Below this, the result is subnormal or zero once its scale is put back.
        floor = max(float(np.ldexp(2.0**-1022, -column.exponent)), TINY)
        error = max(error, layout.largest(part.error / np.maximum(norms, floor)))
        if request.columns == 1 and part.values.dtype == dtype:
            values = _shifted(part.values, column.exponent)[np.newaxis]
        else:
            values[j] = _shifted(part.values, column.exponent)
        meter.next_column()
    return values.transpose(1, 2, 0), min(error, 1e300)


class _Column:
    """Column j of all inputs, brought near 1 by a power of two, and real for a real operator."""

    def __init__(self, operator: Operator, request: Request, j: int) -> None:
        layout, vectors = operator.layout, [x[:, j] for x in request.inputs]
        size = layout.largest(np.array([np.abs(x).max(initial=0) for x in vectors]))
        exponent = int(np.frexp(size)[1])
        self.exponent = exponent if abs(exponent) > _NEEDS_NO_SCALING else 0
        pieces: list[tuple[complex, list[Array]]] = [(1, vectors)] if size else []
        if operator.dtype.kind != "c" and any(x.dtype.kind == "c" for x in vectors):
            parts = [(1, [x.real for x in vectors]), (1j, [x.imag for x in vectors])]
            pieces = [(c, xs) for c, xs in parts if layout.largest(np.abs(xs))]
        self.pieces = [
            (c, [_shifted(np.ascontiguousarray(x, operator.dtype), -self.exponent) for x in xs])
            for c, xs in pieces
        ]

    def total(self, evaluate: Evaluate, tol: float) -> Part:
        parts = [(c, evaluate(vectors, tol)) for c, vectors in self.pieces]
        first, *others = (part if c == 1 else part.times(c) for c, part in parts)
        return sum(others, first)


def _shifted(x: Array, exponent: int) -> Array:
    return np.ldexp(np.ascontiguousarray(x).view(float), exponent).view(x.dtype) if exponent else x
