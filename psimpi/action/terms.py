"""A request's outputs by one Chebyshev series each, and the ellipse that suits them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psimpi.action.columns import Meter, Part
from psimpi.action.ellipse import Ellipse
from psimpi.action.functions import LARGEST_EXPONENT, Function
from psimpi.action.ratios import Ratio
from psimpi.action.request import Outputs, is_combination, times_of
from psimpi.action.series import series_of, sum_series, sum_with_sources
from psimpi.array_types import Array
from psimpi.operators.bounds import Box
from psimpi.operators.operator import Operator

# Accuracy. The first two are logarithms of factors by which rounding grows.
MOST_OVERSHOOT = 3.0  # of exp(tz) on the ellipse, beyond its size on the spectrum
_MOST_TRANSIENT = 8.0  # of the vectors, where a pole keeps the ellipse inside the numerical range
_MOST_SOURCES = 4  # Taylor coefficients of F_k grow too quickly beyond this order
# Speed.
MOST_DEGREE = 4e5
_LOG_ACCURACY = 28.0  # twelve digits
_ELLIPSES_IN_SEVERAL_DIMENSIONS = 1.5  # a sum of ellipses is blunter than the one inside its box


@dataclass(frozen=True)
class Region:
    """An ellipse, the `degree` that should be needed, and the `length` of the series on it."""

    ellipse: Ellipse
    degree: float
    length: float

    @classmethod
    def for_exp(cls, ellipse: Ellipse, t: float) -> "Region":
        """Return the region for φ-functions, up to the time t."""
        return cls(ellipse, ellipse.exp_degree(t), ellipse.exp_degree(t))


def proper(box: Box, t: float, *, with_zero: bool) -> Box:
    """Return the box, not too small to have a series on, and with 0 in it if sources need that."""
    box = box.joined(Box(0, 0)) if with_zero else box
    least = max(1e-2 / abs(t), 1e-9 * box.radius)
    return box.widened(least, 0) if max(box.width, box.height) < least else box


def region_for(box: Box, outputs: Outputs) -> Region | None:
    """Return the region on which one series should do, if there is one."""
    times = times_of(outputs)
    t = max(map(abs, times)) or 1.0
    functions = {_with_same_poles(f) for row in outputs for f in row if not f.is_entire}
    box = proper(box, t, with_zero=takes_sources(outputs))
    has_exp = any(f.is_entire for row in outputs for f in row)
    if not t * box.radius < MOST_DEGREE**2 or (
        has_exp and max(map(box.growth, times)) > LARGEST_EXPONENT - 50
    ):
        return None
    ellipses = []
    if t * (Ellipse.around(box).width - box.width / 2) <= MOST_OVERSHOOT:
        ellipses.append(Ellipse.around(box))
    if 0 < box.height <= 1.05 * box.width and (functions or not ellipses):
        # The numerical range of convection with diffusion, or of a Markov chain, is about this.
        inner = Ellipse.inside(box)
        height = min(_ELLIPSES_IN_SEVERAL_DIMENSIONS * inner.height, max(inner.width, inner.height))
        ellipses.append(replace(inner, height=height))
    regions = (
        _clear_of_poles(Region.for_exp(ellipse, t), functions)
        for ellipse in ellipses
        if ellipse.exp_degree(t) < MOST_DEGREE
    )
    usable = [region for region in regions if region and region.length < MOST_DEGREE]
    return min(usable, key=lambda region: region.degree, default=None)


def _with_same_poles(f: Function) -> Function:
    return Ratio(t=f.t, bottom=f.bottom) if isinstance(f, Ratio) else replace(f, weight=1)


def _clear_of_poles(region: Region, functions: set[Function]) -> Region | None:
    """The series converges inside the ellipse with these foci that meets the first pole."""
    ellipse, functions = region.ellipse, {f for f in functions if f.t}
    if not functions:
        return region
    reach = abs(ellipse.centre.imag) + ellipse.height
    if reach * max(abs(f.t) for f in functions) > MOST_DEGREE:
        return None
    pole = min(
        f.pole_level(ellipse, region.degree)
        if isinstance(f, Ratio)
        else float(ellipse.levels(f.poles(reach)[0]).min())
        for f in functions
    )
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


def takes_sources(outputs: Outputs) -> bool:
    """Say whether all inputs can share one recurrence."""
    return is_combination(outputs) and 1 < len(outputs[0]) <= _MOST_SOURCES + 1


def sum_terms(
    operator: Operator,
    outputs: Outputs,
    region: Region,
    vectors: Sequence[Array],
    tol: float,
    meter: Meter,
) -> Part:
    """Return the outputs for one vector of each input. Collective."""
    by_input = list(zip(*outputs, strict=True))
    if takes_sources(outputs):
        series = series_of(operator, by_input[0], region.ellipse, region.length)
        t = float(np.abs(times_of(outputs)).max())
        return sum_with_sources(operator, series, vectors, t, tol, meter)
    tol /= len(vectors)
    first, *others = (
        sum_series(operator, series_of(operator, fs, region.ellipse, region.length), b, tol, meter)
        for fs, b in zip(by_input, vectors, strict=True)
    )
    return sum(others, first)
