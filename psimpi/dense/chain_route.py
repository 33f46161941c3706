"""The general route: a Taylor seed, the squaring chain and, for ψ, one inversion.

The chain for φ_ℓ holds all lower orders, so a list of orders shares it.
"""

import math
from dataclasses import replace
from functools import partial

from psimpi.costs import RATES
from psimpi.dense import precision
from psimpi.dense.chain_pass import chain_pass, sparse_plan
from psimpi.dense.estimate import Approximation
from psimpi.dense.evaluate import Run, dense_plan, evaluate
from psimpi.dense.footprint import matrices_held
from psimpi.dense.journal import Journal
from psimpi.dense.passes import Pass, in_passes
from psimpi.dense.prepared import PreparedMatrix, prepare, spread_of, structure_for, takes_shortcuts
from psimpi.dense.seed_plan import SeedPlan
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.operator import Operator
from psimpi.operators.structure import Structure
from psimpi.planning.forecasts import NEWTON_PRODUCTS, dense_seconds, lu_products
from psimpi.planning.planner import Offers, Plan
from psimpi.tasks import Answer, Task, Watcher

SEED_PRODUCTS = 7  # of a typical dense seed, of degree 20
TYPICAL_NORM = 1024.0  # where a dry run does not know it
_EXTENDED_PRODUCT = 10  # six products of slices, and cutting those
_CALLS = 25  # products' worth of Python's time, to prepare the matrix and to estimate the error
# A chain for higher orders bounds the absolute error of exp, which needs a small relative one.
_UNDAMPED = 1 / 4  # from this norm on, the two are much the same
_LEAST_EXP = 2.0**-28  # the level before is then above 2⁻¹⁴, the margin of what is dropped


def plans(operator: Operator, task: Task) -> Offers[Run]:
    """It serves every matrix. Each product counts in full, so banded levels take less."""
    if task.method != "auto" or (task.lower and not operator.n):
        return
    yield dense_seconds(operator, SEED_PRODUCTS) + _CALLS * RATES.dense_call
    norm, matrices, plan = (
        operator.norm(),
        matrices_held(task),
        sparse_plan(operator, task, task.ell),
    )
    if plan is None:
        count = "the" if norm is None else f"up to {scaling_for(norm)}"
        steps = ["Taylor seed", f"{count} doublings that the norms of A's powers ask"]
    else:
        structure = structure_for(operator, task)
        steps, matrices = sparse_steps(structure, plan), matrices - 1 + structure.copies
    products = products_for(task, norm or TYPICAL_NORM, plan)
    ways = [("chain", chain_pass, "Newton–Schulz", 0.0)]
    if task.inverts and takes_shortcuts(task, operator.n):
        more = lu_products(operator.n, operator.dtype.itemsize, operator.ranks) - NEWTON_PRODUCTS
        ways.append(("chain with LU", chain_pass_with_lu, "an LU solve", more * len(task.orders)))
    for name, first_pass, solve, more in ways:
        inversion = [f"{solve} from the linear start, or ratios if exp(A) grows"] * task.inverts
        forecast = products + more, matrices, steps + inversion
        offer = plan_in_passes(operator, task, name, first_pass, forecast)
        shared = partial(_shared, operator, task, name, first_pass)
        yield replace(offer, run=shared) if task.lower else offer


def chain_pass_with_lu(prepared: PreparedMatrix, task: Task, journal: Journal) -> Approximation:
    """Run the chain's pass, with I − R factored unless a short iteration will do. Collective."""
    return chain_pass(replace(prepared, may_factor=True), task, journal)


def plan_in_passes(
    operator: Operator,
    task: Task,
    name: str,
    first_pass: Pass,
    forecast: tuple[float, float, list[str]],
    error: float = 0.0,
) -> Plan[Run]:
    """Return the plan for a first pass, with the `forecast` of its products, matrices and steps.

    `error` is its likely estimate, where that is above the chain's. The chain may have to follow.
    """
    products, matrices, steps = forecast
    if task.precision == "extended":
        matrices, steps = matrices_held(task), [*steps, "then the chain in double-double"]
    seconds = seconds_for(operator, task, operator.norm() or TYPICAL_NORM, products, error)
    method = partial(in_passes, first_pass)
    return dense_plan(operator, task, name, method, (seconds, matrices, steps))


def seconds_for(
    operator: Operator, task: Task, norm: float, products: float, error: float = 0.0
) -> float:
    """Forecast a first pass of so many products, and any likely pass in double-double."""
    if precision.repeats(operator.n, task, max(error, precision.likely_error(task, norm))):
        products += _EXTENDED_PRODUCT * products_for(task, norm)
    return dense_seconds(operator, products) + _CALLS * RATES.dense_call


def products_for(task: Task, norm: float, plan: SeedPlan | None = None) -> float:
    """Forecast the products of one pass, from its plan or else from ‖A‖."""
    seed = 1 if plan and plan.sparse else SEED_PRODUCTS + task.ell
    doublings = (task.ell + 1) * (plan.scaling if plan else scaling_for(norm))
    return seed + doublings + NEWTON_PRODUCTS * task.inverts * len(task.orders)


def scaling_for(norm: float) -> int:
    """Return the most doublings that a matrix of this norm takes."""
    return max(math.frexp(min(norm, 1e308))[1] - 1, 0)


def sparse_steps(structure: Structure, plan: SeedPlan | None) -> list[str]:
    """Name the similarity and then, if there is a chain, its seed and doublings."""
    steps = ["reordering"] * (structure.order is not None)
    steps += ["balancing"] * (structure.exponents is not None)
    if plan is not None:
        seed = f"{'sparse ' * plan.sparse}Taylor seed of degree {plan.degree}"
        steps += [seed, f"{plan.scaling} doublings"]
    return steps


def _shared(
    operator: Operator, task: Task, name: str, first_pass: Pass, watch: Watcher | None
) -> dict[int, Answer[DistMatrix]]:
    """Take each order through its own passes, from the highest down, on chains that they share."""
    prepared = prepare(operator, task)
    alone, shared = (
        partial(in_passes, chain_pass),
        partial(in_passes, first_pass, prepared=prepared),
    )
    answers = {}
    for ell in reversed(task.orders):
        if ell == 0 and prepared.chain_key not in (prepared.chains or ()):
            shared = partial(shared, prepared=replace(prepared, shortcuts=False))
        answers[ell] = evaluate(operator, task.of_order(ell), shared, Journal(name, watch))
    if 0 in answers and not _serves_exp(answers[0], spread_of(prepared.frame)):
        del answers[0], prepared, shared
        answers[0] = evaluate(operator, task.of_order(0), alone, Journal(name, watch))
    return answers


def _serves_exp(answer: Answer[DistMatrix], spread: float) -> bool:
    """Say whether a chain for higher orders has left a small relative error in exp."""
    outcome, norm = answer.outcome, answer.value.norm() / spread
    if norm >= _UNDAMPED or outcome.precision == "extended":
        return True
    if outcome.scaling == 0 or any(level.rank is not None for level in outcome.levels):
        return False
    dropped = any(level.dropped for level in outcome.levels)
    return (outcome.levels[0].exp_norm or 0.0) >= _UNDAMPED and (norm >= _LEAST_EXP or not dropped)
