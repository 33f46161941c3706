"""How much a problem's function can magnify a vector, and whether the problem has one answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from psimpi.action import routes as vectors
from psimpi.action.whole_function import keeps_functions
from psimpi.array_types import LARGEST_EXPONENT, UNIT_ROUNDOFF, Array
from psimpi.errors import NumericalError, PoleError, SingularError
from psimpi.inverse import shifted
from psimpi.inverse.problem import Problem
from psimpi.inverse.profile import Profile
from psimpi.operators.operator import Operator
from psimpi.scalar.function import Function
from psimpi.scalar.phi import Phi, Psi
from psimpi.scalar.ratio import Ratio
from psimpi.scalar.transforms import PHI_1, Transform
from psimpi.spectrum.findings import spectrum_of

_PROBE_TOLERANCE = 1e-4
_AT_POLE = 1e12  # a gain this far above the stiffest mode's is rounding at a pole
_NO_TRACE = 300.0  # times the profile's error: a smaller response is not known to differ from 0
_DIP = 1e-4  # of the response, below which the distance to the spectrum is measured
_MOST_DIPS = 8
_FADES = 1e-2  # of the strongest trace: a weaker one of the fast modes costs two digits or more
_FADING_ADVICE = "take an earlier T, or give the data's noise, for a regularised source"
FADING = (
    "the profile is so small towards t = T that the fast modes leave little trace in u(T); "
    + _FADING_ADVICE
)


@dataclass(frozen=True)
class SourceGain:
    """The norm of the map from u(T) to the source, and the relative error from the profile's."""

    norm: float
    error: float
    fades: bool  # whether the fast modes leave much less trace than others


def is_near_real_axis(operator: Operator, T: float) -> bool:
    """Say whether the functions' values on the real axis must do for their norms. Collective.

    They are exact for a real spectrum. For a flat one they spare a large matrix the measuring.
    """
    spectrum = spectrum_of(operator)
    if spectrum.is_real:
        return True
    box = spectrum.box([T])
    return box.is_flat and not keeps_functions(operator)


def real_points(operator: Operator, T: float, *, sharp: bool = False) -> Array:
    """Return ascending points that cover the real parts of T·A's spectrum. Collective."""
    box = spectrum_of(operator).box([T], sharp=sharp)
    left, right = T * box.left, T * box.right
    steps = np.append(0, np.geomspace(1e-3, max(right - left, 1), 300))
    return np.unique(np.clip(np.concatenate([right - steps, -steps, steps]), left, right))


def gains_of(operator: Operator, problem: Problem, functions: Sequence[Function]) -> Array:
    """Return about the 2-norm of each function of the operator. Collective."""
    if is_near_real_axis(operator, problem.T):
        z = real_points(operator, problem.T) / problem.T
        return np.array([np.abs(f.at(z)).max() for f in functions])
    return _probed(operator, problem, functions)


def _probed(operator: Operator, problem: Problem, functions: Sequence[Function]) -> Array:
    """Take two steps of the power method. The second is from the largest output of the first."""
    layout, x = operator.layout, operator.layout.random(2)
    request = replace(problem.request(*((f,) for f in functions)), tol=_PROBE_TOLERANCE)
    gains = np.zeros(len(functions))
    for _ in range(2):
        if not (size := layout.norms(x)[0]):
            break
        images = np.ascontiguousarray(
            vectors.compute(operator, request.on([x / size])).value[..., 0]
        )
        gains = operator.grid.decide(layout.norms(images)[:, 0].clip(gains).copy)
        x = images[np.argmax(gains)]
    return gains


def require_no_resonance(operator: Operator, problem: Problem) -> None:
    """Raise NumericalError if T·A has an eigenvalue 2πik, for a k other than 0. Collective."""
    if not spectrum_of(operator).is_real and _is_at_pole(operator, problem, Psi(1, t=problem.T)):
        raise NumericalError(
            "the periodic state is not unique, or does not exist: to working precision A has a "
            "resonant eigenvalue, 2πik/T for a whole number k; change T, or add damping"
        )


def periodic_gain(
    operator: Operator, problem: Problem, transform_at: Callable[[float], Transform]
) -> float:
    """Return about the largest norm of transform/φ₁ at the problem's times. Collective."""
    x = real_points(operator, problem.T)
    x = np.append(x[::16], x[-1])  # the quotient is a weighted mean of the kernel, so it is smooth
    ratios = (Ratio(numerator=transform_at(time), denominator=PHI_1) for time in problem.moments)
    return operator.grid.max(max((np.abs(f.at(x)).max() for f in ratios), default=0.0))


def source_gain(operator: Operator, problem: Problem, profile: Profile) -> SourceGain:
    """Measure it, or raise NumericalError if a mode leaves no trace in u(T). Collective."""
    T, spectrum, grid = problem.T, spectrum_of(operator), operator.grid
    f, box = Ratio(t=T, denominator=profile.response), spectrum.box([T])
    is_flat, is_real = (
        spectrum.is_real or box.is_flat,
        is_near_real_axis(operator, T),
    )
    points = real_points(operator, T)
    if grid.max(_fades(profile, points)):  # then all depends on where the spectrum ends
        points = real_points(operator, T, sharp=True)
    fades = bool(grid.max(_fades(profile, points)))
    trace_error = partial(_trace_error, profile, grid.max(_trace(profile, points).max()))
    far = _far_end(points)
    is_lost = fades and grid.max(all(_trace(profile, far) <= _NO_TRACE * trace_error(far)))
    if is_lost and is_real:
        raise faded()
    x = None
    if is_flat and not is_lost:
        x = _points_of_spectrum(operator, profile, T, points, trace_error)
    try:
        is_at_pole = (x is None or not spectrum.is_real) and _is_at_pole(operator, problem, f)
        if is_at_pole:
            raise NumericalError(_undetermined("an eigenvalue of A", profile))
        if x is not None and is_real:
            gain, error = np.abs(f.at(x / T)).max(), (trace_error(x) / _trace(profile, x)).max()
        else:
            gain = _probed(operator, problem, [f])[0]
            worst = gain / (1 + T * box.radius)
            error = worst * trace_error(points).max()
            if not is_flat and grid.max(worst * profile.uncertainty) > 1:
                raise NumericalError(_undetermined("an eigenvalue of A", profile))
    except NumericalError:
        if is_lost:
            raise faded() from None
        raise
    if fades and not grid.max(error) < 1:
        raise faded()
    return SourceGain(grid.max(gain) / T / profile.size, grid.max(error), fades)


def faded() -> NumericalError:
    """Return the error for a source whose fast modes have decayed by the time T."""
    return NumericalError(
        "the profile leaves the source undetermined: it is so small towards t = T that the fast "
        f"modes leave no trace in u(T); {_FADING_ADVICE}"
    )


def _trace(profile: Profile, x: Array) -> Array:
    """Return a mode's response to the profile, relative to its response to a constant source."""
    return np.asarray(np.abs(Ratio(numerator=profile.response, denominator=PHI_1).at(x)))


def _trace_error(profile: Profile, strongest: float, x: Array) -> Array:
    """Return the error of the trace: the profile's, and the rounding of the strongest trace.

    A growing mode's response is larger than its trace, so that rounding counts less for it.
    """
    own = np.abs(Ratio(numerator=profile.response_error, denominator=PHI_1).at(x))
    share = np.minimum(np.abs(Ratio(denominator=PHI_1).at(x)), 1)
    return np.asarray(own + 2 * UNIT_ROUNDOFF * strongest * share)


def _far_end(x: Array) -> Array:
    """Return a few points at the left end, since one alone might be a zero of the response."""
    return np.asarray(x[0] * np.array([1, 0.97, 0.94]))


def _fades(profile: Profile, x: Array) -> bool:
    weakest, strongest = _trace(profile, _far_end(x)).max(), _trace(profile, x).max()
    return bool(x[0] < -1 and weakest <= _FADES * strongest)


def _points_of_spectrum(
    operator: Operator, profile: Profile, T: float, x: Array, trace_error: Callable[[Array], Array]
) -> Array | None:
    """Return the points x, kept from the response's zeros as far as the eigenvalues are.

    Return None if that cannot be measured.
    """
    for zero in operator.grid.decide(partial(_dips, profile, x)):
        is_origin, is_factored = abs(zero) < 1e-6, shifted.can_factor(operator, T)
        if not (is_origin or is_factored):
            return None
        try:
            inverse = (
                shifted.factored(operator, zero / T)
                if is_factored
                else shifted.stationary(operator, T)
            )
            distance = T / inverse.norm
        except SingularError:
            distance = 0.0
        beside = np.array([zero - distance, zero + distance])
        least = np.maximum(_NO_TRACE * trace_error(beside), profile.uncertainty)
        if operator.grid.max(all(_trace(profile, beside) <= least)):
            raise NumericalError(
                _undetermined(f"the eigenvalue {0 if is_origin else zero / T:.6g}", profile)
            )
        x = np.append(x[np.abs(x - zero) > distance], beside[np.argmax(_trace(profile, beside))])
    return x


def _dips(profile: Profile, x: Array) -> list[float]:
    """Return the places among and next to the points x where the response nearly vanishes."""
    x = np.concatenate([[x[0] - 1e-3], x, [x[-1] + 1e-3]])
    traces = _trace(profile, x)
    is_dip = (traces[1:-1] <= traces[:-2]) & (traces[1:-1] < traces[2:])
    zeros = []
    for k in sorted(np.flatnonzero(is_dip), key=lambda k: traces[k + 1])[:_MOST_DIPS]:
        zoom, best = x[k : k + 3], 1
        for _ in range(13):
            zoom = np.linspace(zoom[max(best - 1, 0)], zoom[min(best + 1, len(zoom) - 1)], 33)
            best = int(np.argmin(_trace(profile, zoom)))
        zeros.append(float(zoom[best]))
    depth = max(_DIP, profile.uncertainty)
    return [zero for zero in zeros if _trace(profile, np.array([zero]))[0] < depth]


def _is_at_pole(operator: Operator, problem: Problem, f: Function) -> bool:
    """Apply f to a random vector that exp has smoothed, so that fast modes cannot hide a pole."""
    layout, x = operator.layout, operator.layout.random(2)
    if spectrum_of(operator).box([problem.T]).growth(problem.T) < LARGEST_EXPONENT:
        smoothing = replace(problem.request((Phi(0, t=problem.T),)), tol=1e-6)
        smooth = vectors.compute(operator, smoothing.on([x])).value[0, :, 0]
        x = smooth if 1e-100 < layout.norms(smooth)[0] < layout.norms(x)[0] else x
    request = replace(problem.request((f,)), tol=_PROBE_TOLERANCE)
    try:
        image = vectors.compute(operator, request.on([x])).value[0, :, 0]
    except PoleError:
        return True
    limit = _AT_POLE + 1e3 * problem.T * spectrum_of(operator).radius
    return bool(operator.grid.max(layout.norms(image)[0] / layout.norms(x)[0]) > limit)


def _undetermined(which: str, profile: Profile) -> str:
    cancel = "cancel, as far as its samples tell" if profile.uncertainty else "cancel"
    return (
        f"the profile leaves the source undetermined: for {which}, its effects on u(T) {cancel}; "
        "change T or the profile, or give the data's noise, for a regularised source"
    )
