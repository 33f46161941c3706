"""What all iterative routes share: scaling and splitting the vectors, and adding up the errors."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from psimpi.action.meter import Meter
from psimpi.action.request import Request
from psimpi.array_types import TINY, Array
from psimpi.distributed.rows import RowLayout
from psimpi.errors import StalledError, overflow
from psimpi.operators.operator import Operator

_NEEDS_NO_SCALING = 64  # the largest binary exponent, either way
_NO_DIGIT = 0.1  # a result with a larger relative error may overflow by that error alone
_SAFETY = 3.0  # two runs may agree better than either is right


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

    def checked_by(self, other: "Part", layout: RowLayout, shared: float) -> "Part":
        """Return the part with its rounding measured by a second run that rounds differently.

        That misses what both runs have in common, which is given as a relative error `shared`.
        """
        gaps = _SAFETY * layout.norms(self.values - other.values)
        return replace(self, rounding=gaps + shared * self.norms(layout))

    def relative(self, errors: Array, layout: RowLayout) -> float:
        """Return the largest of some absolute errors, relative to the vectors. Collective."""
        return layout.largest(errors / np.maximum(self.norms(layout), TINY))

    def norms(self, layout: RowLayout) -> Array:
        """Return both norms of each vector. Collective."""
        return layout.norms(self.values) if self.known_norms is None else self.known_norms


Vectors = Sequence[Array]  # one of each input, in the operator's type
# Gives the outputs for each of some columns, to a tolerance. Most routes take one at a time.
Evaluate = Callable[[Sequence[Vectors], float], Iterable[Part]]


def one_at_a_time(evaluate: Callable[[Vectors, float], Part]) -> Evaluate:
    """Return the function that takes the columns in turn, as their outputs are asked for."""
    return lambda columns, tol: (evaluate(vectors, tol) for vectors in columns)


def by_columns(
    operator: Operator, request: Request, evaluate: Evaluate, meter: Meter
) -> tuple[Array, float]:
    """Return the outputs as (outputs, rows, columns), and their largest error. Collective."""
    layout = operator.layout
    columns = [_Column(operator, request, j) for j in range(request.columns)]
    parts = iter(evaluate([x for column in columns for x in column.pieces], request.tol))
    dtype = np.result_type(operator.dtype, *request.inputs, float if request.is_real else complex)
    values, error = np.zeros((request.columns, len(request.outputs), layout.count), dtype), 0.0
    for j, column in enumerate(columns):
        if not column.pieces:
            continue
        part = column.total(parts)
        if len(request.inputs) * len(column.pieces) > 1:
            # The tolerance is relative to the sum, so terms that cancel are computed again.
            excess = part.relative(part.truncation, layout) / request.tol
            if excess > 0.5 and layout.largest(part.truncation - part.rounding, -np.inf) > 0:
                tighter = request.tol / min(8 * excess, 1e16)
                part = column.total(iter(evaluate(column.pieces, tighter)))
        norms = part.norms(layout)
        norms = norms.max(axis=0, keepdims=True) if request.is_trajectory else norms
        if not layout.largest(_shifted(norms[:, 1], column.exponent)) < np.inf:
            if layout.largest(norms) < np.inf and part.relative(part.error, layout) > _NO_DIGIT:
                raise StalledError("rounding leaves no digit of the result certain")
            raise overflow()
        # Below this, the result is subnormal or zero once its scale is put back.
        floor = max(math.ldexp(1, -1022 - column.exponent), TINY)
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
        size = max(layout.largest(np.abs(x)) for x in vectors)
        exponent = math.frexp(size)[1]
        self.exponent = exponent if abs(exponent) > _NEEDS_NO_SCALING else 0
        pieces: list[tuple[complex, list[Array]]] = [(1, vectors)] if size else []
        if operator.dtype.kind != "c" and any(x.dtype.kind == "c" for x in vectors):
            parts = [(1, [x.real for x in vectors]), (1j, [x.imag for x in vectors])]
            pieces = [(c, xs) for c, xs in parts if layout.largest(np.abs(xs))]
        self._factors = [c for c, _ in pieces]
        self.pieces = [
            [_shifted(np.ascontiguousarray(x, operator.dtype), -self.exponent) for x in xs]
            for _, xs in pieces
        ]

    def total(self, parts: Iterator[Part]) -> Part:
        """Take the outputs for this column's pieces, and add them up."""
        first, *others = (next(parts) if c == 1 else next(parts).times(c) for c in self._factors)
        return sum(others, first)


def _shifted(x: Array, exponent: int) -> Array:
    return np.ldexp(np.ascontiguousarray(x).view(float), exponent).view(x.dtype) if exponent else x
