"""Iterations on any linear map: the power method, and the processes of Lanczos and Arnoldi."""

import cmath
import math
from collections.abc import Callable, Iterator

import numpy as np

from psimpi.array_types import TINY, UNIT_ROUNDOFF, Array
from psimpi.backends.mpi import add_up, on_root
from psimpi.distributed.rows import RowLayout

LOT = 32  # a basis grows by this many vectors at a time; most need no more than the first lot
_LOT_ENTRIES = 1 << 21  # or by so many entries, if the vectors are short

_ROUNDINGS = 1e3  # by which xᴴAy and (Ax)ᴴy may differ, relative to ‖Ax‖, for a Hermitian matrix
_BREAKDOWN = 1e-13  # a new vector this small, relative to the product, means an invariant subspace

Product = Callable[[Array], Array]
Weigh = Product | None  # x ↦ W·x for the inner product xᴴWy; None is W = I


def power_method(
    multiply: Product, x: Array, norm: Callable[[Array], float], steps: int
) -> tuple[float, Array]:
    """Return the largest factor by which a step lengthened its vector, and the last image.

    The factor is a lower bound on the map's norm. It is infinite if a step overflows.
    """
    size, largest = norm(x), 0.0
    for _ in range(steps):
        if not TINY < size < math.inf:
            break
        x = multiply(x / size)
        largest = max(largest, size := norm(x))
    return largest, x


def is_hermitian(multiply: Product, layout: RowLayout, unit: float = UNIT_ROUNDOFF) -> bool:
    """Test a matrix on two random vectors, which needs no transpose. Collective."""
    x, y = layout.random(0), layout.random(1)
    ax, ay = multiply(x), multiply(y)
    gap = abs(layout.dot(x, ay) - layout.dot(ax, y))
    return not layout.largest(np.array(gap - _ROUNDINGS * unit * layout.norms(ax)[0]))


def hermitian_turn(
    multiply: Product, mass: Product, layout: RowLayout, unit: float
) -> complex | None:
    """Return a c for which A is c·H + s·M with a Hermitian H, or None. Collective.

    Any Rayleigh quotient can serve as s. For B = A − s·M, xᴴBy is then c²·(Bx)ᴴy, and yᴴBy/c is
    real.
    """
    x, y = layout.random(0), layout.random(1)
    ax, ay, mx, my = multiply(x), multiply(y), mass(x), mass(y)
    s = layout.dot(x, ax) / (layout.dot(x, mx) or 1)
    bx, by = ax - s * mx, ay - s * my
    there, back, own = layout.dot(x, by), layout.dot(bx, y), layout.dot(y, by)
    allowed = _ROUNDINGS * unit * layout.length(ax) * layout.length(y)
    for turn in (1.0, 1j, cmath.rect(1, (cmath.phase(there) - cmath.phase(back)) / 2)):
        gap = abs(there - turn**2 * back) + abs((own / turn).imag)
        if not layout.largest(np.array(gap - allowed)):
            return on_root(layout.comm, lambda: turn)  # noqa: B023 (it is called at once)
    return None


def lanczos(
    multiply: Product, layout: RowLayout, mass: Product | None = None
) -> Iterator[tuple[float, float]]:
    """Yield the diagonal and the subdiagonal of Lanczos's matrix, entry by entry. Collective.

    `multiply` is self-adjoint in the inner product of `mass`.
    """

    def length(x: Array) -> float:
        return float(np.sqrt(max(layout.dot(x, x if mass is None else mass(x)).real, 0)))

    v = layout.random(2)
    before, v, beta = 0 * v, v / length(v), 0.0
    while True:
        w = multiply(v) - beta * before
        alpha = layout.dot(v if mass is None else mass(v), w).real
        w -= alpha * v
        size, beta = abs(alpha) + beta, length(w)
        if not layout.largest(np.array(_BREAKDOWN * size < beta < np.inf)):
            yield alpha, 0.0
            return
        yield alpha, beta
        before, v = v, w / beta


def weighted_norm(layout: RowLayout, x: Array, weigh: Weigh) -> float:
    """Return √(xᴴWx), free of overflow. Collective."""
    size = layout.length(x)
    if weigh is None or not 0 < size < math.inf:
        return size
    x = x / size
    return size * math.sqrt(layout.largest(np.array(layout.dot(x, weigh(x)).real)))


class Basis:
    """S·V_m = V_{m+1}·H, from a unit vector. The caller applies S. All methods are collective.

    The vectors, the first included, are orthonormal in the inner product of `weigh`.
    """

    def __init__(
        self, layout: RowLayout, start: Array, most_steps: int, weigh: Weigh = None
    ) -> None:
        self._layout, self.newest, self._weigh = layout, start, weigh
        self._lots: list[Array] = []
        self._lot = min(max(_LOT_ENTRIES * layout.comm.size // layout.n, LOT), most_steps + 1)
        self._h = np.zeros((most_steps + 1, most_steps), start.dtype)
        self.steps = 0
        self.is_invariant = False
        self._store(start)

    @property
    def hessenberg(self) -> Array:
        """H, of m + 1 rows and m columns."""
        return self._h[: self.steps + 1, : self.steps]

    def extend(self, image: Array) -> None:
        """Take S times the newest vector, and add a vector or find that the space is invariant."""
        m, size = self.steps, math.inf
        self.steps += 1
        # Gram–Schmidt is repeated until it cancels no more (Daniel, Gragg, Kaufman and Stewart).
        # Most of that happens against the last two vectors, so the first pass takes only those.
        # What still cancels on the last pass is rounding noise within the space.
        for first in (max(m - 1, m - m % self._lot), 0, 0, 0):
            for start, lot in self._between(first, m + 1):
                weighted = image if self._weigh is None else self._weigh(image)
                dots = add_up(self._layout.comm, lot.dot(weighted.conj()).conj())
                image = image - dots.dot(lot)
                self._h[start : start + len(lot), m] += dots
            before, size = size, weighted_norm(self._layout, image, self._weigh)
            if size > before / math.sqrt(2):
                break
        else:
            self.is_invariant = True
        self.is_invariant |= self.steps == self._layout.n
        if not self.is_invariant:
            self._h[m + 1, m], self.newest = size, image / size
            self._store(self.newest)

    def combine(self, weights: Array) -> Array:
        """Return the first vectors times `weights`, or times each of its rows."""
        lots = self._between(0, weights.shape[-1])
        if weights.dtype.kind == "c" != self._h.dtype.kind:  # NumPy would copy the basis to complex
            return self.combine(weights.real) + 1j * self.combine(weights.imag)
        return np.asarray(sum(weights[..., k : k + len(lot)] @ lot for k, lot in lots))

    def gram(self) -> Array:
        """Return VᴴV in the plain inner product, with a row and a column for each row of H."""
        count = self.steps + (not self.is_invariant)
        lots = [lot for _, lot in self._between(0, count)]
        gram = np.block([[a.conj() @ b.T for b in lots] for a in lots])
        return np.pad(add_up(self._layout.comm, gram), (0, self.steps + 1 - count))

    def _store(self, vector: Array) -> None:
        if self.steps % self._lot == 0:
            self._lots.append(np.empty((self._lot, len(vector)), self._h.dtype))
        self._lots[-1][self.steps % self._lot] = vector

    def _between(self, first: int, end: int) -> list[tuple[int, Array]]:
        """Return these vectors in blocks, each with the index of its first."""
        size = self._lot
        return [
            (max(k, first), self._lots[k // size][max(first - k, 0) : end - k])
            for k in range(first - first % size, end, size)
        ]
