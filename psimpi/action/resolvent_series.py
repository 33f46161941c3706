"""The Chebyshev series of a function's remainder in w = 1/(1 − z/σ), for real z below σ."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from psimpi.action.functions import Function
from psimpi.array_types import UNIT_ROUNDOFF, Array

_SAMPLES = 1024  # so many average the rounding of the values down to well below one unit
_TRUNCATION = UNIT_ROUNDOFF / 4  # what is left out stays below rounding
_ABOVE_NOISE = 5.0  # times the root mean square of the coefficients that are only rounding
_GAP = 6  # small coefficients in a row; fewer occur where they change sign


@dataclass(frozen=True)
class ResolventSeries:
    """Coefficients of T_k(x), where x runs from −1 to 1 as w runs over its interval.

    `tolerance` is about the size of the terms left out, and `slope` the remainder's largest in z.
    """

    coefficients: Array
    tolerance: float
    slope: float


def pole_for(function: Function) -> float:
    """Return a σ that gives about the least degree. ψ's poles recede as ℓ grows."""
    return 10.0 + 2 * function.ell if function.kind == "psi" else 20.0


def expand(function: Function, low: float, high: float, beside: float) -> ResolventSeries:
    """Return the series on low ≤ w ≤ high, to the rounding of its sum or of `beside`."""
    angles = np.pi * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    w = low + (high - low) * np.cos(angles / 2) ** 2
    z = pole_for(function) * (w - 1) / w
    values = function.at(z, remainder=True).real
    row = scipy.fft.dct(values) / _SAMPLES
    row[0] /= 2
    noise = _ABOVE_NOISE * np.abs(row[_SAMPLES // 2 :]).mean() * np.sqrt(np.pi / 2)
    tolerance = max(_TRUNCATION * max(np.abs(values).max(), beside), noise)
    # Single coefficients of the rounding stand out, so the series ends at the first long gap.
    large = np.convolve(np.abs(row) > tolerance, np.ones(_GAP))[_GAP - 1 :]
    length = max(int(np.argmin(large > 0)), 2)
    slope = np.abs(np.diff(values) / np.diff(z)).max()
    return ResolventSeries(row[:length], float(tolerance), float(slope))


def grouped(coefficients: Array, stride: int) -> Array:
    """Return the table q with Σ c_k·T_k = Σ q[j, i]·T_i·T_{j·stride}, for i up to the stride.

    Only the last row uses i = stride. It follows from T_{m+i} = 2·T_i·T_m − T_{m−i}.
    """
    rest = np.array(coefficients, float)
    last = (len(rest) - 2) // stride
    table = np.zeros((last + 1, stride + 1))
    for k in range(len(rest) - 1, -1, -1):
        j = min(k // stride, last)
        i = k - j * stride
        table[j, i] = rest[k]
        if i and j:
            table[j, i] *= 2
            rest[k - 2 * i] -= rest[k]
    return table
