"""Estimates of where a spectrum ends, from a few Lanczos or Arnoldi steps on a random vector."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal

from psimpi.array_types import Array
from psimpi.backends.mpi import add_up, on_root
from psimpi.distributed.rows import RowLayout
from psimpi.operators.bounds import Box

Product = Callable[[Array], Array]

_ROUNDINGS = 1e-13  # by which xᴴAy and (Ax)ᴴy may differ, beside ‖Ax‖, for a Hermitian matrix
_BREAKDOWN = 1e-13  # a new vector this small, beside the product, means an invariant subspace
_FIRST_LANCZOS_STEPS = 14
_MOST_LANCZOS_STEPS = 1500
_MARGIN = 0.02  # of the box's size: about what twenty steps miss of a dense spectrum


def is_hermitian(multiply: Product, layout: RowLayout) -> bool:
    """Test a matrix on two random vectors, which needs no transpose. Collective."""
    x, y = layout.random(0), layout.random(1)
    ax, ay = multiply(x), multiply(y)
    gap = abs(layout.dot(x, ay) - layout.dot(ax, y))
    return not layout.largest(np.array(gap - _ROUNDINGS * layout.norms(ax)[0]))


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


def lanczos_box(
    multiply: Product, layout: RowLayout, mass: Product | None, t: float, *, sharp: bool
) -> Box:
    """Estimate the interval of a real spectrum, to about 1/t where exp(tz) is largest. Collective.

    Unless `sharp`, an end that cannot be told from 0 is taken to be 0, as it most often is.
    """
    entries: list[tuple[float, float]] = []
    steps = lanczos(multiply, layout, mass)
    while True:
        entries += islice(steps, max(len(entries), _FIRST_LANCZOS_STEPS))
        box, is_done = on_root(layout.comm, partial(_interval, np.array(entries), t, sharp=sharp))
        if is_done or len(entries) >= _MOST_LANCZOS_STEPS:
            return box


def _interval(entries: Array, t: float, *, sharp: bool) -> tuple[Box, bool]:
    """Return the interval, and whether more steps would be wasted."""
    if not np.isfinite(entries).all():
        return Box(-np.inf, np.inf), True
    (alphas, betas), sign, half = entries.T, np.sign(t), max(len(entries) // 2, 1)
    ends = []
    for side in (sign, -sign):
        (value, last), (earlier, _) = (_largest(side * alphas[:m], betas[:m]) for m in (None, half))
        # The residual bounds the distance to an eigenvalue, but is far too large at a dense end.
        ends.append((value, min(betas[-1] * abs(last), value - earlier)))
    (front, margin), (back, back_margin) = ends
    width = front + back
    is_zero = not sharp and front <= 0 <= front + 2 * margin and abs(t) * margin > 0.5
    # A spectrum beyond the damped end would spoil a series, and room there costs little.
    sides = sign * (0 if is_zero else front + margin), -sign * (back + back_margin + width / 25)
    is_done = is_zero or abs(t) * margin <= 0.5 or len(entries) ** 2 > 16 * abs(t) * width
    return Box(float(min(sides)), float(max(sides))), bool(is_done)


def _largest(alphas: Array, betas: Array) -> tuple[float, float]:
    """The largest Ritz value, and the last entry of its vector."""
    scale, m = max(np.abs(alphas).max(), betas.max(), 1e-300), len(alphas)
    top = {"select": "i", "select_range": (m - 1, m - 1)}
    values, vectors = eigh_tridiagonal(alphas / scale, betas[:-1] / scale, **top)
    return float(scale * values[0]), float(vectors[-1, 0])


def _end(value: float, certain: float, margin: float, doubt: float) -> float:
    """Return the upper end of a spectrum. One that cannot be told from 0 is most often 0."""
    return 0.0 if certain <= 0 <= value + doubt else value + margin


def arnoldi_box(
    multiply: Product, layout: RowLayout, dtype: np.dtype[np.generic], steps: int
) -> Box:
    """Estimate the box round any spectrum. Collective."""
    basis, h = np.zeros((steps + 1, layout.count), dtype), np.zeros((steps + 1, steps), dtype)
    start = multiply(layout.random(2))  # which has the scaling of A's rows, as its eigenvectors do
    size = layout.norms(start)[0]
    if not 0 < size < np.inf:
        return Box(-size, size, -size, size)
    basis[0] = start / size
    for m in range(1, steps + 1):
        w = np.array(multiply(basis[m - 1]), dtype)
        size = layout.norms(w)[0]
        for _ in range(2):
            dots = add_up(layout.comm, (basis[:m] @ w.conj()).conj())
            w -= dots @ basis[:m]
            h[:m, m - 1] += dots
        left = layout.norms(w)[0]
        if not layout.largest(np.array(_BREAKDOWN * size < left < np.inf)):
            break
        h[m, m - 1], basis[m] = left, w / left
    return on_root(layout.comm, lambda: _ritz_box(h[: m + 1, :m]))


def _ritz_box(h: Array) -> Box:
    if not np.isfinite(h).all():
        return Box(-np.inf, np.inf, -np.inf, np.inf)
    values, vectors = np.linalg.eig(h[:-1])
    residuals = np.abs(h[-1, -1] * vectors[-1])
    size = np.abs(values - values.mean()).max()
    margins = np.minimum(residuals, _MARGIN * size)
    ends = []
    for parts in (-values.real, values.real):
        k = np.argmax(parts + margins)
        ends.append(_end(parts[k], (parts - residuals).max(), margins[k], residuals[k]))
    bottom, top = ((parts + margins).max() for parts in (-values.imag, values.imag))
    return Box(-float(ends[0]), float(ends[1]), -float(bottom), float(top))
