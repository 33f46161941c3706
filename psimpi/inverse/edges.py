"""Locating a jump in a function or in a low derivative, by zooming in on its fourth differences.

Where a function is smooth, neighbouring differences soon become alike. At a jump or a kink they
stay apart on every scale, and the largest one's five points hold it.
"""

from collections.abc import Callable

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Array

Sampler = Callable[[Array], Array]  # gives g at each of some times

_WEIGHTS = 16  # the sum of the moduli of a fourth difference's weights, by which it magnifies noise


def roughest_stretch(times: Array, values: Array) -> tuple[float, float]:
    """Return eight steps of nine or more evenly spaced samples, round their largest difference.

    Of equal ones it takes the most central, so that cutting there halves the work.
    """
    sizes = np.abs(np.diff(values, 4))
    centre = int(np.argmax(sizes * np.sin(np.linspace(0, np.pi, len(sizes) + 2)[1:-1])))
    first = min(max(centre - 2, 0), len(times) - 9)
    return float(times[first]), float(times[first + 8])


def locate(g: Sampler, start: float, stop: float, size: float) -> float | None:
    """Return the time of a jump or kink, or None if none shows. `size` is g's typical modulus."""
    times = np.linspace(start, stop, 9)
    values, is_rough = g(times), False
    while times[-1] - times[0] > 16 * np.spacing(max(times[-1], UNIT_ROUNDOFF * stop)):
        differences = np.diff(values, 4)
        best = int(np.argmax(np.abs(differences)))
        largest = abs(differences[best])
        if largest > _WEIGHTS * _rounding(times, values, size):
            if np.abs(differences - differences[best]).max() < largest / 2:
                return None
            is_rough = True
        elif not is_rough:
            return None
        # Once a kink has sunk into the rounding, any time that is left will do.
        times, values = _refined(g, times[best : best + 5], values[best : best + 5])
    return _first_after_jump(g, times, values) if is_rough else None


def _rounding(times: Array, values: Array, size: float) -> float:
    """That of the values, and of the times. The median slope ignores a jump."""
    step = np.sort(np.abs(np.diff(values)))[len(values) // 2]
    slope = step / (times[1] - times[0])
    return float(4 * UNIT_ROUNDOFF * (max(np.abs(values).max(), size) + times[-1] * slope))


def _refined(g: Sampler, times: Array, values: Array) -> tuple[Array, Array]:
    """Return the samples with one more between each two."""
    middles = times[:-1] + np.diff(times) / 2
    order = np.argsort(np.append(2 * np.arange(len(times)), 2 * np.arange(len(middles)) + 1))
    return np.append(times, middles)[order], np.append(values, g(middles))[order]


def _first_after_jump(g: Sampler, times: Array, values: Array) -> float:
    """Narrow the largest step down to neighbouring floats, and return the later one."""
    for _ in range(4):  # the steps are a few floats long
        best = int(np.argmax(np.abs(np.diff(values))))
        times, values = _refined(g, times[best : best + 2], values[best : best + 2])
    return float(times[np.argmax(np.abs(np.diff(values))) + 1])
