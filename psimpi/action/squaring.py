"""Scaling and squaring on vectors: the squares of exp serve many times, or many pieces of a kernel.

A transform is made of the integrals of Legendre polynomials. With m_j(B) = ∫ P_j(s)·exp(sB) ds,
each half of [0, 1] has its own Legendre series of P_j, so

    m_j(2B) = (Σ_i left[j, i]·m_i(B) + exp(B)·Σ_i right[j, i]·m_i(B))/2.

The kernel's integral over a cell (see cells.py) is a sum of those m_j if one piece covers the cell,
and else that over its left half, plus exp(B) times that over its right half.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from psimpi.action.cells import Level, cut
from psimpi.array_types import Array
from psimpi.errors import StalledError
from psimpi.scalar.transforms import DEGREE, Pieces, Transform, gauss_rule, legendre_at

_SEED_NORM, _SEED_TERMS = 0.25, 13
# The last squarings are of exp itself. They wipe out the rounding of 1 that a decayed mode has in
# exp − I, and each costs the slow modes one bit.
_PLAIN_SQUARINGS = 3
# Pieces share their squarings in batches. Each piece holds a few matrices of the size of v.
_LEAST_BATCH, _BATCH_ENTRIES = 8, 1 << 22

Product = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Square:
    """A matrix's local part, and what its layout needs: a product, the norm and the identity.

    `times(a, stack)` multiplies each matrix of a stack by a square one. Where exp is kept less I,
    a decayed mode is left with the rounding of 1, which is the same for all nearby matrices. A run
    with `one` = 1 + rounding shows what that costs.
    """

    a: Array
    eye: Array
    times: Product
    norm: Callable[[Array], float]
    one: float = 1.0

    @classmethod
    def of_array(cls, a: Array) -> "Square":
        """Return the form for a matrix on one process."""
        return cls(a, np.eye(len(a)), np.matmul, lambda x: float(np.linalg.norm(x, np.inf)))


def batch_for(entries: int) -> int:
    """Return how many pieces are taken at once, for a v with so many entries on all ranks."""
    return max(_BATCH_ENTRIES // max(entries, 1), _LEAST_BATCH)


def transform_times(
    transform: Transform, square: Square, v: Array, entries: int, times_v: Product | None = None
) -> Array:
    """Return transform(a)·v, for a v with so many `entries` on all ranks. Collective.

    `times_v` is the product, if v's shape needs another.
    """
    times, kernel = times_v or square.times, transform.kernel
    if not kernel:
        return np.asarray(times(_exp(square, transform.delay), v[np.newaxis])[0])
    total = np.zeros(v.shape, np.result_type(square.a, v, kernel.table))
    places, batch = np.flatnonzero(kernel.degrees >= 0), batch_for(entries)
    for first in range(0, len(places), batch):
        part = kernel.only(places[first : first + batch])
        total += _integral(part, square, v.astype(total.dtype), times)
    return total


def phi_columns(a: Array, v: Array, ell: int, times: Array) -> Array:
    """Return φ_ℓ(t·a)·v in a column for each t in [0, 1], for an array a.

    That is part of the exponential of a, bordered by v and a nilpotent block. Each time takes the
    squares that its binary digits name.
    """
    m, terms = len(v), _SEED_TERMS + ell
    size = float(np.abs(v).max(initial=0)) or 1.0  # a large border would add squarings
    bordered = np.eye(m + ell, k=1, dtype=np.result_type(a, v))
    bordered[:m, :m] = a
    bordered[:m, m : m + 1] = v[:, np.newaxis] / size
    square = Square.of_array(bordered)
    b, count = _scaled(square, 1.0)
    counts, rests = np.divmod(np.ldexp(times, count), 1)
    start = np.eye(1, m + ell, m + ell - 1)[0] * size if ell else v
    columns = start = np.outer(start, np.ones(len(times), bordered.dtype))
    for k in range(terms, 0, -1):
        columns = start + b @ columns * (rests / k)
    for rest, shift in _squares(square, b, count, terms):
        counts, digits = np.divmod(counts, 2)
        columns[:, digits == 1] = rest @ columns[:, digits == 1] + shift * columns[:, digits == 1]
    at_zero = v[:, np.newaxis] / math.factorial(ell)
    return np.where(times, columns[:m] / np.where(times, times, 1) ** ell, at_zero)


def _exp(square: Square, t: float) -> Array:
    b, count = _scaled(square, t)
    plain = min(count, _PLAIN_SQUARINGS)
    for rest, shift in _squares(replace(square, one=1.0), b, count - plain):
        exp = rest + shift * square.eye
    for _ in range(plain):
        exp = square.times(exp, exp[np.newaxis])[0]
    return exp


def _integral(kernel: Pieces, square: Square, v: Array, times: Product) -> Array:
    b, count = _scaled(square, 1.0)
    levels, stubs = cut(kernel, count, _SEED_TERMS)
    orders = kernel.table.shape[1]
    taylor, left, right = (table[:orders] for table in _tables())
    weights, power = np.vstack([taylor, stubs]), v[np.newaxis]
    sums = np.tensordot(weights[:, :1], power, 1)
    for k in range(1, _SEED_TERMS):
        power = times(b, power)
        sums += np.tensordot(weights[:, k : k + 1], power, 1)
    # A cell's value is its integral over its length.
    moments, values = (
        sums[:orders],
        sums[orders:] + np.tensordot(levels[-1].series, sums[:orders], 1),
    )
    del sums
    for level, (rest, shift) in zip(range(count, 0, -1), _squares(square, b, count), strict=False):
        values = _of_parents(
            levels[level], len(levels[level - 1].places), values, rest, shift, times
        )
        if any(coarser.series.any() for coarser in levels[:level]):
            later = np.tensordot(right[:, :orders], moments, 1)
            moments = np.tensordot((left + shift * right)[:, :orders], moments, 1)
            moments += times(rest, later)
            values += np.tensordot(levels[level - 1].series, moments, 1)
    return np.asarray(values[0])


def _of_parents(
    level: Level, count: int, values: Array, rest: Array, shift: float, times: Product
) -> Array:
    """Return the values of the `count` cells above, from those of their halves."""
    parents, is_right = level.places // 2, level.places % 2 == 1
    joined = np.zeros((count, *values.shape[1:]), values.dtype)
    if is_right.any():
        joined[parents[is_right]] = times(rest, values[is_right]) + shift * values[is_right]
    joined[parents[~is_right]] += values[~is_right]
    joined /= 2
    return joined


def _scaled(square: Square, t: float) -> tuple[Array, int]:
    """Return t·a halved until a Taylor series serves, and the number of halvings."""
    norm = t * square.norm(square.a)
    if not norm < 1e100:
        raise StalledError("the matrix is infinite")
    count = max(math.frexp(norm / _SEED_NORM)[1], 0) if norm else 0
    return math.ldexp(t, -count) * square.a, count


def _squares(
    square: Square, b: Array, count: int, terms: int = _SEED_TERMS
) -> Iterator[tuple[Array, float]]:
    """Yield exp(b) and its `count` repeated squares, each as rest + shift·I.

    exp is kept less I while that is more accurate: the slow modes then keep their digits.
    """
    rest, shift = b / terms, 1
    for k in range(terms - 1, 0, -1):
        rest = (b + square.times(b, rest[np.newaxis])[0]) / k
    yield rest, shift * square.one
    for _ in range(count):
        rest = square.times(rest, rest[np.newaxis])[0] + 2 * shift * rest
        if shift and square.norm(rest + square.eye) < 0.5:
            rest, shift = rest + square.eye, 0
        yield rest, shift * square.one


@cache
def _tables() -> tuple[Array, Array, Array]:
    """Return the Taylor coefficients of each m_j, and half of `left` and of `right`."""
    f, j = math.factorial, range(DEGREE + 1)
    taylor = [
        [f(k) / f(k - i) / f(k + i + 1) if k >= i else 0 for k in range(_SEED_TERMS)] for i in j
    ]
    nodes = gauss_rule(DEGREE + 1)[0]
    left = np.tril(np.linalg.solve(legendre_at(nodes, DEGREE), legendre_at(nodes / 2, DEGREE)).T)
    left = np.round(left * 2.0**DEGREE) / 2.0**DEGREE  # which they are multiples of
    return np.array(taylor), left / 2, left * (-1.0) ** np.add.outer(j, j) / 2
