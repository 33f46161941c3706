"""Sums and integrals of exp(s·x) over 0 ≤ s ≤ 1, the entire functions that problems are made of.

∫ k(s)·exp(s·x) ds is the state that the source k(1 − t) leaves at the time 1. The kernel k is a
Legendre series on each of some pieces, so the integrals have closed forms at any x.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from psimpi.array_types import UNIT_ROUNDOFF, Array

DEGREE = 17  # the highest of a kernel on one piece
_UNDERFLOWS = -746.0  # exp is 0 from here on
_PAIRS = 1 << 14  # of a piece and a point, that are evaluated at once


@cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    """Return the nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def legendre_at(s: Array, degree: int) -> Array:
    """Return the Legendre polynomials of [0, 1], along a new last axis."""
    return np.asarray(legendre.legvander(2 * s - 1, degree))


def series_at(table: Array, s: Array) -> Array:
    """Return each row's Legendre series at the points in the same row of s."""
    return np.asarray(legendre.legval(2 * s - 1, table.T[..., np.newaxis], tensor=False))


def restricted(table: Array, first: Array, share: Array) -> Array:
    """Return each row's Legendre series anew, for the part [first, first + share] of [0, 1]."""
    nodes = gauss_rule(table.shape[1])[0]
    values = series_at(table, first[:, np.newaxis] + share[:, np.newaxis] * nodes)
    parts = np.linalg.solve(legendre_at(nodes, len(nodes) - 1), values.T).T
    # Coefficients that are only rounding would give a short part huge derivatives.
    rounding = 4 * UNIT_ROUNDOFF * np.abs(values).max(axis=1, keepdims=True)
    is_whole = (first == 0) & (share == 1)
    return np.where(is_whole[:, np.newaxis], table, np.where(np.abs(parts) > rounding, parts, 0))


@dataclass(frozen=True, eq=False)
class Pieces:
    """A function on [0, 1]. Row i of `table` is its Legendre series on the i-th piece from 0.

    The lengths are kept beside the starts, whose differences would round a short piece near 1.
    """

    starts: Array
    lengths: Array
    table: Array

    @cached_property
    def _key(self) -> tuple[bytes, ...]:
        return self.starts.tobytes(), self.lengths.tobytes(), self.table.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pieces) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def degrees(self) -> Array:
        """Of each piece's polynomial, and −1 where that is 0."""
        orders = np.arange(self.table.shape[1])
        return np.asarray(np.where(self.table != 0, orders, -1).max(axis=1))

    @property
    def mean(self) -> complex:
        """The integral over [0, 1]."""
        return (self.lengths @ self.table[:, 0]).item()  # type: ignore[no-any-return]

    def only(self, places: Array) -> "Pieces":
        """Return the function that is 0 but on some of the pieces."""
        count = self.degrees[places].max(initial=0) + 1
        return Pieces(self.starts[places], self.lengths[places], self.table[places, :count])

    @cached_property
    def mirrored(self) -> "Pieces":
        """The function s ↦ k(1 − s)."""
        starts = np.append(0, np.cumsum(self.lengths[:0:-1]))
        signs = (-1.0) ** np.arange(self.table.shape[1])
        return Pieces(starts, self.lengths[::-1], self.table[::-1] * signs)

    def swing(self) -> "Pieces":
        """Return the integral from 0 of the function less its mean."""
        table = self.table.copy()
        table[:, 0] -= self.mean
        table *= self.lengths[:, np.newaxis]
        integrals = legendre.legint(table, lbnd=-1, scl=0.5, axis=1)
        integrals[1:, 0] += np.cumsum(table[:-1, 0])
        return replace(self, table=integrals)

    @cached_property
    def _by_degree(self) -> list["Pieces"]:
        """Constants, lines and the rest, whose integrals differ much in cost."""
        kinds = (np.flatnonzero(np.minimum(self.degrees, 2) == kind) for kind in range(3))
        return [self.only(places) for places in kinds if places.size]

    def integral(self, x: Array) -> Array:
        """Return ∫ k(s)·exp(s·x) ds, for Re x ≤ 0."""
        total = np.zeros(len(x), complex)
        for part in self._by_degree:
            step = max(_PAIRS // len(part.starts), 1)
            for first in range(0, len(x), step):
                total[first : first + step] += part._sum(x[first : first + step])
        return total

    def _sum(self, x: Array) -> Array:
        counts = ~(self.starts * x.real.max() < _UNDERFLOWS)
        lengths, which = np.unique(self.lengths[counts], return_inverse=True)
        moments = _moments(np.outer(lengths, x), self.table.shape[1] - 1)
        values = np.einsum("pj,jpx->px", self.table[counts], moments[:, which])
        values *= np.exp(np.outer(self.starts[counts], x))
        return np.asarray(self.lengths[counts] @ values)


@cache
def _slopes_at_zero() -> Array:
    """Return the derivatives of each Legendre polynomial of [0, 1], in a row for each order."""
    eye = np.eye(DEGREE + 1)
    return np.array([legendre.legval(-1, legendre.legder(eye, j, 2)) for j in range(DEGREE + 1)])


def _moments(x: Array, degree: int) -> Array:
    """Return ∫ P_j(s)·exp(s·x) ds over [0, 1], with a leading axis for the Legendre polynomials."""
    if degree == 0:
        tiny = np.abs(x) < UNIT_ROUNDOFF
        return np.asarray(np.where(tiny, 1, np.expm1(x) / np.where(tiny, 1, x))[np.newaxis])
    # The recurrence magnifies rounding by about exp(degree²/|x|), so quadrature serves small x.
    sizes, stable = np.abs(x), max(degree**2 / 2, 2)
    moments, left = np.empty((degree + 1, *x.shape), complex), sizes < stable
    if not left.all():
        far = np.where(left, -1, x)
        moments[0] = np.expm1(far) / far
        moments[1] = (np.exp(far) + 1 - 2 * moments[0]) / far
        for j in range(1, degree):
            moments[j + 1] = moments[j - 1] - (4 * j + 2) / far * moments[j]
    for reach in (2, 16, stable):
        near = left & (sizes < reach)
        if near.any():
            # To rounding, exp(s·x) is a polynomial of a degree below |x| + 18.
            nodes, weights = gauss_rule(math.ceil((reach + 18 + degree) / 2))
            rule = weights * legendre_at(nodes, degree).T
            moments[:, near] = rule @ np.exp(np.outer(nodes, x[near]))
            left &= ~near
    return moments


@dataclass(frozen=True)
class Transform:
    """x ↦ exp(delay·x) if there is no `kernel`, and else the kernel's integral with exp."""

    kernel: Pieces | None = None
    delay: float = 0.0

    @property
    def time_scale(self) -> float:
        """The shortest stretch of s next to 0, which decides how far left exp still counts."""
        return float(self.kernel.lengths[0]) if self.kernel else self.delay or 1.0

    @property
    def is_damped(self) -> bool:
        """Whether it falls like exp on the left."""
        return bool(self.kernel.degrees[0] < 0 if self.kernel else self.delay > 0)

    def conjugate(self) -> "Transform":
        """Return the transform of the conjugate kernel."""
        if not self.kernel:
            return self
        return Transform(replace(self.kernel, table=self.kernel.table.conj()))

    def bound(self, right: float) -> float:
        """Return a bound on the modulus where Re x ≤ right."""
        if not self.kernel:
            return math.exp(self.delay * right)
        size = self.kernel.lengths @ np.abs(self.kernel.table).sum(axis=1)
        return float(size * math.exp(max(right, 0)))

    def damped(self, x: Array) -> Array:
        """Return the values, times exp(−x) where Re x > 0 so that they cannot overflow."""
        right = x.real > 0
        if not self.kernel:
            return np.asarray(np.exp((self.delay - right) * x))
        values = np.zeros(x.shape, complex)
        values[~right] = self.kernel.integral(x[~right])
        if right.any():
            values[right] = self.kernel.mirrored.integral(-x[right])
        return values

    def limit(self) -> Array:
        """Return the polynomial in 1/x, lowest first, that is left where exp has decayed."""
        if not self.kernel:
            return np.array([float(self.delay == 0)])
        count = max(self.kernel.degrees[0], 0) + 1
        slopes = _slopes_at_zero()[:count, :count] @ self.kernel.table[0, :count]
        return np.append(0, -slopes / (-self.time_scale) ** np.arange(count))


ONE = Transform()
EXP = Transform(delay=1.0)
PHI_1 = Transform(Pieces(np.zeros(1), np.ones(1), np.ones((1, 1))))
