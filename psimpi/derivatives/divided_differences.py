"""The derivative from the eigenvectors V of an array c·H + s·I, with a Hermitian H.

It is V·(Δf ∘ (Vᴴ·E·V))·Vᴴ, where Δf has f's divided differences (Daleckii and Krein).
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from psimpi.action.modes import MOST_MOVED, MOVED, Modes, mixed_product
from psimpi.array_types import TINY, UNIT_ROUNDOFF, Array
from psimpi.derivatives.pairs import Pair, relative
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import StalledError
from psimpi.scalar.function import Function

# A circle round each eigenvalue gives f's Taylor series. That serves the eigenvalues near its
# centre, whose differences would cancel. Smaller circles are tried where a pole is near.
_RADII, _NEAR, _POINTS, _TERMS = (2.0**-1, 2.0**-4, 2.0**-7), 1 / 32, 32, 10


def by_eigenvectors(
    modes: Modes, matrix: DistMatrix, e: DistMatrix, f: Function, enough: float
) -> Iterator[Pair]:
    """Yield f of the matrix and its derivative, and then the same from refined modes."""
    with suppress(StalledError):
        if (moved := MOVED * abs(f.t) * modes.radius) < MOST_MOVED:
            for refined in (False, True)[moved > enough / 2 :]:
                yield _pair(modes.pairs(refined=refined), matrix, e, f)


def _pair(
    modes: tuple[Array, Array, float], matrix: DistMatrix, e: DistMatrix, f: Function
) -> Pair:
    z, v, moved = modes
    x, n = f.t * z + 0j, len(z)
    is_real = z.dtype.kind != "c" and f.is_real
    # The linear asymptote is applied exactly, unless it is most of what would be left.
    (a, b), values = f.asymptote, f.remainder
    if not b or np.abs(values(x)).max() > np.abs(f.values(x)).max():
        (a, b), values = (0.0, 0.0), f.values
    at = values(x)
    table, noise, bend = _table(values, x, at, is_real=is_real)
    inner = _sandwich(v.conj().T, e.local, v)
    size = float(np.linalg.norm(inner)) / n
    inner = inner * table
    slope: Array = f.t * _sandwich(v, inner, v.conj().T)
    value = mixed_product(v, (at.real if is_real else at)[:, np.newaxis] * v.conj().T)
    if b:
        value, slope = value + b * f.t * matrix.local, slope + b * f.t * e.local
        value.ravel()[:: n + 1] += a
    e.grid.meter.flops += 14.0 * n**3 * (v.itemsize / 8) ** 2
    # An error in an eigenvalue changes f by its slope, and Δf by its bend. Rounding has no pattern.
    shifts = abs(f.t) * moved + UNIT_ROUNDOFF * np.abs(x)
    slopes, rounding = np.abs(table.diagonal()), 2 * UNIT_ROUNDOFF * math.sqrt(n)
    errors = [
        float((shifts * slopes).max() + rounding * np.abs(at).max()) / np.abs(at + a + b * x).max()
    ]
    share = 2 * (shifts * bend + noise).max() / max(np.abs(table).max(), TINY) + rounding
    error = abs(f.t) * size * float(share * np.linalg.norm(table))
    errors.append(relative(error, float(np.linalg.norm(slope))))
    if e.dtype.kind != "c":
        value, slope = value.real, slope.real
    parts = (e.like(np.ascontiguousarray(part, e.dtype)) for part in (value, slope))
    return Pair(next(parts), next(parts), max(relative(errors[0], 1), errors[1]), "eigenvectors")


def _table(
    values: Callable[[Array], Array], x: Array, at: Array, *, is_real: bool
) -> tuple[Array, Array, Array]:
    """Return the divided differences and, for each row, their error and f's second derivative."""
    trials: list[tuple[Array, float, Array]] = []
    for radius in _RADII:
        circle = radius * np.exp(2j * np.pi * np.arange(_POINTS) / _POINTS)
        around = values((x[:, np.newaxis] + circle).ravel()).reshape(len(x), -1)
        series: Array = np.fft.fft(around, norm="forward")
        # A pole in or near the circle shows in the last coefficients.
        tail, rounding = np.abs(series[:, -4:]).max(axis=1), 2 * UNIT_ROUNDOFF * np.abs(at) / _NEAR
        trials.append(((tail + rounding) / radius, radius, series))
        if tail.max() <= 10 * rounding.max():
            break
    noise, radius, series = min(trials, key=lambda trial: np.nan_to_num(trial[0].max(), nan=np.inf))
    series = series[:, 1 : _TERMS + 1] / radius ** np.arange(1, _TERMS + 1)
    if is_real:
        x, at, series = x.real, at.real, series.real
    gaps = x - x[:, np.newaxis]
    is_near = np.abs(gaps) < _NEAR * radius
    table = (at - at[:, np.newaxis]) / np.where(is_near, 1, gaps)
    rows, close = np.repeat(np.arange(len(x)), is_near.sum(axis=1)), gaps[is_near]
    total = series[:, -1][rows]
    for k in reversed(range(_TERMS - 1)):
        total *= close
        total += series[:, k][rows]
    table[is_near] = total
    return table, noise, 2 * np.abs(series[:, 1])


def _sandwich(left: Array, middle: Array, right: Array) -> Array:
    return np.asarray(mixed_product(right.T, mixed_product(left, middle).T).T)
