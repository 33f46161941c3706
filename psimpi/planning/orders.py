"""The plan for a library call: one order or several, on the small route or a shared chain."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.backends import small
from psimpi.dense.footprint import matrices_held
from psimpi.dense.precision import WARN_ABOVE, worth_extending
from psimpi.dense.shared import SharedChain
from psimpi.dense.small import small_functions
from psimpi.dense.task import Outcome, Progress, Task, Watcher
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.operator import Operator
from psimpi.planning import matrices
from psimpi.planning.route import Answer
from psimpi.planning.routes import dense_run
from psimpi.planning.routes.chain import ChainRoute

# Orders of the real matrix that the C kernel works on.
SMALL_ORDER = 96  # up to here it is as quick as the chain's first pass alone
_REFINED_ORDER = 320  # up to here its matrices stay in the cache, and it beats products of slices
_EXP_ERROR = 3 * UNIT_ROUNDOFF  # times ‖A‖∞, is a typical estimate for exp in double

Answers = dict[int, Answer[DistMatrix]]


def compute(
    operator: Operator, task: Task, orders: Sequence[int], watch: Watcher | None, *, is_local: bool
) -> Answer[list[DistMatrix]]:
    """Return the function for each of `orders`, with the outcome of the least sure. Collective.

    `is_local` says that the caller holds the matrix on one process, and wants arrays.
    """
    A, wanted = operator.dense(), sorted(set(orders))
    size = small.real_order(operator.n, operator.dtype)
    in_c = is_local and 0 < size <= _REFINED_ORDER and _allows_kernel(task)
    answers: Answers = {}
    products = 0.0
    if in_c and (size <= SMALL_ORDER or _must_be_refined(operator, task, wanted)):
        products = _by_small_route(A, task, wanted, answers)
    if answers and watch is not None:
        watch(Progress("small", 1, 1))
    chained = [ell for ell in wanted if ell not in answers and (ell or task.function == "phi")]
    if _shares_chain(operator, task, chained):
        top = replace(task, ell=chained[-1])
        chain = SharedChain(A, top, dense_run.structure_for(operator, top), watch, in_c=in_c)
        held = matrices_held(replace(top, precision="extended"))
        for ell, member in chain.run(chained, partial(dense_run.has_room, A, held)).items():
            answers[ell] = Answer(member.value, member.outcome, "chain", A.grid.shape, A.block)
        products += chain.products
    for ell in wanted:
        if ell not in answers:
            answers[ell] = matrices.compute(operator, replace(task, ell=ell), watch)
            products += answers[ell].outcome.products
    return _with_error_from_entries(operator, _joined(A, answers, orders, products))


def _with_error_from_entries(
    operator: Operator, answer: Answer[list[DistMatrix]]
) -> Answer[list[DistMatrix]]:
    if not (more := matrices.error_from_entries(operator)):
        return answer
    error = answer.outcome.error_estimate + more
    sentence = (
        f"The relative error may be as large as {error:.1e}, since the operator's own products are "
        f"right only to {operator.unit:.0e}; compute them in double precision."
    )
    warnings = answer.outcome.warnings + (sentence,) * (more > WARN_ABOVE)
    return replace(answer, outcome=replace(answer.outcome, error_estimate=error, warnings=warnings))


def _allows_kernel(task: Task) -> bool:
    is_free = task.method == "auto" and task.shortcuts and task.precision != "double"
    return is_free and small.is_compiled()


def _must_be_refined(operator: Operator, task: Task, orders: Sequence[int]) -> bool:
    """Say whether exp is wanted, and a chain in double is likely to leave it in doubt."""
    has_exp = task.function == "phi" and 0 in orders
    likely_error = _EXP_ERROR * (operator.norm() or 0.0)
    return has_exp and likely_error > worth_extending(operator.n)


def _by_small_route(A: DistMatrix, task: Task, orders: Sequence[int], answers: Answers) -> float:
    """Add the answers that the C kernel is sure of, and return its number of products."""
    inverts = task.function == "psi"
    runs = [(A.local, orders, inverts)]
    if inverts and 0 in orders:
        runs = [(-A.local, orders[:1], False), (A.local, orders[1:], True)]
    products = 0.0
    for a, some, inverse in runs:
        if some:
            found = small_functions(a, some, inverts=inverse)
            products += found.products
            for ell, value in found.values.items():
                answers[ell] = Answer(A.like(value), found.outcomes[ell], "small", (1, 1), A.block)
    return products


def _shares_chain(operator: Operator, task: Task, orders: Sequence[int]) -> bool:
    """Say whether one chain is forecast to beat the best route for each order. Collective."""
    if len(orders) < 2 or task.method != "auto" or operator.n == 0:
        return False
    if dense_run.structure_for(operator, replace(task, ell=orders[-1])).has_huge_rates:
        return False
    if task.function == "phi":
        return True
    tasks = [replace(task, ell=ell) for ell in orders]
    apart = sum(matrices.plan(operator, one).cost(operator, one).seconds for one in tasks)
    together = ChainRoute().cost(operator, tasks[-1]).seconds
    return operator.grid.max(together) < operator.grid.max(apart)


def _joined(
    A: DistMatrix, answers: Answers, orders: Sequence[int], products: float
) -> Answer[list[DistMatrix]]:
    """Put the values in the caller's order. A repeated one is a copy."""
    if not answers:
        return Answer([], Outcome(0, 0.0, 0.0, "double", (), ()), "chain", A.grid.shape, A.block)
    values = [
        1 * answers[ell].value if ell in orders[:k] else answers[ell].value
        for k, ell in enumerate(orders)
    ]
    worst = max(answers.values(), key=lambda answer: answer.outcome.error_estimate)
    warnings = tuple(text for ell in sorted(answers) for text in answers[ell].outcome.warnings)
    outcome = worst.outcome
    if (products, warnings) != (outcome.products, outcome.warnings):
        outcome = replace(outcome, products=products, warnings=warnings)
    return Answer(values, outcome, worst.route, worst.grid, worst.block, worst.solver, worst.steps)
