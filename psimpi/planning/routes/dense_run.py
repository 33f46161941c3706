"""What the routes for a whole matrix f(A) share: the run itself, and the units of their costs."""

from functools import partial

import numpy as np

from psimpi.dense.auto import Pass, auto
from psimpi.dense.evaluate import Algorithm, evaluate
from psimpi.dense.footprint import matrices_held
from psimpi.dense.journal import Journal
from psimpi.dense.prepared import takes_shortcuts, tolerance_for
from psimpi.dense.seed_plan import SeedPlan, make_plan
from psimpi.dense.task import Task
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import InputError
from psimpi.operators.operator import Operator
from psimpi.operators.structure import Structure
from psimpi.planning.route import FLOPS_PER_SECOND, Answer, Cost
from psimpi.system.memory import require_room

NEWTON_PRODUCTS = 6  # of a typical inversion of I − R, with the product that gives ψ
_LU_ROWS_A_RANK = 384  # with fewer, the ranks mostly wait for the one that factors a panel
TYPICAL_SCALING = 10  # doublings, where a dry run does not know the norm


def run_method(
    operator: Operator, task: Task, method: Algorithm, journal: Journal
) -> Answer[DistMatrix]:
    """Run a method on the dense matrix, for the route that the journal names. Collective."""
    A = operator.dense()
    value, outcome = evaluate(A, task, method, journal)
    return Answer(value, outcome, journal.state.route, A.grid.shape, A.block)


def with_refinements(operator: Operator, first_pass: Pass) -> Algorithm:
    """Return the method that takes `first_pass`, and then the more careful passes if need be."""

    def method(A: DistMatrix, task: Task, journal: Journal) -> tuple[DistMatrix, float]:
        structure = structure_for(operator, task)
        room = partial(has_room, A)
        return auto(A, task, journal, structure, first_pass, room, operator.unrounded)

    return method


def has_room(A: DistMatrix, matrices: float) -> bool:
    """Say whether there is memory for a later pass that holds so many matrices. Collective."""
    held = 2  # A and the result in double precision
    try:
        require_room(A.grid.comm, A.shape[0], A.dtype.itemsize, matrices - held)
    except InputError:
        return False
    return True


def suits_lu(operator: Operator, task: Task) -> bool:
    """Say whether ψ is wanted, and an LU solve would beat a few products."""
    inverts = task.method == "auto" and task.function == "psi" and takes_shortcuts(task, operator.n)
    return inverts and operator.n >= _LU_ROWS_A_RANK * max(operator.ranks, 2)


def structure_for(operator: Operator, task: Task) -> Structure:
    """Return the structure, with a sparse form only if the task may use one. Collective."""
    with np.errstate(all="ignore"):
        return operator.structure(takes_shortcuts(task, operator.n))


def sparse_plan(operator: Operator, task: Task, ell: int) -> SeedPlan | None:
    """Return the first pass's plan for φ_0..φ_ℓ, if there is a sparse form. Collective.

    Without one the plan comes from the dense matrix, so only the run can make it.
    """
    if not takes_shortcuts(task, operator.n):
        return None
    structure = structure_for(operator, task)
    if structure.sparse is None:
        return None
    with np.errstate(all="ignore"):
        return operator.remember(
            ("seed plan", ell),
            lambda: make_plan(structure.sparse, operator.grid, ell, tolerance_for(structure)),
        )


def sparse_steps(structure: Structure, plan: SeedPlan | None) -> list[str]:
    """Name the similarity and then, if there is a chain, its seed and doublings."""
    steps = ["reordering"] * (structure.order is not None)
    steps += ["balancing"] * (structure.exponents is not None)
    if plan is not None:
        seed = f"{'sparse ' * plan.sparse}Taylor seed of degree {plan.degree}"
        steps += [seed, f"{plan.scaling} doublings"]
    return steps


def copies_for(structure: Structure) -> int:
    """Return the number of matrices that the similarity adds: 1 for the transformed A, or 0."""
    return int(structure.order is not None or structure.exponents is not None)


def cost_of(operator: Operator, products: float, matrices: float, steps: list[str]) -> Cost:
    """Return the cost of so many dense products, with so many n×n matrices at the peak."""
    n, itemsize = operator.n, operator.dtype.itemsize
    flops = products * 2.0 * n**3 * (itemsize / 8) ** 2
    seconds = flops / (FLOPS_PER_SECOND * operator.ranks)
    return Cost(seconds, matrices * n * n * itemsize, ", ".join(steps))


def cost_with_refinements(
    operator: Operator, task: Task, products: float, matrices: float, steps: list[str]
) -> Cost:
    """Like `cost_of`, for a first pass that a double-double one follows if the task demands it.

    That pass takes the same time on every route, so it adds only to the memory and the steps.
    """
    if task.precision == "extended":
        matrices, steps = matrices_held(task), [*steps, "then the chain in double-double"]
    return cost_of(operator, products, matrices, steps)
