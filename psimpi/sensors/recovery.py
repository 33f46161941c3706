"""The one way in for readings from sensors, from the library and from the program."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from psimpi.action import routes as vectors
from psimpi.action.request import Request
from psimpi.array_types import Array
from psimpi.errors import InputError
from psimpi.inverse.solving import profile_warnings, require_usable_profile
from psimpi.operators.laplacians import laplacians_of, volumes_of
from psimpi.operators.operator import Operator
from psimpi.planning.planner import Plan
from psimpi.scalar.phi import Phi
from psimpi.sensors import bounds, reduced
from psimpi.sensors.evidence import Evidence
from psimpi.sensors.experiment import Experiment
from psimpi.sensors.posterior import Posterior, mean_variance
from psimpi.sensors.priors import Covariance, Given, Prior, White
from psimpi.sensors.reduced import Reduced
from psimpi.sensors.responses import ENOUGH, TOL, Responses, responses_of
from psimpi.sensors.smoothness import smooth_prior
from psimpi.spectrum.findings import adjoint_or_same
from psimpi.tasks import Answer, Progress, Stability, Watcher

PRIORS = ("smooth", "white")
_FEWEST_ROWS = 32
_UNLIKELY = 4.0  # standard deviations of the sum of the squared residuals

_NO_SIGNAL = (
    "The readings show nothing above their noise, so they cannot tell how large the answer is "
    "where the sensors do not see. std is wide for that reason; a covariance as the prior would "
    "give it "
    "a size."
)
_BLIND = "The sensors see nothing of the answer at these times, so std is that of the prior."
_FEW_READINGS = (
    "There are too few readings to estimate sigma, so it is taken on the large side; give sigma."
)


class Recovered(NamedTuple):
    """This rank's rows of the answer and of its standard deviation, and the readings it gives."""

    value: Array
    std: Array
    fitted: Array


class _Found(NamedTuple):
    value: Array
    variance: Array
    noise: float  # in the unit of the weights
    warnings: tuple[str, ...] = ()


def recover(
    operator: Operator,
    experiment: Experiment,
    u0: Array | None,
    prior: str | Covariance,
    watch: Watcher | None,
) -> Answer[Recovered]:
    """Return the answer. `u0` has this rank's rows. Collective."""
    layout, weights = operator.layout, experiment.weights
    reduced.require_room(operator, experiment)
    require_usable_profile(operator, experiment.profile, "source")

    def tell(label: str, done: int, total: int) -> None:
        if watch is not None:
            watch(Progress(label, done, total))

    with (
        np.errstate(all="ignore"),
        adjoint_or_same(operator) as adjoint,
    ):
        given = Given(layout, prior) if isinstance(prior, Covariance) else None
        _require_real(operator, experiment, u0, given)
        responses, functions = Responses(operator, adjoint, experiment), responses_of(experiment)
        start = np.zeros(1)
        if u0 is not None:
            start = responses.readings([Phi(0, t=t) for t in experiment.times.tolist()], u0)
        data = reduced.reduce(
            operator,
            responses,
            functions,
            experiment.readings - start,
            weights,
            lambda done, total: tell("sensors", done, 2 * total),
        )
        found = _solve(operator, adjoint, experiment, data, given or str(prior), tell)
        fitted = start + responses.readings(functions, found.value)
        tell("readings", 8, 8)
        notices = adjoint.take_notices()
    how = responses.worst or vectors.compute(operator, Request((), TOL)).with_value(None)
    how = vectors.warned(operator, how.with_value(np.zeros(0)), ENOUGH).with_value(None)
    sigma = math.sqrt(found.noise) if experiment.sigma is None else experiment.sigma
    answer = replace(
        how.with_value(Recovered(found.value, np.sqrt(found.variance), fitted)),
        stability=Stability(sigma=float(sigma) if np.ndim(sigma) == 0 else None),
    )
    misfit = operator.grid.decide(lambda: _misfit(experiment, fitted, found.noise))
    return answer.warning(*notices, *found.warnings, *misfit, *profile_warnings(experiment.profile))


def first_plan(operator: Operator, experiment: Experiment) -> Plan[Any]:
    """Return the plan for the sensors' responses, with the forward map's memory. Collective."""
    functions = [f for f in responses_of(experiment) if f] or [Phi(0, t=0.0)]
    functions, m = functions[:: -(-len(functions) // 64)], experiment.sensors.shape[0]
    plan = vectors.first_plan(operator, Request(tuple((f,) for f in functions), TOL))
    rows = min(m * len(functions), 2 * min(reduced.MOST_RANK, operator.n))
    steps = f"for each of {m} sensors, {plan.steps}; then up to {rows} rows give the posterior"
    memory = plan.memory + reduced.BLOCKS_HELD * rows * operator.n * operator.dtype.itemsize
    return replace(plan, steps=steps, memory=memory)


def _solve(
    operator: Operator,
    adjoint: Operator,
    experiment: Experiment,
    data: Reduced,
    wanted: str | Prior,
    tell: Callable[[str, int, int], None],
) -> _Found:
    layout, grid, knows_noise = operator.layout, operator.grid, experiment.sigma is not None
    power, volumes = data.leading(0).spare, volumes_of(operator)
    if not (len(data.rows) and (power or knows_noise)):
        return _unseen(operator, experiment, data, wanted)
    tell("prior", 4, 8)
    prior = wanted if isinstance(wanted, Prior) else White(layout, volumes)
    if wanted == "smooth" and (laplacians := laplacians_of(operator, adjoint)):
        try:
            count, noise = grid.decide(lambda: _visible(data, knows_noise=knows_noise))
            data, scales = (
                data.leading(count),
                (experiment.times[-1] or 1.0, math.sqrt(power / noise + 1)),
            )
            smooth = smooth_prior(laplacians, volumes, data, scales, knows_noise=knows_noise)
            tell("posterior", 5, 8)
            posteriors = [first := Posterior(grid, smooth, data, knows_noise=knows_noise)]
            if first.evidence.has_signal:
                envelope = smooth.envelope(laplacians[0], first.mean)
                posteriors += [
                    Posterior(grid, smooth, data, knows_noise=knows_noise, envelope=envelope)
                ]
            return _found(experiment, posteriors, tell)
        finally:
            operator.release(laplacians)
    return _found(experiment, [Posterior(grid, prior, data, knows_noise=knows_noise)], tell)


def _found(
    experiment: Experiment, posteriors: list[Posterior], tell: Callable[[str, int, int], None]
) -> _Found:
    """The last posterior gives the answer, and all give the error bars."""
    last, evidence = posteriors[-1], posteriors[-1].evidence
    tell("error bars", 6, 8)
    variance = mean_variance(posteriors)
    tell("answer", 7, 8)
    value, warnings = (
        bounds.within(last, *experiment.bounds) if experiment.bounds else (last.mean, ())
    )
    warnings += (_NO_SIGNAL,) * (not evidence.has_signal)
    warnings += (_FEW_READINGS,) * (not evidence.tells_noise)
    return _Found(value, variance, evidence.noise, warnings)


def _visible(data: Reduced, *, knows_noise: bool) -> tuple[int, float]:
    """Count the rows that could read more than σ of the white prior's answer, and return σ² too."""
    white = Evidence(np.diag(data.lengths**2), data, knows_noise=knows_noise, knows_size=False)
    signals = white.ratio * white.values
    norm = np.linalg.norm(white.ratio * np.sqrt(white.values) * white.parts / (1 + signals))
    count = np.count_nonzero(data.lengths * norm > math.sqrt(white.noise))
    return max(int(count), _FEWEST_ROWS), white.noise


def _unseen(
    operator: Operator, experiment: Experiment, data: Reduced, wanted: str | Prior
) -> _Found:
    """The answer where F is 0, or where readings that are all 0 leave the noise open."""
    layout, value = operator.layout, np.zeros(operator.layout.count)
    if experiment.bounds:
        value = np.clip(
            value, *(np.broadcast_to(x, layout.n)[layout.mine] for x in experiment.bounds)
        )
    variance = wanted.diagonal if isinstance(wanted, Prior) else np.full(layout.count, np.inf)
    noise = 1.0 if experiment.sigma is not None else data.spare / max(data.spare_count, 1)
    return _Found(value, variance, noise, (_NO_SIGNAL if len(data.rows) else _BLIND,))


def _misfit(experiment: Experiment, fitted: Array, noise: float) -> tuple[str, ...]:
    weights = experiment.weights
    residuals = np.abs(weights * (fitted - experiment.readings))[weights > 0]
    count, total = len(residuals), float(residuals @ residuals)
    if total <= noise * (count + _UNLIKELY * math.sqrt(2 * count) + _UNLIKELY**2 / 2):
        return ()
    worst = int(
        np.argmax(np.nan_to_num(np.abs(weights * (fitted - experiment.readings)) ** 2).sum(axis=0))
    )
    misfit = math.sqrt(total / count / (noise or math.inf))
    suspects = "sigma, the model, the bounds" if experiment.bounds else "sigma, the model"
    sentence = (
        f"The model cannot fit the readings within sigma: it misses them by {misfit:.2g} times "
        f"sigma on average, and most at sensor {worst + 1} (counting from 1). So value and std may "
        f"both be wrong; check {suspects} and the sensors."
    )
    return (sentence,)


def _require_real(
    operator: Operator, experiment: Experiment, u0: Array | None, given: Prior | None
) -> None:
    if not experiment.bounds:
        return
    parts = [operator, experiment.sensors, experiment.readings, *([] if u0 is None else [u0])]
    parts += [given.times(operator.layout.random(0)[np.newaxis])] if given else []
    if any(part.dtype.kind == "c" for part in parts):
        raise InputError("bounds need a real answer, but the matrix or the data are complex")
