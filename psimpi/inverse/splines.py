"""Fitting a profile that is given as a table: a spline between each two of its breaks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.errors import InputError
from psimpi.inverse.fitting import Fit, Fitter
from psimpi.inverse.piecewise import Piecewise

_SAME_TIME = 1e-9  # of T: times in a file are rounded
_MOST_UNCERTAINTY = 1e-2  # of g's largest value, between a cubic and a quintic spline
_SCATTER = 10  # rounded samples scatter up to this many times as far as the two splines differ
_SAFETY = 3  # the two splines may agree better than either is right


@dataclass(frozen=True)
class _Stretch:
    """The samples from which g is interpolated on [start, stop], where it is smooth."""

    start: float
    stop: float
    times: Array
    values: Array


class _Splines:
    """A stretch's quintic spline, and a cubic one whose distance from it is the uncertainty."""

    def __init__(self, stretch: _Stretch) -> None:
        from scipy.interpolate import make_interp_spline  # which takes long to import

        times, values = stretch.times, stretch.values
        # Few samples allow only lower degrees. These must still differ, to measure anything.
        self.cubic = make_interp_spline(times, values, max(min(3, len(times) - 2), 1))
        self.quintic = make_interp_spline(times, values, min(5, len(times) - 1))
        inner = times[(stretch.start < times) & (times < stretch.stop)]
        self.knots = np.concatenate([[stretch.start], inner, [stretch.stop]])
        self.middles = self.knots[:-1] + np.diff(self.knots) / 2
        self.gaps = np.abs(self.cubic(self.middles) - self.quintic(self.middles))


def fit_table(
    times: Array, values: Array, T: float, breaks: Sequence[float], name: str
) -> tuple[Fit, float]:
    """Return the fit on [0, T], and the mean by which g may differ from it between the samples.

    `name` is the table's in a message.
    """
    _require_usable(times, T, breaks, name)
    peak, fits, uncertainty = float(np.abs(values).max()), [], 0.0
    for stretch in _stretches(times, values, T, breaks, name):
        splines = _Splines(stretch)
        gap, ends = float(splines.gaps.max()), splines.knots[[0, -1]]
        if gap > _MOST_UNCERTAINTY * peak:
            raise InputError(
                f"{name} is too rough near t = {splines.middles[np.argmax(splines.gaps)]:.3g}: its "
                f"samples leave g uncertain by {gap / peak:.0%}; write the time of a jump twice, "
                "list that of a kink in problem.breaks, or sample a smooth g more finely"
            )
        grid = np.sort(np.append(splines.knots, splines.middles))
        exact, scatter = splines.quintic(grid), min(_SCATTER * gap, _MOST_UNCERTAINTY * peak)
        size = float(np.abs(exact).mean())
        fit = Fitter(splines.quintic, grid, exact, size, scatter, gap / 100, is_even=False).fit(
            ends
        )
        misses = np.abs(fit.values.at(splines.middles) - splines.cubic(splines.middles))
        uncertainty += _SAFETY * float(misses @ np.diff(splines.knots)) / T
        # The fit is as good a guess of g as the spline, so only its rounding is our error.
        rounding = 8 * UNIT_ROUNDOFF * np.abs(fit.values.table).sum(axis=1, keepdims=True)
        fits.append(Fit(fit.values, Piecewise(fit.values.edges, rounding)))
    return Fit.joined(fits), uncertainty


def _require_usable(times: Array, T: float, breaks: Sequence[float], name: str) -> None:
    if len(times) < 2:
        raise InputError(f"{name} must hold two or more samples, with times that increase")
    if (falls := np.diff(times) < 0).any():
        raise InputError(
            f"{name} has the time {times[1:][falls][0]:g} after {times[:-1][falls][0]:g}, but "
            "needs times that increase; sort its rows"
        )
    if (thrice := times[2:] == times[:-2]).any():
        raise InputError(
            f"{name} has the time {times[2:][thrice][0]:g} three times; a jump takes two rows, "
            "with g before and after it"
        )
    if times[0] > _SAME_TIME * T or times[-1] < T * (1 - _SAME_TIME):
        raise InputError(
            f"{name} has times from {times[0]:g} to {times[-1]:g}, which do not cover "
            f"[0, T] = [0, {T:g}]"
        )
    for t in breaks:
        if not times[0] - _SAME_TIME * T <= t <= times[-1] + _SAME_TIME * T:
            raise InputError(
                f"problem.breaks holds {t:g}, but {name} has times from {times[0]:g} to "
                f"{times[-1]:g}; leave it out"
            )


def _stretches(
    times: Array, values: Array, T: float, breaks: Sequence[float], name: str
) -> Iterator[_Stretch]:
    """Yield the stretches between the breaks and the repeated times that lie in [0, T]."""
    cuts = [times[0], times[-1], *times[1:][np.diff(times) == 0]]
    for t in breaks:
        nearest = times[np.argmin(np.abs(times - t))]
        cuts.append(nearest if abs(nearest - t) <= _SAME_TIME * T else t)
    for start, stop in pairwise(np.unique(cuts).tolist()):
        # The outermost ones may end a rounding short of [0, T].
        ends = 0.0 if start == times[0] else max(start, 0), T if stop == times[-1] else min(stop, T)
        if ends[0] >= ends[1]:
            continue
        first, last = np.searchsorted(times, start, "right"), np.searchsorted(times, stop, "left")
        inner = _Stretch(*ends, times[first:last], values[first:last])
        for row, cut in ((first - 1, start), (last, stop)):
            if times[row] == cut:
                is_shared = 0 < row < len(times) - 1 and times[row - 1] < cut < times[row + 1]
                inner = _extended(inner, cut, values[row], is_shared=is_shared)
        if len(inner.times) < 2:
            raise InputError(
                f"{name} has fewer than two samples from t = {start:g} to {stop:g}, but needs two "
                "between any two breaks; add samples, or remove a break"
            )
        yield inner


def _extended(stretch: _Stretch, time: float, value: complex, *, is_shared: bool) -> _Stretch:
    """Add the sample at an end, unless it `is_shared` with a neighbour, and lies beyond a jump."""
    place = np.searchsorted(stretch.times, time)
    times, values = np.insert(stretch.times, place, time), np.insert(stretch.values, place, value)
    longer = _Stretch(stretch.start, stretch.stop, times, values)
    if is_shared and len(stretch.times) >= 3:  # fewer cannot tell how smooth they are
        rounding = _SCATTER * UNIT_ROUNDOFF * np.abs(values).max()
        own = _Stretch(times[0], times[-1], stretch.times, stretch.values)
        both = _Stretch(times[0], times[-1], times, values)
        if _Splines(both).gaps.max() > _SCATTER * (_Splines(own).gaps.max() + rounding):
            return stretch
    return longer
