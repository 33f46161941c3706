"""The region to expand on: an ellipse round the spectrum that avoids the poles, or holds some."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from psimpi.array_types import LARGEST_EXPONENT, Array
from psimpi.scalar.function import Function
from psimpi.spectrum.shapes import Box, Ellipse, rays

# Accuracy. Both are logarithms of factors by which rounding grows.
MOST_OVERSHOOT = 3.0  # of exp(tz) on the ellipse, beyond its size on the spectrum
_MOST_TRANSIENT = 8.0  # of the vectors, where a pole keeps the ellipse inside the numerical range
# Speed.
MOST_DEGREE = 4e5
_MOST_POLES = 20_000
_LOG_ACCURACY = 28.0  # twelve digits
_ELLIPSES_IN_SEVERAL_DIMENSIONS = 1.5  # a sum of ellipses is blunter than the one inside its box
_TRIALS = 8  # contours between one pole and the next


@dataclass(frozen=True)
class Region:
    """An ellipse and the poles inside it.

    `degree` is a forecast of the terms that a matrix needs, and `length` of those above rounding.
    """

    ellipse: Ellipse
    degree: float
    length: float
    poles: Array = field(default_factory=lambda: np.zeros(0, complex), compare=False)

    @classmethod
    def for_exp(cls, ellipse: Ellipse, t: complex) -> "Region":
        """Return the region for a function that varies no faster than exp(tz)."""
        degree = ellipse.exp_degree(t)
        return cls(ellipse, degree, degree)


def proper(box: Box, t: complex, *, with_zero: bool = False) -> Box:
    """Return the box, not too small to have a series on, and with 0 in it if that is asked."""
    box = box.joined(Box(0, 0)) if with_zero else box
    least = max(1e-2 / abs(t), 1e-9 * box.radius)
    return box.widened(least, 0) if max(box.width, box.height) < least else box


def avoiding_poles(box: Box, functions: Sequence[Function], *, with_zero: bool) -> Region | None:
    """Return the region on which series alone should do, if there is one."""
    times = [t for t, _ in rays([f.t for f in functions])]
    t = max(map(abs, times)) or 1.0
    with_poles = [f for f in functions if not f.is_entire]
    box = proper(box, t, with_zero=with_zero)
    overflows = len(with_poles) < len(functions) and max(map(box.growth, times)) > (
        LARGEST_EXPONENT - 50
    )
    if overflows or not t * box.radius < MOST_DEGREE**2:
        return None
    outer = Ellipse.around(box)
    ellipses = [outer] * all(outer.overshoot(box, time) <= MOST_OVERSHOOT for time in times)
    is_real = not any(time.imag for time in times)
    if is_real and box.height and box.is_flat and (with_poles or not ellipses):
        # The numerical range of convection with diffusion, or of a Markov chain, is about this.
        inner = Ellipse.inside(box)
        height = min(_ELLIPSES_IN_SEVERAL_DIMENSIONS * inner.height, max(inner.width, inner.height))
        ellipses.append(replace(inner, height=height))
    # Functions with one denominator have the same poles.
    distinct = {(f.t, f.recipe.denominator) if f.recipe else f: f for f in with_poles if f.t}
    degrees = [max(map(ellipse.exp_degree, times)) for ellipse in ellipses]
    regions = (
        _clear_of_poles(Region(ellipse, degree, degree), [*distinct.values()])
        for ellipse, degree in zip(ellipses, degrees, strict=True)
        if degree < MOST_DEGREE
    )
    usable = [region for region in regions if region and region.length < MOST_DEGREE]
    return min(usable, key=lambda region: region.degree, default=None)


def _clear_of_poles(region: Region, functions: Sequence[Function]) -> Region | None:
    """The series converges inside the ellipse with these foci that meets the first pole."""
    ellipse = region.ellipse
    if not functions:
        return region
    if max(ellipse.reach(f.t) for f in functions) > MOST_DEGREE:
        return None
    pole = min(f.clearance(ellipse, region.degree) for f in functions)
    if pole == 0:
        return None
    foci = max(math.sqrt(abs(ellipse.delta)), 0.5 * min(pole, 1))
    room = math.log(pole / foci)
    if not room > 1e-7:
        return None
    level = min(1.0, pole * math.exp(-room / 5))
    if -math.log(level) * region.degree > _MOST_TRANSIENT:
        return None
    degree = 1.5 * _LOG_ACCURACY / room + region.degree  # if the eigenvalues lie between the foci
    degree = min(degree, _LOG_ACCURACY / math.log(pole) + 4) if pole > 1 else degree
    contour = ellipse if level == 1 else ellipse.scaled(level)
    return Region(contour, degree, _LOG_ACCURACY / math.log(pole / level) + 4)


def enclosing_poles(core: Ellipse, f: Function, margin: float) -> Region | None:
    """Return a region with about `margin` times the core's capacity, whose edge avoids the poles.

    On the core its series converges like margin⁻ᵏ. Return None if the poles are unknown, or too
    many.
    """
    outer = core.scaled(1.2 * margin)
    poles = f.poles_near(outer, 20) if outer.reach(f.t) < math.pi * _MOST_POLES else None
    if poles is None:
        return None
    levels = np.log(core.levels(poles))
    beyond = np.sort(levels[levels > math.log(margin)])
    span = min(2 * (beyond[:5].max() - math.log(margin)), 0.15) if len(beyond) else 0.15
    trials = math.log(margin) + span * np.arange(_TRIALS) / _TRIALS
    gaps = np.abs(levels - trials[:, np.newaxis]).min(axis=1)
    level, gap = trials[np.argmax(gaps)], gaps.max()
    return Region(core.scaled(math.exp(level)), 32 / level, 30 / gap, poles[levels < level])
