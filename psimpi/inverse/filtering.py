"""The route for noisy data and a self-adjoint matrix, by products: the filter is a function of it.

One Chebyshev recurrence gives the residuals and drifts of many parameters, and one more the answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from psimpi.action.columns import by_columns, one_at_a_time
from psimpi.action.meter import Meter
from psimpi.action.request import Request
from psimpi.action.series import series_of, sum_series
from psimpi.array_types import Array
from psimpi.costs import RATES
from psimpi.expansion.region import Region
from psimpi.inverse.choice import (
    Choice,
    Noise,
    answer_factors,
    drift_factors,
    parameters,
    residual_factors,
)
from psimpi.inverse.gains import real_points
from psimpi.inverse.regularisers import Regularised, Regulariser, Run
from psimpi.planning.forecasts import step_seconds
from psimpi.planning.planner import Offers
from psimpi.scalar.function import Function

_EVERY = 4  # of the parameters; the curves are interpolated between those
_BATCH = 9
_CURVE_TOLERANCE = 4e-3
_SERIES = 4  # the work of a typical run
_MOST_DEGREE = 3e4
_LONGER = {True: 8.0, False: 1.5}  # than exp's series, by whether the forward map is exp


@dataclass(frozen=True)
class _Filtered(Function):
    """`factors` of the forward map's values, on the real axis."""

    forward: Callable[[Array], Array]
    factors_of: Callable[[Array, float], Array]
    alpha: float

    def values(self, x: Array) -> Array:
        return self.factors_of(self.forward(x), self.alpha).astype(complex)


def _remembering(f: Function) -> Callable[[Array], Array]:
    """All filters ask for the same points, and a profile's function is slow to evaluate."""
    known: dict[bytes, Array] = {}

    def at(z: Array) -> Array:
        if (key := z.tobytes()) not in known:
            known[key] = f.at(z).ravel()
        return known[key].reshape(z.shape)

    return at


def plans(problem: Regulariser) -> Offers[Run]:
    """It holds few vectors, and factors nothing."""
    operator, forward = problem.operator, problem.forward
    expansions = 4 * _BATCH * RATES.series_call
    yield expansions
    if not problem.inner.is_self_adjoint:
        return
    degree = problem.ellipse.exp_degree(forward.t) * _LONGER[forward.is_damped]
    if degree < _MOST_DEGREE:
        seconds = _SERIES * degree * step_seconds(operator, 1) + expansions
        steps = "a series for the parameter, and one for the answer"
        run = _Filter(problem, Region(problem.ellipse, degree, degree)).solve
        yield problem.plan("Chebyshev", run, seconds, 60 * operator.n, steps)


class _Filter:
    """All methods are collective."""

    def __init__(self, problem: Regulariser, region: Region) -> None:
        self._operator, self._inner = problem.operator, problem.inner
        self._forward, self._region = problem.forward, region

    def solve(self, data: Array, noise: Noise, meter: Meter) -> Regularised:
        """Choose the parameter, and then apply its filter."""
        if noise.alpha is None:
            choice, tol = self._choose(data, noise, meter), noise.accuracy
        else:  # a probe, of which only the norm is wanted
            choice, tol = Choice.fixed(noise.alpha), _CURVE_TOLERANCE
        value, error = self._apply([(answer_factors, choice.alpha)], data, tol, meter)
        return Regularised(value[0], choice, error)

    def _choose(self, data: Array, noise: Noise, meter: Meter) -> Choice:
        """Weigh ever smaller parameters, until none that is left could be chosen."""
        operator, t = self._operator, self._forward.t.real
        values = np.abs(self._forward.at(real_points(operator, t) / t))
        largest = operator.grid.max(np.clip(values.max(), 1e-200, 1e200))
        every = parameters(
            2 * noise.norm**0.25 * largest, min(100 * noise.accuracy, 1e-3) * largest
        )
        known = np.zeros((0, 3))  # the norms of the residual, the drift and the weighted residual
        while True:
            alphas = every[::_EVERY][len(known) :][:_BATCH].tolist()
            wanted = [
                (kind, alpha) for alpha in alphas for kind in (residual_factors, drift_factors)
            ]
            norms = self._norms(self._apply(wanted, data, _CURVE_TOLERANCE, meter)[0])
            known = np.vstack([known, norms])
            choice, is_final = operator.grid.decide(lambda: _weighed(every, known, noise))  # noqa: B023
            if is_final or len(known) == len(every[::_EVERY]):
                return choice

    def _norms(self, vectors: Array) -> Array:
        """Return a row of three norms for each pair of a residual and a drift."""
        plain = self._operator.layout.norms(vectors)[:, 0].reshape(-1, 2)
        weighted = [*map(self._inner.norm, vectors[::2])] if self._inner.mass else plain[:, 0]
        return np.column_stack([plain, weighted])

    def _apply(
        self,
        wanted: Sequence[tuple[Callable[[Array, float], Array], float]],
        data: Array,
        tol: float,
        meter: Meter,
    ) -> tuple[Array, float]:
        operator, at = self._operator, _remembering(self._forward)
        functions = [_Filtered(at, kind, alpha) for kind, alpha in wanted]
        series = series_of(operator, functions, self._region)
        request = Request(tuple((f,) for f in functions), tol).on([data])
        summed = one_at_a_time(lambda xs, tol: sum_series(operator, series, xs[0], tol, meter))
        values, error = by_columns(operator, request, summed, Meter("", None, 1))
        return values[..., 0], error


def _weighed(every: Array, known: Array, noise: Noise) -> tuple[Choice, bool]:
    """Choose among the parameters so far, and say whether smaller ones can be ruled out."""
    from scipy.interpolate import pchip_interpolate  # which takes long to import

    alphas = every[: _EVERY * (len(known) - 1) + 1]
    places, logs = np.arange(len(alphas)), np.log(np.maximum(known, 1e-300))
    residuals, drifts, weighted = np.exp(pchip_interpolate(places[::_EVERY], logs, places)).T
    choice = Choice.among(alphas, residuals, drifts, weighted, noise)
    scores = noise.unsteadiness(alphas, drifts)
    is_past = (
        residuals[-1] < noise.goals(alphas)[-1] * (1 - noise.uncertainty)
        or scores[-1] > 10 * scores[choice.place]
    )
    return choice, bool(choice.fits and is_past)
