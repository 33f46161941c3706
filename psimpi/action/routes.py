"""The routes for an action f(A)·b, and the way in."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from psimpi.action import (
    arnoldi,
    division,
    eigenvectors,
    expansion,
    shift_invert,
    substeps,
    whole_function,
)
from psimpi.action.balanced import balanced_form, by_balancing
from psimpi.action.iterative import Run
from psimpi.action.request import Request
from psimpi.action.search import Search, is_negligible, refusal
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.operators.operator import Operator
from psimpi.planning.planner import Offers, Plan, Plans
from psimpi.tasks import Answer, Outcome, Watcher


def apply(operator: Operator, request: Request, watch: Watcher | None = None) -> Answer[Array]:
    """Return this rank's rows of the outputs, in the shape (outputs, rows, columns). Collective."""
    answer = compute(operator, request, watch)
    return warned(
        operator, answer, request.tol, negligible=is_negligible(operator, request, answer)
    )


def compute(operator: Operator, request: Request, watch: Watcher | None = None) -> Answer[Array]:
    """Like `apply`, but without warnings: for one step of a larger task."""
    if not request.outputs:
        nothing = np.zeros((0, operator.layout.count, request.columns), operator.dtype)
        return Answer(nothing, Outcome(), "none", (operator.ranks, 1), 1)
    if operator.unit > UNIT_ROUNDOFF:  # no route can do better than the products
        request = replace(request, tol=max(request.tol, operator.unit))
    with np.errstate(all="ignore"):  # overflow is found from the norms, on all ranks at once
        first = by_balancing(operator, request, partial(_by_plans, watch=watch))
        if first and first.outcome.error_estimate <= max(request.tol, request.enough):
            return first
        return _by_plans(operator, request, watch, first)


def _by_plans(
    operator: Operator, request: Request, watch: Watcher | None, best: Answer[Array] | None = None
) -> Answer[Array]:
    planned = replace(request, inputs=())
    if whole_function.keeps_functions(operator):
        # A request that has come k times is likely to come as often again. Plan anew as k doubles.
        calls = next(operator.remember(("calls", planned), lambda: count(1)))
        if (repeats := 1 << calls.bit_length() - 1) > request.repeats:
            planned = replace(planned, repeats=repeats)
    try:
        plans = operator.remember(("plans", planned), lambda: _plans(operator, planned))
        return Search(operator, request, plans).best_answer(watch, best)
    except BaseException:
        operator.forget(("plans", planned))  # their search may have been cut short
        raise


def first_plan(operator: Operator, request: Request) -> Plan[Run]:
    """Return the plan that `compute` tries first. Collective."""
    with np.errstate(all="ignore"):
        if plan := _first(operator, request):
            return plan
    raise refusal(operator, request, [])


def forecast_seconds(operator: Operator, request: Request) -> float:
    """Return the forecast of the quickest plan, or infinity. Collective."""

    def forecast() -> float:
        plan = _first(operator, request)
        return operator.grid.max(plan.seconds if plan else math.inf)

    return operator.remember(("seconds", request), forecast)


def _first(operator: Operator, request: Request) -> Plan[Run] | None:
    form = balanced_form(operator)
    return _plans(form[0] if form else operator, request).after(None)


ROUTES: dict[str, tuple[Callable[[Operator, Request], Offers[Run]], ...]] = {
    "expansion": (expansion.plans,),
    "substeps": (substeps.plans,),
    "Krylov space": (arnoldi.plans, shift_invert.plans),
    "division": (partial(division.plans, division.Planner(compute, forecast_seconds)),),
    "whole function": (eigenvectors.plans, whole_function.plans),
}


def _plans(operator: Operator, request: Request) -> Plans[Run]:
    return Plans(operator.grid, [x(operator, request) for route in ROUTES.values() for x in route])


def warned(
    operator: Operator,
    answer: Answer[Array],
    tol: float,
    cause: str = "",
    *,
    negligible: bool = False,
) -> Answer[Array]:
    """Return the answer with the solvers' notices, and a warning if its error calls for one.

    `cause` is that of the error, unless it is the work with A.
    """
    warnings, error = operator.take_notices(), answer.outcome.error_estimate
    if not cause:
        cause = "rounding in the work with A sets that floor"
        if operator.unit > UNIT_ROUNDOFF:
            cause += f", as the operator's own products are right only to {operator.unit:.0e}"
        cause += ", and more steps cannot help"
    if negligible:
        warnings += (
            "The result is negligible relative to the data, and its digits are only rounding.",
        )
    elif error > tol:
        sentence = (
            f"The relative error of the result may be as large as {error:.1e}, above the tolerance "
            f"{tol:g}: {cause}."
        )
        warnings += (sentence,)
    return replace(answer, outcome=replace(answer.outcome, warnings=warnings))
