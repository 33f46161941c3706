"""Estimates of where a spectrum ends, from a few Lanczos or Arnoldi steps on a random vector."""

from functools import partial
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal

from psimpi.array_types import Array
from psimpi.backends.mpi import on_root
from psimpi.distributed.krylov import Basis, Product, lanczos
from psimpi.distributed.rows import RowLayout
from psimpi.spectrum.shapes import Box

_FIRST_LANCZOS_STEPS = 14
_MOST_LANCZOS_STEPS = 1500
_UNBALANCED = 20.0  # times the spectral radius, for an entry of A·x
_MARGIN = 0.02  # of the box's size: about what twenty steps miss of a dense spectrum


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


def largest_eigenvalue(multiply: Product, layout: RowLayout, steps: int) -> float:
    """Estimate it from below for a Hermitian matrix, by so many steps. Collective."""
    entries = np.array([*islice(lanczos(multiply, layout), steps)])
    return layout.largest(
        np.array(_largest(*entries.T)[0] if np.isfinite(entries).all() else np.inf)
    )


def _largest(alphas: Array, betas: Array) -> tuple[float, float]:
    """The largest Ritz value, and the last entry of its vector."""
    scale, m = max(np.abs(alphas).max(), betas.max(), 1e-300), len(alphas)
    top = {"select": "i", "select_range": (m - 1, m - 1)}
    values, vectors = eigh_tridiagonal(alphas / scale, betas[:-1] / scale, **top)
    return float(scale * values[0]), float(vectors[-1, 0])


def arnoldi_box(multiply: Product, layout: RowLayout, steps: int) -> Box:
    """Estimate the box round any spectrum. Collective."""
    scales = _scales(multiply, layout)
    h = _hessenberg(lambda x: multiply(scales * x) / scales, layout, steps)
    return on_root(layout.comm, lambda: _ritz_box(h))


def _scales(multiply: Product, layout: RowLayout) -> Array:
    """Return a diagonal scaling for unknowns in two units, such as positions and velocities.

    Without it a wave equation is far from normal, and has Ritz values far from any eigenvalue.
    """
    powers, sizes = [layout.random(1)], []
    for _ in range(4):
        image = multiply(powers[-1])
        sizes.append(max(layout.norms(image)[0], 1e-300))
        powers.append(image / sizes[-1])
    # Divided by the spectral radius, two powers in turn show the scale of every unknown.
    radius = np.sqrt(sizes[2]) * np.sqrt(sizes[3])
    first = np.abs(powers[1]) * (sizes[0] / radius)
    top = layout.largest(first)
    if not _UNBALANCED < top < np.inf:
        return np.ones(layout.count)
    others = (np.abs(multiply(layout.random(seed))) / radius for seed in range(3, 8))
    return np.where(np.maximum.reduce([first, *others]) > 3, top / 2, 1.0)


def _hessenberg(multiply: Product, layout: RowLayout, steps: int) -> Array:
    start = layout.random(2) / layout.norms(layout.random(2))[0]
    image = multiply(start)
    basis = Basis(layout, start.astype(image.dtype), steps)
    while basis.steps < steps and not basis.is_invariant:
        basis.extend(multiply(basis.newest) if basis.steps else image)
    return basis.hessenberg


def _ritz_box(h: Array) -> Box:
    if not np.isfinite(h).all():
        return Box(-np.inf, np.inf, -np.inf, np.inf)
    values, vectors = np.linalg.eig(h[:-1])
    residuals = np.abs(h[-1, -1] * vectors[-1])
    sides = -values.real, values.real, -values.imag, values.imag
    ends = [float((x + np.minimum(residuals, _MARGIN * np.ptp(x))).max()) for x in sides]
    # The real end that is nearer to 0, if it cannot be told from 0, most often is 0.
    side = int(ends[1] <= ends[0])
    parts = values.real if side else -values.real
    if (parts - residuals).max() <= 0 <= (parts + residuals)[np.argmax(parts)]:
        ends[side] = 0.0
    return Box(-ends[0], ends[1], -ends[2], ends[3])
