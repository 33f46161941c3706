"""Matrices of any precision, as digits whose products by ordinary SUMMA are exact.

All entries share one exponent, so an operation's error is small relative to the largest entry.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from psimpi.array_types import Array
from psimpi.distributed.algebra import Scalar
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.precise import Exact, Precise

_MOST_DIGITS = 256
_CARRIES = 3  # digits that a sum of 53 bits can spill into, as a digit has 14 bits or more
_GUARD_DIGITS = 3  # the first digit may hold one bit, and a product drops two digits' worth
_ZERO = -(10**5)  # the exponent of the zero matrix; anything smaller is taken for 0


def digit_bits(n: int) -> int:
    """Return the bits of a digit, for which the sums in a product of order n stay below 2⁵³."""
    return min((54 - (_MOST_DIGITS * n).bit_length()) // 2, 20)


def digit_count(n: int, bits: int) -> int:
    """Return how many digits a matrix of order n needs for a precision of `bits`."""
    return min(-(-bits // digit_bits(n)) + _GUARD_DIGITS, _MOST_DIGITS)


@dataclass(frozen=True)
class MultiPrecision(Precise):
    """The square matrix Σ_i digits[i]·β^(exponent − i). Scalars must be real.

    β is 2^`digit_bits`. Each digit is a rank's part of a matrix of integers up to about ±β/2, laid
    out as `layout` is.
    """

    digits: Array
    exponent: int
    layout: DistMatrix

    @classmethod
    def of(cls, matrix: DistMatrix, count: int) -> "MultiPrecision":
        """Return a double matrix, rounded to `count` digits. Collective."""
        bits, rest = digit_bits(matrix.shape[0]), matrix.local.view(float)
        largest = matrix.grid.max(np.abs(rest).max(initial=0.0))
        exponent = math.frexp(largest)[1] // bits if largest else _ZERO
        digits = np.zeros((count, *rest.shape))
        for i in range(count):
            if not rest.any():
                break
            digits[i] = np.rint(np.ldexp(rest, bits * (i - exponent)))
            rest = rest - np.ldexp(digits[i], bits * (exponent - i))
        return cls(digits.view(matrix.dtype), exponent, matrix)

    def promote(self, matrix: DistMatrix) -> "MultiPrecision":
        """Return a double matrix in this precision. Collective."""
        return replace(self.of(matrix, len(self.digits)), layout=self.layout)

    def by_parts(self, exact: Exact) -> "MultiPrecision":
        """Apply the map to each digit. Collective."""
        images = (self.promote(exact(self.layout.like(digit))) for digit in self.digits)
        base = Fraction(2**self._bits)
        return self.combination([(base ** (self.exponent - i), x) for i, x in enumerate(images)])

    @classmethod
    def combination(
        cls, terms: Sequence[tuple[Scalar, "MultiPrecision"]], shift: Scalar = 0
    ) -> "MultiPrecision":
        """Return shift·I + Σ c·X over the pairs (c, X). Collective."""
        first = terms[0][1]
        count, bits = len(first.digits), first._bits
        # The product of x and one digit of c, with the exponent of its first digit.
        products = [
            (digit, x.digits, place + x.exponent)
            for c, x in terms
            for place, digit in _scalar_digits(c, bits, count)
        ]
        diagonal = _scalar_digits(shift, bits, count)
        top = max([p for _, _, p in products] + [p for p, _ in diagonal], default=_ZERO)
        sums = first._room()
        for digit, digits, place in products:
            if (start := top - place) < count:
                sums[_CARRIES + start :] += digit * digits[: count - start]
        rows, cols = first.layout.on_diagonal() if diagonal else ((), ())
        for place, digit in diagonal:
            if top - place < count:
                sums[_CARRIES + top - place, rows, cols] += digit
        return first._carried(sums, top)

    def times(
        self, other: "MultiPrecision", *, onto: "MultiPrecision | None" = None, rough: bool = False
    ) -> "MultiPrecision":
        """Return onto + self·other. Collective."""
        del rough
        like, grid, count = self.layout.like, self.layout.grid, len(self.digits)
        sums = self._room()
        for i, left in enumerate(self.digits):
            targets, rights = sums[_CARRIES + i :], other.digits[: count - i]
            if grid.size == 1:  # one call serves all digits, which matters for a small matrix
                targets += left @ rights
                grid.meter.flops += 2 * rights.size * len(left) * (left.itemsize / 8) ** 2
            else:
                for target, right in zip(targets, rights, strict=True):
                    target[...] = like(left).times(like(right), onto=like(target)).local
        product = self._carried(sums, self.exponent + other.exponent)
        return product if onto is None else onto + product

    def dense(self) -> DistMatrix:
        """Return the matrix rounded to double."""
        return self._rounded

    @cached_property
    def _rounded(self) -> DistMatrix:
        places = self._bits * (min(self.exponent, -_ZERO) - np.arange(len(self.digits)))
        terms = np.ldexp(self.digits.view(float), places[:, None, None].astype(np.intc))
        return self.layout.like(terms[::-1].sum(axis=0).view(self.digits.dtype))

    @property
    def _bits(self) -> int:
        return digit_bits(self.layout.shape[0])

    def _room(self) -> Array:
        """Return zeros for the sums that make a result's digits, and for their carries."""
        return np.zeros((_CARRIES + len(self.digits), *self.digits.shape[1:]), self.digits.dtype)

    def _carried(self, sums: Array, exponent: int) -> "MultiPrecision":
        """Return the matrix with these sums for digits. `exponent` is that of sums[_CARRIES]."""
        parts, base, count = sums.view(float), 2.0**self._bits, len(self.digits)
        for _ in range(_CARRIES):
            carries = np.rint(parts[1:] * (1 / base))
            parts[:-1] += carries
            carries *= base
            parts[1:] -= carries
        mine = next((i for i, part in enumerate(parts) if part.any()), len(parts))
        zeros = -int(self.layout.grid.max(-mine))
        digits = np.zeros_like(self.digits)
        digits[: len(sums) - zeros] = sums[zeros : zeros + count]
        exponent = _ZERO if zeros == len(sums) else max(exponent + _CARRIES - zeros, _ZERO)
        return MultiPrecision(digits, exponent, self.layout)


@lru_cache(maxsize=256)  # a chain asks for the same few at every level
def _scalar_digits(value: Scalar, bits: int, count: int) -> list[tuple[int, int]]:
    """Return the exponent and the value of each digit of a number that is not 0."""
    assert not isinstance(value, complex)
    exact, base, digits = Fraction(value), 2**bits, []
    place = (exact.numerator.bit_length() - exact.denominator.bit_length()) // bits - count
    rest = round(exact / Fraction(base) ** place)
    while rest:
        rest, digit = divmod(rest + base // 2, base)
        if digit != base // 2:
            digits.append((place, digit - base // 2))
        place += 1
    return digits
