"""The three-term recurrence for the vectors F_k(A)·b, and their sums with given coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from psimpi.array_types import Array
from psimpi.backends import blas, kernels, recurrence
from psimpi.backends.mpi import add_up
from psimpi.expansion.series import Expansion
from psimpi.operators.operator import Operator
from psimpi.spectrum.shapes import Ellipse

_BLOCK = 18  # vectors that one matrix product adds to many sums; a multiple of three


@dataclass(frozen=True)
class Sources:
    """Vectors b_1, b_2, … that make a series of exp(tz) give exp(tA)·b + Σ tʲ·φ_j(tA)·b_j.

    That is the exponential of A bordered by them and by a nilpotent block. `weights[k]` is the part
    of F_k's vector which belongs to that block.
    """

    vectors: Array
    weights: Array


def source_weights(ellipse: Ellipse, count: int, degree: int, *, real: bool) -> Array:
    """Return the first `count` Taylor coefficients about 0 of each F_k, up to k = degree."""
    centre = ellipse.centre.real if real else ellipse.centre
    step = (np.eye(count, k=-1) - centre * np.eye(count)) / ellipse.capacity
    weights = np.zeros((degree + 1, count), float if real else complex)
    weights[0, 0] = 1
    for k in range(degree):
        weights[k + 1] = step @ weights[k] - _delta(ellipse, k) * weights[k - 1]
    return weights


def _delta(ellipse: Ellipse, k: int) -> float:
    return (0, 2, 1)[min(k, 2)] * ellipse.delta


class Ring:
    """F_{k+1} = (A − centre)·F_k/capacity − δ·F_{k−1}, with no inner products. Collective.

    `own` has this rank's rows of the newest vectors, with F_k in the row k modulo their number.
    `shape` is that number, and the most steps. The C kernel takes the steps if it can, and NumPy
    otherwise. With `multiply`, that stands in for A, and its products are kept in their place.
    """

    def __init__(
        self,
        operator: Operator,
        ellipse: Ellipse,
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        sources: Sources | None = None,
        multiply: Callable[[Array], Array] | None = None,
    ) -> None:
        self._operator, self._ellipse, self._sources = operator, ellipse, sources
        self._multiply, (slots, steps), count = multiply, shape, operator.layout.count
        self._squares, packed = np.zeros(steps + 1), None if multiply else operator.packed()
        self._packed = packed if packed and packed.dtype == dtype else None
        self._products = np.zeros((slots if multiply else 0, count), dtype)
        if self._packed is None:
            self.own = np.zeros((3 if multiply else max(slots, 3), count), dtype)
        else:
            self._ring = self._packed.ring(slots)
            self.own = self._ring[:, operator.halo().own]
            self._fields = self._kernel_fields()

    def factor(self, k: int) -> Array:
        """Return what a change in A meets in step k: F_k, or with `multiply` its product."""
        kept = self._products if self._multiply else self.own
        return np.asarray(kept[k % len(kept)])

    def steps(self, first: int, last: int) -> None:
        """Go from F_first to F_last."""
        if self._packed is None:
            for k in range(first, last):
                self._plain_step(k)
        elif self._operator.layout.comm.size == 1:
            self._packed.steps(self._fields, first, last)
        else:
            fill = self._operator.halo().fill
            for k in range(first, last):
                fill(self._ring[k % len(self._ring)])
                self._packed.steps(self._fields, k, k + 1)

    def _plain_step(self, k: int) -> None:
        ellipse = self._ellipse
        before, current, following = (self.own[j % len(self.own)] for j in (k - 1, k, k + 1))
        centre = ellipse.centre if current.dtype.kind == "c" else ellipse.centre.real
        np.multiply(current, -centre, out=following)
        following += (product := (self._multiply or self._operator.multiply)(current))
        if self._multiply:
            self._products[k % len(self._products)] = product
        if self._sources is not None:
            following += self._sources.weights[k] @ self._sources.vectors
        following *= 1 / ellipse.capacity
        following -= _delta(ellipse, k) * before
        self._squares[k + 1] = np.vdot(following, following).real

    def _kernel_fields(self) -> recurrence.Recurrence:
        ellipse, ring, address = self._ellipse, self._ring, kernels.address
        centre = ellipse.centre.real, ellipse.centre.imag
        fields = recurrence.Recurrence(1 / ellipse.capacity, *centre, ellipse.delta)
        fields.ring, fields.slots, fields.stride = address(ring[0]), len(ring), ring.strides[0] // 8
        fields.squares = address(self._squares)
        if (sources := self._sources) is not None:
            fields.source_count = len(sources.vectors)
            fields.sources, fields.weights = address(sources.vectors), address(sources.weights)
        return fields


class Recurrence(Ring):
    """The vectors from b on, and their sums for each function of a series."""

    def __init__(
        self, operator: Operator, series: Expansion, b: Array, sources: Sources | None = None
    ) -> None:
        table = series.polynomials
        self._is_split = table.dtype.kind == "c" != operator.dtype.kind
        # With a complex time, a real matrix keeps real vectors, and each series has two sums.
        table = np.vstack([table.real, table.imag]) if self._is_split else table
        self._sums, self.degree = table[:, :1] * b, 0
        self._table = table.astype(self._sums.dtype, copy=False)
        self._is_summed_in_step = len(table) == 1
        shape = 2 if self._is_summed_in_step else _BLOCK, table.shape[1] - 1
        super().__init__(operator, series.ellipse, shape, self._sums.dtype, sources)
        if self._packed and self._is_summed_in_step:
            self._fields.coefficients, self._fields.sum = map(
                kernels.address, (self._table, self._sums)
            )
        self.own[0] = b
        self._squares[0] = operator.layout.dot(b, b).real

    @property
    def sums(self) -> Array:
        """A row for each series."""
        half = len(self._sums) // 2
        return np.asarray(
            self._sums[:half] + 1j * self._sums[half:] if self._is_split else self._sums
        )

    @property
    def norms(self) -> Array:
        """‖F_k(A)·b‖₂ for each k so far."""
        return np.sqrt(self._squares[: self.degree + 1])

    @property
    def newest(self) -> Array:
        """The last of the vectors."""
        return np.asarray(self.own[self.degree % len(self.own)])

    def advance(self, degree: int) -> None:
        """Go on to this degree, which is a multiple of three."""
        first, slots = self.degree, len(self.own)
        while self.degree < degree:
            last = degree if self._is_summed_in_step else min(self.degree + slots, degree)
            self.steps(self.degree, last)
            if not self._is_summed_in_step:
                new = np.arange(self.degree + 1, last + 1)
                weights = np.zeros((len(self._sums), slots), self._sums.dtype)
                weights[:, new % slots] = self._table[:, new]
                blas.accumulate(self._sums, weights, self.own)
            self.degree = last
        add_up(self._operator.layout.comm, self._squares[first + 1 : degree + 1])

    def _plain_step(self, k: int) -> None:
        super()._plain_step(k)
        if self._is_summed_in_step and k % 3 == 2:
            self._sums[0] += self._table[0, [k + 1, k - 1, k]] @ self.own
