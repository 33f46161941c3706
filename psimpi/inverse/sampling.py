"""Fitting a profile that is given as a function, of which we know only what samples show."""

import math
import reprlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.errors import InputError
from psimpi.inverse.fitting import Fit, Fitter, too_rough
from psimpi.inverse.piecewise import Piecewise

# Evenly spaced samples. The first count costs milliseconds for a formula. The second is taken if
# the first shows nothing, or a pulse so short that others like it could have been missed.
_COUNTS = (1 << 14, 1 << 18)
_OFFSET = (math.sqrt(5) - 1) / 2  # of a step, so that no sample is at a round time
_TOWARDS_ENDS = 2.0 ** -np.arange(10, 44, 0.25)  # more samples at these shares of T from 0 and T
_MOST_NOISE = 1e-9  # of g's largest value, as from a function that solves an equation itself


def fit_function(
    g: Callable[[float], Any], T: float, breaks: Sequence[float]
) -> tuple[Fit, tuple[str, ...]]:
    """Return the fit of g on [0, T], and any warning. g is called with one time at a time."""
    if not callable(g):
        raise InputError(f"profile is {reprlib.repr(g)}, but it must be a function g(t)")
    edges, sampler = _edges(breaks, T), partial(_values, g)
    near_ends = T * np.concatenate([[0, 1], _TOWARDS_ENDS, 1 - _TOWARDS_ENDS])
    more = near_ends, sampler(near_ends)
    for count in _COUNTS:
        times = (np.arange(count) + _OFFSET) * (T / count)
        values = sampler(times)
        noise = _MOST_NOISE * float(np.abs(values).max())
        fit = Fitter(sampler, times, values, float(np.abs(values / count).sum()), noise).fit(
            edges, more
        )
        _require_bounded(fit)
        pulse = _short_pulse(fit, edges, T / count)
        if pulse is None and fit.values.table.any():
            break
        # What one grid has found by luck, the next must not lose.
        middles = fit.values.edges[:-1] + fit.values.lengths / 2
        more = np.append(more[0], middles), np.append(more[1], sampler(middles))
    warning = (
        f"The profile has a pulse near t = {pulse or 0:.6g} that is about as short as the step "
        f"between its samples, {T / count:.1e}, or shorter, so others may have been missed; list "
        "the start and the end of every such pulse in `breaks`."
    )
    return _with_rounded_jumps(fit, edges), () if pulse is None else (warning,)


def _edges(breaks: Sequence[float], T: float) -> Array:
    """Return 0, T and the breaks between. Times that differ by rounding alone count as one."""
    for t in breaks:
        if not -1e-12 * T <= t <= T * (1 + 1e-12):
            raise InputError(
                f"breaks holds {t:g}, which is outside [0, T] = [0, {T:g}]; leave it out"
            )
    times = np.unique(np.clip([0, *breaks, T], 0, T))
    is_apart = np.diff(times) > 4 * np.spacing(times[1:])
    return np.concatenate([[0], times[1:][is_apart][:-1], [T]])


def _require_bounded(fit: Fit) -> None:
    """Near a pole, even the shortest pieces miss a part of g that counts."""
    peaks = np.abs(fit.values.table).sum(axis=1)
    errors = fit.errors.table[:, 0]
    missed = np.where(errors > _MOST_NOISE * peaks, errors, 0) * fit.values.lengths
    typical = fit.values.mean_size()
    if (errors > _MOST_NOISE * peaks.max()) @ missed > _MOST_NOISE * typical * fit.values.edges[-1]:
        raise too_rough(fit.values.edges[np.argmax(missed)], "polynomials do not fit it there")


def _short_pulse(fit: Fit, announced: Array, step: float) -> float | None:
    """Return the time of an unannounced pulse that is over within a step to either side."""
    g = fit.values
    is_found = ~np.isin(g.edges, announced)
    is_short = (g.lengths < 2 * step) & (is_found[:-1] | is_found[1:])
    middles = (g.edges[:-1] + g.lengths / 2)[is_short, np.newaxis]
    offsets = step * np.array([-2, -1, 1, 2])
    is_outside = (middles + offsets < 0) | (middles + offsets > g.edges[-1])
    around = g.at(middles + np.where(is_outside, -offsets, offsets))
    # It stands out by an order of magnitude from the change round it, and from noise.
    change = np.abs(around - around[:, :1]).max(axis=1, initial=0)
    heights = np.abs(g.at(middles) - around).min(axis=1, initial=np.inf)
    pulses = middles[heights > 10 * (change + _MOST_NOISE * g.mean_size()), 0]
    return float(pulses[0]) if pulses.size else None


def _with_rounded_jumps(fit: Fit, announced: Array) -> Fit:
    """A jump is located between two floats. Count that gap as an error of its larger side."""
    before, after = fit.values.jumps()
    inner, errors = fit.values.edges[1:-1], fit.errors.table[:, 0].copy()
    areas = np.abs(after - before) * 2 * UNIT_ROUNDOFF * inner * ~np.isin(inner, announced)
    sides = np.arange(len(inner)) + (np.abs(after) > np.abs(before))
    np.add.at(errors, sides, areas / fit.values.lengths[sides])
    return Fit(fit.values, Piecewise(fit.errors.edges, errors[:, np.newaxis]))


def _values(g: Callable[[float], Any], times: Array) -> Array:
    given = []
    try:
        for t in times.tolist():
            given.append(g(t))
    except (ValueError, ArithmeticError, IndexError) as error:
        raise InputError(
            f"the profile fails at t = {t:g} ({error}); it must cover [0, T]"
        ) from error
    if all(isinstance(value, float | int | complex | np.number) for value in given):
        values = np.array(given)
        if values.dtype.kind in "biufc" and np.isfinite(values).all():
            return values.astype(complex if values.dtype.kind == "c" else float)
    return np.array([_number(value, t) for value, t in zip(given, times, strict=True)])


def _number(given: Any, t: float) -> complex:
    value = np.asarray(given)
    if value.size != 1 or value.dtype.kind not in "biufc" or not np.isfinite(value).all():
        raise InputError(
            f"the profile gives {reprlib.repr(given)} at t = {t:g}, but must give one finite "
            "number at every time of [0, T]"
        )
    return value.item() * 1.0  # type: ignore[no-any-return]
