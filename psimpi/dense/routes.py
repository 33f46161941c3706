"""The routes for a whole function f(A), and the way in for one order or a list of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.dense import (
    chain_route,
    expansion,
    paper_route,
    quotient,
    rational,
    resolvent_series,
    small,
)
from psimpi.dense.chain_pass import chain_pass
from psimpi.dense.evaluate import Algorithm, Run, evaluate
from psimpi.dense.footprint import matrices_held
from psimpi.dense.journal import Journal
from psimpi.dense.passes import in_passes
from psimpi.dense.precision import WARN_ABOVE
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.operator import Operator
from psimpi.planning.planner import Offers, Plan, Plans
from psimpi.system.memory import require_room
from psimpi.tasks import Answer, Outcome, Snapshot, Task, Watcher

T = TypeVar("T", Array, DistMatrix)

ROUTES: tuple[Callable[[Operator, Task], Offers[Run]], ...] = (
    paper_route.plans,
    small.plans,
    chain_route.plans,
    quotient.plans,
    rational.plans,
    resolvent_series.plans,
    expansion.plans,
)
# What goes on from a checkpoint with each name. Under any other, the squaring chain wrote it.
_RESUMED: dict[str, Algorithm] = {
    "paper": paper_route.checked_paper,
    "chain with LU": partial(in_passes, chain_route.chain_pass_with_lu),
    "quotient": partial(in_passes, quotient.quotient_pass),
    "rational start": partial(in_passes, rational.rational_pass),
    "resolvent series": partial(in_passes, resolvent_series.resolvent_pass),
}


def first_plan(operator: Operator, task: Task) -> Plan[Run]:
    """Return the plan that `compute` tries first. Collective."""
    with np.errstate(all="ignore"):
        return next(iter(_plans(operator, task)))


def rough_seconds(operator: Operator, task: Task, norm: float) -> float:
    """Forecast the function of a matrix like the operator's, from a norm and nothing else."""
    products = chain_route.products_for(task, norm)
    by_chain = chain_route.seconds_for(operator, task, norm, products)
    return min(by_chain, small.seconds_for(operator, task, norm))


def require_memory(operator: Operator, task: Task, orders: int = 1) -> None:
    """Raise InputError unless any route has room, before the dense matrix is made. Collective."""
    # A shared squaring chain lives on while its orders are inverted one by one.
    others = orders - 1 + task.inverts * (task.ell + 1) if orders > 1 else 0
    more = matrices_held(task) + others - operator.holds_dense
    require_room(operator.grid.comm, operator.n, operator.dtype.itemsize, more)


def compute(
    operator: Operator, task: Task, watch: Watcher | None = None, resume: Snapshot | None = None
) -> Answer[DistMatrix]:
    """Compute the function of one order. A resumed run keeps its route. Collective."""
    if resume is None:
        return _answers(operator, task, watch)[task.ell]
    journal = Journal("", watch, resume)
    method = _RESUMED.get(journal.state.route, partial(in_passes, chain_pass))
    return evaluate(operator, task, method, journal)


def compute_list(
    operator: Operator, task: Task, orders: Sequence[int], watch: Watcher | None
) -> Answer[list[DistMatrix]]:
    """Return the function for each of `orders`, with the outcome of the least sure. Collective."""
    answers: dict[int, Answer[DistMatrix]] = {}
    for group in groups(task, orders):
        answers |= _answers(operator, group, watch)
    if not answers:
        return Answer([], Outcome(), "chain", operator.grid.shape, operator.dense().block)
    values = in_order({ell: answer.value for ell, answer in answers.items()}, orders)
    worst = max(answers.values(), key=lambda answer: answer.outcome.error_estimate)
    outcome, all_outcomes = worst.outcome, [answers[ell].outcome for ell in sorted(answers)]
    if len(answers) > 1:
        warnings = tuple(text for one in all_outcomes for text in one.warnings)
        products = sum(one.products for one in all_outcomes)
        outcome = replace(outcome, products=products, warnings=warnings)
    answer = Answer(values, outcome, worst.route, worst.grid, worst.block)
    if more := error_from_entries(operator):
        answer = answer.with_error(outcome.error_estimate + more)
        sentence = (
            f"The relative error may be as large as {answer.outcome.error_estimate:.1e}, since the "
            f"operator's own products are right only to {operator.unit:.0e}; compute them in "
            "double precision."
        )
        if more > (task.tol or WARN_ABOVE):
            return answer.warning(sentence)
    return held_to_tol(task, answer)


def groups(task: Task, orders: Sequence[int]) -> list[Task]:
    """Return a task for each set of orders that can share a chain. ψ_0 is exp(−A), and cannot."""
    wanted = sorted(set(orders))
    apart = [task.of_order(wanted.pop(0))] if wanted[:1] == [0] and task.function == "psi" else []
    return apart + [replace(task, ell=ell, lower=tuple(wanted[:-1])) for ell in wanted[-1:]]


def in_order(values: Mapping[int, T], orders: Sequence[int]) -> list[T]:
    """Return the value for each of the orders. One that is repeated gets a copy."""
    return [1 * values[ell] if ell in orders[:k] else values[ell] for k, ell in enumerate(orders)]


def held_to_tol(task: Task, answer: Answer[Any]) -> Answer[Any]:
    """Warn of an estimate above the caller's `tol`, unless its route has warned of it."""
    error = answer.outcome.error_estimate
    if not 0 < task.tol < error <= WARN_ABOVE:
        return answer
    if task.precision == "double":
        advice = "precision auto would remove most of it"
    else:
        advice = "no more digits are to be had within double precision, time and memory"
    return answer.warning(
        f"The relative error may be as large as {error:.1e}, above tol = {task.tol:g}; {advice}."
    )


def error_from_entries(operator: Operator, t: float = 1.0) -> float:
    """Return the relative error in f(tA) from entries that inexact products gave. Collective.

    It is that for a normal matrix, whose eigenvalues move by as much as its entries.
    """
    is_exact = operator.unit == UNIT_ROUNDOFF
    return 0.0 if is_exact else operator.unit * (1 + abs(t) * (operator.norm() or 0.0))


def _answers(
    operator: Operator, task: Task, watch: Watcher | None
) -> dict[int, Answer[DistMatrix]]:
    with np.errstate(all="ignore"):  # overflow is found from the norms, on all ranks at once
        return _plans(operator, task).first_to_finish(lambda plan: plan.run(watch))


def _plans(operator: Operator, task: Task) -> Plans[Run]:
    routes = (*ROUTES, _one_by_one) if task.lower else ROUTES
    return Plans(operator.grid, [route(operator, task) for route in routes])


def _one_by_one(operator: Operator, task: Task) -> Offers[Run]:
    """For a list: each order by its own quickest route."""
    tasks = [task.of_order(ell) for ell in task.orders]
    seconds = sum(first_plan(operator, one).seconds for one in tasks)

    def run(watch: Watcher | None) -> dict[int, Answer[DistMatrix]]:
        return {one.ell: compute(operator, one, watch) for one in tasks}

    yield Plan("one by one", seconds, 0, "", run, is_dense=True)
