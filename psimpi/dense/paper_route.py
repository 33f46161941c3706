"""The route that follows Aceto and Gemignani's paper step by step. paper.py has the algorithm."""

from psimpi.dense.chain_route import TYPICAL_NORM
from psimpi.dense.evaluate import Run, dense_plan
from psimpi.dense.footprint import matrices_held
from psimpi.dense.journal import Journal
from psimpi.dense.paper import paper, scaling_for
from psimpi.dense.polynomials import polynomial_cost
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import NEWTON_PRODUCTS, dense_seconds
from psimpi.planning.planner import Offers
from psimpi.spectrum.half_plane import require_left_half_plane
from psimpi.tasks import Task

_ALGORITHM_1_PRODUCTS = 14  # seven steps take a residual of 1/2 to rounding, and confirm it


def plans(operator: Operator, task: Task) -> Offers[Run]:
    """It is taken only when it is asked for."""
    if task.method != "paper" or task.lower:
        return
    norm, d, inverts = operator.norm(), task.degree, task.inverts
    s = scaling_for(TYPICAL_NORM if norm is None else norm, task.theta)
    seeds = (task.ell + 1 + inverts) * (3 * polynomial_cost(d) + NEWTON_PRODUCTS + 1)
    products = seeds + s * (task.ell + 1 + inverts * _ALGORITHM_1_PRODUCTS)
    steps = [f"[{d}/{d}] Padé seeds", f"{'s' if norm is None else s} doublings"]
    steps += ["each followed by Newton–Schulz"] * inverts
    forecast = dense_seconds(operator, products), matrices_held(task), steps
    yield dense_plan(operator, task, "paper", checked_paper, forecast)


def checked_paper(operator: Operator, task: Task, journal: Journal) -> tuple[DistMatrix, float]:
    """Check the paper's assumption on the spectrum where it matters, and compute. Collective."""
    if task.inverts and (warning := require_left_half_plane(operator.dense())):
        journal.warnings += (warning,)
    return paper(operator.dense(), task, journal)
