"""The likeliest answer within bounds. Both methods solve the dual problem, which needs no C⁻¹."""

from functools import partial

import numpy as np
from scipy.optimize import brentq, nnls

from psimpi.array_types import TINY, Array
from psimpi.backends.mpi import add_up
from psimpi.sensors.blocks import batches, column_spans, units
from psimpi.sensors.posterior import Posterior

_ROUNDS = 100
_FIRST_POINTS = 32  # that a round adds; later ones add as many as are held
_MOST_POINTS = 3000  # that are held at a bound at once
_SLACK = 100.0  # times the error of the prior's products: a smaller violation is only cut off
_NOTICEABLE = 1e-2  # of the answer's size

_UNFINISHED = (
    f"The search within the bounds has stopped at its limit, {_MOST_POINTS} unknowns held at a "
    f"bound or {_ROUNDS} rounds, and the rest was cut off; the answer may not be the likeliest."
)


def within(posterior: Posterior, low: Array, high: Array) -> tuple[Array, tuple[str, ...]]:
    """Return this rank's part of the answer, and any warning. The bounds are whole. Collective."""
    layout = posterior.prior.layout
    low, high = (np.broadcast_to(side, layout.n) for side in (low, high))
    own = low[layout.mine], high[layout.mine]
    if posterior.prior.is_diagonal:
        x, is_done = _by_newton(posterior, *own)
    else:
        x = _by_active_points(posterior, low, high)
        cut = layout.largest(np.abs(x - np.clip(x, *own)))
        is_done = cut <= _NOTICEABLE * layout.largest(np.abs([posterior.mean, x]))
    return np.clip(x, *own), () if is_done else (_UNFINISHED,)


def _by_active_points(posterior: Posterior, low: Array, high: Array) -> Array:
    """Push the mean by the covariance's columns at a few points, where the bounds are violated.

    A smooth answer that is held at a few points keeps the bounds between them.
    """
    layout, grid = posterior.prior.layout, posterior.grid
    mean, x, rng = layout.whole(posterior.mean), posterior.mean, np.random.default_rng(0)
    size = max(np.abs(mean).max(), np.abs(mean - np.clip(mean, low, high)).max())
    slack = size * min(_SLACK * posterior.prior.tol, _NOTICEABLE / 10)
    places, signs, matrix = np.zeros(0, int), np.zeros(0), np.zeros((0, 0))

    def violated(whole: Array) -> tuple[Array, Array]:
        excess = np.maximum(low - whole, whole - high)
        excess[places] = 0
        found = np.flatnonzero(excess > slack)
        # The worst points are neighbours, and one would do for them all. So chance spreads them.
        order = np.argsort(rng.exponential(size=len(found)) / excess[found])
        found = found[order[: min(max(len(places), _FIRST_POINTS), _MOST_POINTS - len(places))]]
        return found, np.where(whole[found] < low[found], 1.0, -1.0)

    for _ in range(_ROUNDS):
        new, directions = grid.decide(partial(violated, layout.whole(x)))
        if not len(new):
            break
        places, signs = np.append(places, new), np.append(signs, directions)
        matrix = np.pad(matrix, (0, len(new)))
        matrix[-len(new) :] = _entries(posterior, new, places)
        matrix[:, -len(new) :] = matrix[-len(new) :].T
        gaps = np.where(signs > 0, low[places], high[places]) - mean[places]
        forces = grid.decide(partial(_forces, signs * matrix * signs[:, np.newaxis], signs * gaps))
        push = np.bincount(places, signs * forces, layout.n)[np.newaxis, layout.mine]
        x, held = posterior.mean + posterior.times(push)[0], forces > 0
        places, signs, matrix = places[held], signs[held], matrix[np.ix_(held, held)]
    return x


def _entries(posterior: Posterior, rows: Array, columns: Array) -> Array:
    """Return some of the covariance's entries, on every rank."""
    layout, found = posterior.prior.layout, np.zeros((len(rows), len(columns)))
    is_mine = (layout.mine.start <= columns) & (columns < layout.mine.stop)
    for some in batches(len(rows), layout):
        images = posterior.times(units(rows[some], layout))
        found[some, is_mine] = images[:, columns[is_mine] - layout.mine.start]
    return add_up(layout.comm, found)


def _forces(matrix: Array, gaps: Array) -> Array:
    """Return the f ≥ 0 that minimises fᵀ·matrix·f/2 − fᵀ·gaps, as a least-squares problem."""
    scales = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-14 * matrix.diagonal().max() + TINY))
    values, vectors = np.linalg.eigh(scales * matrix * scales[:, np.newaxis])
    roots = np.sqrt(np.maximum(values, max(1e-13 * values[-1], -2 * values[0], TINY)))
    size = max(float(np.abs(scales * gaps).max()), TINY)
    right = vectors.T @ (scales * gaps / size) / roots
    return np.asarray(size * scales * nnls((vectors * roots).T, right, maxiter=50 * len(gaps))[0])


def _by_newton(posterior: Posterior, low: Array, high: Array) -> tuple[Array, bool]:
    """For a diagonal C the answer is C·Fᵀ·y, cut off at the bounds, where F·answer + y/ρ = d."""
    layout, grid, ratio = posterior.prior.layout, posterior.grid, posterior.evidence.ratio
    rows, data, variances = posterior.data.rows, posterior.data.data, posterior.prior.diagonal
    y, free = np.zeros(len(data)), np.zeros(layout.count)  # the answer before it is cut off

    def slope(step: Array, seen: Array, length: float) -> float:
        moved = np.clip(free + length * variances * seen, low, high)
        misfit = float(step @ ((y + length * step) / ratio - data))
        return grid.max(layout.dot(seen, moved).real + misfit)

    for _ in range(_ROUNDS):
        x, hessian = np.clip(free, low, high), np.zeros((len(y), len(y)))
        for span in column_spans(rows):
            hessian += (rows[:, span] * (variances * (x == free))[span]) @ rows[:, span].T
        hessian = add_up(layout.comm, hessian) + np.eye(len(y)) / ratio
        gradient = add_up(layout.comm, rows @ x) + y / ratio - data
        step = grid.decide(partial(np.linalg.solve, hessian, -gradient))
        along = partial(slope, step, seen := step @ rows)
        if along(0) >= 0 or layout.length(variances * seen) <= 1e-10 * layout.length(free):
            return x, True
        length = brentq(along, 0, 1, xtol=1e-14) if along(1) > 0 else 1.0
        y, free = y + length * step, free + length * variances * seen
    return free, False
