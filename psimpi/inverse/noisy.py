"""A problem's answer for noisy data."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from psimpi.action.columns import TINY, Meter
from psimpi.action.functions import Function
from psimpi.array_types import Array
from psimpi.dense.task import Outcome, Watcher
from psimpi.errors import StalledError
from psimpi.inverse.answers import amplified, column_norms, with_error
from psimpi.inverse.choice import LARGEST_GAIN, Choice, Noise
from psimpi.inverse.comparison import Candidate, best_answer
from psimpi.inverse.filtering import ChebyshevFilter, series_degree
from psimpi.inverse.inner_products import InnerProduct, inner_products
from psimpi.inverse.problem import Problem
from psimpi.inverse.regularisers import (
    Bidiagonalisation,
    Regularised,
    Regulariser,
    ResolventSpace,
    WholeSvd,
)
from psimpi.operators.operator import Operator
from psimpi.planning import vectors
from psimpi.planning.route import Answer, Cost, Stability
from psimpi.planning.routes.iterative import fill_of, step_seconds, vector_cost
from psimpi.planning.routes.whole_function import DENSE_UP_TO

_SERIES, _SOLVES = 4, 200  # the work of the two routes for a self-adjoint matrix, in their units
_MOST_DEGREE = 3e4
_HARMLESS = 1e-3  # an error of our arithmetic, beside that which the noise causes
_NEAR_CHOICE = 40  # parameters on each side of the chosen one, in a report


def routes_for(inner: InnerProduct, problem: Problem) -> list[type[Regulariser]]:
    """Return the routes in the order of trying. Collective."""
    operator = inner.operator
    if operator.n <= DENSE_UP_TO:
        return [WholeSvd]
    if not inner.is_self_adjoint:
        return [Bidiagonalisation]
    # Routes differ by a percent or so, hence the forecasts are for one rank, however many run.
    seconds: dict[type[Regulariser], float] = {}
    if (degree := series_degree(operator, problem.forward)) < _MOST_DEGREE:
        seconds[ChebyshevFilter] = _SERIES * degree * step_seconds(operator) * operator.ranks
    if operator.is_sparse or operator.has_user_solver:
        fill = fill_of(operator, on_one_rank=True)
        seconds[ResolventSpace] = fill.factor_seconds + _SOLVES * fill.solve_seconds
    return [
        *sorted(seconds, key=lambda route: operator.grid.max(seconds[route])),
        Bidiagonalisation,
    ]


def forecast(operator: Operator, problem: Problem, columns: int) -> tuple[str, Cost]:
    """Return the name of the first route, and its memory. Collective."""
    assert problem.noise is not None
    route = routes_for(inner_products(operator, problem.noise)[0], problem)[0]
    factors = 2 * fill_of(operator).entries if route is ResolventSpace else 0
    request = replace(
        problem.request(*[(problem.forward,)] * max(len(problem.shares), 1)), columns=columns
    )
    return route.name, vector_cost(operator, request, 0, route.vectors, route.steps, factors)


def solve_with_noise(
    operator: Operator, problem: Problem, inputs: Sequence[Array], watch: Watcher | None
) -> Answer[Array]:
    """Return the regularised answer. Each column has its own parameter. Collective."""
    assert problem.noise is not None
    accuracy = max(min(problem.tol, problem.noise / 1e4), 1e-13)
    data = inputs[0].astype(np.result_type(operator.dtype, *inputs))
    if len(inputs) > 1:
        request = replace(problem.request((Function("phi", 0, problem.T),)), tol=accuracy)
        data -= vectors.compute(operator, request.on([inputs[1]]), watch).value[0]
    sizes, measured = (column_norms(operator, x[np.newaxis])[0] for x in (data, inputs[0]))
    meter, found = Meter("regularising", watch, len(sizes)), {}
    with ExitStack() as stack:
        candidates = []
        for inner in inner_products(operator, problem.noise):
            routes = [kind(inner, problem.forward, stack) for kind in routes_for(inner, problem)]
            candidates.append(Candidate(inner, partial(_first_that_serves, routes, meter=meter)))
        for j, size in enumerate(sizes):
            noise = Noise(problem.noise * measured[j] / max(size, TINY), operator.n, accuracy)
            if operator.grid.max(size > 0 and noise.norm < 1):
                found[j] = best_answer(candidates, np.ascontiguousarray(data[:, j] / size), noise)
            meter.next_column()
    gains = np.zeros(len(sizes))
    for j, size in enumerate(sizes):
        data[:, j] = size * found[j].value if j in found else 0
        gains[j] = LARGEST_GAIN / found[j].choice.alpha if j in found else 0
    outcome = Outcome(
        0, 0.0, max((one.error for one in found.values()), default=0), "double", (), ()
    )
    block = max(span.stop - span.start for span in operator.layout.spans)
    name = routes_for(candidates[0].inner, problem)[0].name  # unless some column has an answer
    answer = Answer(data[np.newaxis], outcome, name, (operator.ranks, 1), block)
    answer = replace(answer, solver=meter.solver or operator.library, steps=meter.most_stages)
    answer = replace(answer, matvecs=meter.most_steps, stability=Stability(noise=problem.noise))
    # The report describes the column that was regularised most.
    if found:
        j = max(found, key=lambda j: found[j].choice.alpha)
        answer = replace(answer, route=found[j].route)
        answer = _described(answer, found[j].choice, sizes[j] / max(measured[j], TINY))
    answer = amplified(operator, answer, inputs[0], gains[np.newaxis])
    if problem.times is not None:
        answer = _trajectory(operator, problem, answer, watch)
    answer = vectors.warned(operator, answer, max(problem.tol, _HARMLESS), negligible=False)
    warnings = _warnings(problem.noise, found, sizes / np.maximum(measured, TINY))
    return replace(
        answer, outcome=replace(answer.outcome, warnings=answer.outcome.warnings + warnings)
    )


def _first_that_serves(
    routes: list[Regulariser], data: Array, noise: Noise, meter: Meter
) -> Regularised:
    """A route that stalls is dropped, for the later columns too."""
    while True:
        try:
            return replace(routes[0].solve(data, noise, meter), route=routes[0].name)
        except StalledError:
            if len(routes) == 1:
                raise
            del routes[0]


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
    rows = [(Function("phi", 0, share * problem.T),) for share in problem.shares]
    states = vectors.compute(operator, problem.request(*rows).on([start.value[0]]), watch)
    error = start.outcome.error_estimate + states.outcome.error_estimate
    return with_error(replace(start, value=states.value), error)


def _warnings(noise: float, found: dict[int, Regularised], shares: Array) -> tuple[str, ...]:
    """`shares` has, for each column, the size of what is to be explained beside the data's."""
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
