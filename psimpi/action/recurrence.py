"""The three-term recurrence for the vectors F_k(A)·b, and their sums with given coefficients."""

from dataclasses import dataclass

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


class Recurrence:
    """F_{k+1} = (A − centre)·F_k/capacity − δ·F_{k−1}, with no inner products. Collective.

    The C kernel takes the steps if it can, and NumPy otherwise.
    """

    def __init__(
        self, operator: Operator, series: Expansion, b: Array, sources: Sources | None = None
    ) -> None:
        self._operator, self._series, self._sources = operator, series, sources
        table = series.polynomials
        self._is_split = table.dtype.kind == "c" != operator.dtype.kind
        # With a complex time, a real matrix keeps real vectors, and each series has two sums.
        self._table = table = np.vstack([table.real, table.imag]) if self._is_split else table
        self.degree = 0
        self._sums = table[:, :1] * b
        packed = operator.packed()
        self._packed = (
            packed if packed and packed.dtype == self._sums.dtype == table.dtype else None
        )
        self._is_summed_in_step = len(table) == 1
        slots = _BLOCK if len(table) > 1 else 2 if self._packed else 3
        self._squares = np.zeros(table.shape[1])
        if self._packed is None:
            self._own = np.zeros((slots, len(b)), self._sums.dtype)
        else:
            self._ring = self._packed.ring(slots)
            self._own = self._ring[:, operator.halo().own]
            self._fields = self._kernel_fields()
        self._own[0] = b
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
        return np.asarray(self._own[self.degree % len(self._own)])

    def advance(self, degree: int) -> None:
        """Go on to this degree, which is a multiple of three."""
        first, slots = self.degree, len(self._own)
        while self.degree < degree:
            last = degree if self._is_summed_in_step else min(self.degree + slots, degree)
            self._steps(self.degree, last)
            if not self._is_summed_in_step:
                new = np.arange(self.degree + 1, last + 1)
                weights = np.zeros((len(self._sums), slots), self._sums.dtype)
                weights[:, new % slots] = self._table[:, new]
                blas.accumulate(self._sums, weights, self._own)
            self.degree = last
        add_up(self._operator.layout.comm, self._squares[first + 1 : degree + 1])

    def _steps(self, first: int, last: int) -> None:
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
        ellipse = self._series.ellipse
        before, current, following = (self._own[j % len(self._own)] for j in (k - 1, k, k + 1))
        centre = ellipse.centre if current.dtype.kind == "c" else ellipse.centre.real
        np.multiply(current, -centre, out=following)
        following += self._operator.multiply(current)
        if self._sources is not None:
            following += self._sources.weights[k] @ self._sources.vectors
        following *= 1 / ellipse.capacity
        following -= _delta(ellipse, k) * before
        self._squares[k + 1] = np.vdot(following, following).real
        if self._is_summed_in_step and k % 3 == 2:
            self._sums[0] += self._table[0, [k + 1, k - 1, k]] @ self._own

    def _kernel_fields(self) -> recurrence.Recurrence:
        ellipse, ring, address = self._series.ellipse, self._ring, kernels.address
        centre = ellipse.centre.real, ellipse.centre.imag
        fields = recurrence.Recurrence(1 / ellipse.capacity, *centre, ellipse.delta)
        fields.ring, fields.slots, fields.stride = address(ring[0]), len(ring), ring.strides[0] // 8
        fields.squares = address(self._squares)
        if self._is_summed_in_step:
            fields.coefficients, fields.sum = address(self._table), address(self._sums)
        if (sources := self._sources) is not None:
            fields.source_count = len(sources.vectors)
            fields.sources, fields.weights = address(sources.vectors), address(sources.weights)
        return fields
