"""Double-double matrices, multiplied by ordinary SUMMA on slices whose products are exact.

The splitting is that of Ozaki, Ogita, Oishi and Rump. Six products give about 95 bits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from psimpi.array_types import Array
from psimpi.backends.compensated import product_error, two_sum
from psimpi.distributed.algebra import Scalar
from psimpi.distributed.entries import rescaled
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.precise import Exact, Precise


@dataclass(frozen=True)
class Extended(Precise):
    """The square matrix high + low, where low is high's rounding error. Scalars must be real."""

    high: DistMatrix
    low: DistMatrix

    @classmethod
    def of(cls, matrix: DistMatrix) -> "Extended":
        """Return a double matrix as a double-double one."""
        return cls(matrix, matrix.like(np.zeros_like(matrix.local)))

    def promote(self, matrix: DistMatrix) -> "Extended":
        """Return a double matrix in this precision."""
        return self.of(matrix)

    def by_parts(self, exact: Exact) -> "Extended":
        """Apply the map to both parts. Collective."""
        return Extended(exact(self.high), exact(self.low))

    @classmethod
    def combination(
        cls, terms: Sequence[tuple[Scalar, "Extended"]], shift: Scalar = 0
    ) -> "Extended":
        """Return shift·I + Σ c·X over the pairs (c, X)."""
        first = terms[0][1].high
        high, low = np.zeros_like(first.local), np.zeros_like(first.local)
        parts = [(_two_doubles(c), x) for c, x in terms if c]
        for slab in first.slabs():
            total, error = high[slab].view(float), low[slab].view(float)
            for (c, c_low), x in parts:
                value, value_low = x.high.local[slab].view(float), x.low.local[slab].view(float)
                product = c * value
                if abs(math.frexp(c)[0]) != 0.5 or c_low:
                    error += product_error(np.array(c), value, product) + c_low * value
                total[...], carry = two_sum(total, product)
                error += carry + c * value_low
        diagonal = first.on_diagonal()
        c, c_low = _two_doubles(shift)
        high[diagonal], carry = two_sum(high[diagonal], np.array(c))
        low[diagonal] += carry + c_low
        return cls(*map(first.like, two_sum(high, low)))

    def times(
        self, other: "Extended", *, onto: "Extended | None" = None, rough: bool = False
    ) -> "Extended":
        """Return onto + self·other. Collective."""
        del rough
        # With slices of this many bits, a sum of up to 4n products is exact in double precision.
        bits = (51 - self.high.shape[1].bit_length()) // 2
        # Slices are cut relative to a whole row or column, so small entries of a graded matrix
        # would gain no accuracy. So form (A·D)·(D⁻¹·B), with D = diag(2^inner) chosen to balance
        # each column of A against the matching row of B.
        a_sums, b_sums = self.high.abs_sums(0), other.high.abs_sums(1)
        inner = np.frexp(b_sums)[1] - np.frexp(a_sums)[1]
        inner = np.where((a_sums > 0) & (b_sums > 0), inner, 0) // 2
        inner = self.high.grid.decide(lambda: inner)
        a1, a2, a3 = self._rescaled(0 * inner, inner)._slices(1, bits)
        other = other._rescaled(-inner, 0 * inner)
        b1, b2, b3 = other._slices(0, bits)
        tail = a1.times(b3, onto=a2.times(b2 + b3, onto=a3 @ other.high))
        high, low = two_sum((a1 @ b1).local, a1.times(b2, onto=a2 @ b1).local)
        high, carry = two_sum(high, tail.local)
        product = Extended(*map(tail.like, two_sum(high, low + carry)))
        return product if onto is None else onto + product

    def dense(self) -> DistMatrix:
        """Return the matrix rounded to double."""
        return self.high

    def _rescaled(self, rows: Array, cols: Array) -> "Extended":
        return Extended(rescaled(self.high, rows, cols), rescaled(self.low, rows, cols))

    def _slices(self, axis: int, bits: int) -> tuple[DistMatrix, DistMatrix, DistMatrix]:
        """Cut each row (axis 1) or column into two slices of `bits` bits and a remainder."""
        matrix = self.high
        exponents = np.frexp(matrix.abs_sums(axis))[1]
        if axis == 1:
            exponents = exponents[matrix.rows, None]
        else:
            exponents = np.repeat(exponents[matrix.cols], matrix.dtype.itemsize // 8)
        rest = matrix.local.view(float)
        slices = []
        for depth in (bits, 2 * bits):
            slices.append(np.ldexp(np.rint(np.ldexp(rest, depth - exponents)), exponents - depth))
            rest = rest - slices[-1]
        first, second, third = (matrix.like(x.view(matrix.dtype)) for x in (*slices, rest))
        return first, second, third + self.low


def _two_doubles(value: Scalar) -> tuple[float, float]:
    assert not isinstance(value, complex)
    return float(value), float(Fraction(value) - Fraction(float(value)))
