"""A problem's answer for noisy data."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from psimpi.action import routes as vectors
from psimpi.action.iterative import metered
from psimpi.action.meter import Meter
from psimpi.array_types import TINY, Array
from psimpi.inverse import filtering, lsqr, resolvent_space, whole_svd
from psimpi.inverse.answers import amplified, column_norms
from psimpi.inverse.choice import LARGEST_GAIN, Choice, Noise
from psimpi.inverse.comparison import Candidate, best_answer
from psimpi.inverse.inner_products import InnerProduct, inner_products
from psimpi.inverse.problem import Problem
from psimpi.inverse.regularisers import Regularised, Regulariser, Run
from psimpi.operators.operator import Operator
from psimpi.planning.planner import Plan, Plans
from psimpi.scalar.phi import Phi
from psimpi.tasks import Answer, Stability, Watcher

ROUTES = (whole_svd.plans, filtering.plans, resolvent_space.plans, lsqr.plans)

_HARMLESS = 1e-3  # an error of our arithmetic, relative to that which the noise causes
_NEAR_CHOICE = 40  # parameters on each side of the chosen one, in a report


def first_plan(operator: Operator, problem: Problem, columns: int) -> Plan[Run]:
    """Return the plan that is tried first, with the memory of the data added. Collective."""
    assert problem.noise is not None
    plan = next(iter(_plans(inner_products(operator, problem.noise)[0], problem, ExitStack())))
    data = columns * (1 + 2 * max(len(problem.shares), 1)) * operator.n * operator.dtype.itemsize
    return replace(plan, memory=plan.memory + data)


def _plans(inner: InnerProduct, problem: Problem, stack: ExitStack) -> Plans[Run]:
    wanted = Regulariser(inner, problem.forward, stack)
    return Plans(inner.operator.grid, [route(wanted) for route in ROUTES])


def solve_with_noise(
    operator: Operator, problem: Problem, inputs: Sequence[Array], watch: Watcher | None
) -> Answer[Array]:
    """Return the regularised answer. Each column has its own parameter. Collective."""
    assert problem.noise is not None
    accuracy = max(min(problem.tol, problem.noise / 1e4), 1e-13)
    data = inputs[0].astype(np.result_type(operator.dtype, *inputs))
    if len(inputs) > 1:
        request = replace(problem.request((Phi(0, t=problem.T),)), tol=accuracy)
        data -= vectors.compute(operator, request.on([inputs[1]]), watch).value[0]
    sizes, measured = (column_norms(operator, x[np.newaxis])[0] for x in (data, inputs[0]))
    meter, found = Meter("regularising", watch, len(sizes)), {}
    with ExitStack() as stack:
        candidates = [
            Candidate(inner, partial(_solve, _plans(inner, problem, stack), meter=meter))
            for inner in inner_products(operator, problem.noise)
        ]
        for j, size in enumerate(sizes):
            noise = Noise(problem.noise * measured[j] / max(size, TINY), operator.n, accuracy)
            if operator.grid.max(size > 0 and noise.norm < 1):
                found[j] = best_answer(candidates, np.ascontiguousarray(data[:, j] / size), noise)
            meter.next_column()
    gains = np.zeros(len(sizes))
    for j, size in enumerate(sizes):
        data[:, j] = size * found[j].value if j in found else 0
        gains[j] = LARGEST_GAIN / found[j].choice.alpha if j in found else 0
    # The report describes the column that was regularised most.
    most = max(found, key=lambda j: found[j].choice.alpha, default=None)
    name = first_plan(operator, problem, 1).name if most is None else found[most].route
    answer = metered(operator, name, data[np.newaxis], meter)
    answer = answer.with_error(max((one.error for one in found.values()), default=0))
    answer = replace(answer, stability=Stability(noise=problem.noise))
    if most is not None:
        answer = _described(answer, found[most].choice, sizes[most] / max(measured[most], TINY))
    answer = amplified(operator, answer, inputs[0], gains[np.newaxis])
    if problem.times is not None:
        answer = _trajectory(operator, problem, answer, watch)
    answer = vectors.warned(operator, answer, max(problem.tol, _HARMLESS))
    return answer.warning(*_warnings(problem.noise, found, sizes / np.maximum(measured, TINY)))


def _solve(plans: Plans[Run], data: Array, noise: Noise, meter: Meter) -> Regularised:
    return plans.first_to_finish(
        lambda plan: replace(plan.run(data, noise, meter), route=plan.name)
    )


def _described(answer: Answer[Array], choice: Choice, scale: float) -> Answer[Array]:
    near = slice(max(choice.place - _NEAR_CHOICE, 0), choice.place + _NEAR_CHOICE + 1)
    pairs = zip(
        choice.alphas[near].tolist(), (scale * choice.residuals[near]).tolist(), strict=True
    )
    stability = replace(answer.stability, regularization=choice.alpha, residuals=tuple(pairs))
    return replace(answer, stability=stability)


def _trajectory(
    operator: Operator, problem: Problem, start: Answer[Array], watch: Watcher | None
) -> Answer[Array]:
    rows = [(Phi(0, t=share * problem.T),) for share in problem.shares]
    states = vectors.compute(operator, problem.request(*rows).on([start.value[0]]), watch)
    error = start.outcome.error_estimate + states.outcome.error_estimate
    return replace(start, value=states.value).with_error(error)


def _warnings(noise: float, found: dict[int, Regularised], shares: Array) -> tuple[str, ...]:
    """`shares` has, for each column, the norm of what is to be explained, over the data's."""
    warnings = []
    misfits = [
        shares[j] * one.choice.residuals.min() for j, one in found.items() if not one.choice.fits
    ]
    if misfits:
        warnings.append(
            f"The data cannot be fitted to the noise {noise:g}: the least relative residual is "
            f"{max(misfits):.1e}. The true noise is larger, or the model is wrong; the answer is "
            "the steadiest one near that residual."
        )
    if larger := [shares[j] * one.true_noise for j, one in found.items() if one.true_noise]:
        warnings.append(
            f"The data cannot be fitted to the noise {noise:g} without fitting noise: they hold "
            f"white noise of about {max(larger):.2g}, and the answer is regularised for that."
        )
    if any(share > 0 and j not in found for j, share in enumerate(shares)):
        warnings.append("The source's effect on the data is below their noise, so the answer is 0.")
    return tuple(warnings)
