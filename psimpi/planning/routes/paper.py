"""The route that follows Aceto and Gemignani's paper step by step."""

from dataclasses import replace

from psimpi.dense.footprint import matrices_held
from psimpi.dense.journal import Journal
from psimpi.dense.paper import paper, scaling_for
from psimpi.dense.polynomials import polynomial_cost
from psimpi.dense.task import Snapshot, Task, Watcher
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.half_plane import require_left_half_plane
from psimpi.operators.operator import Operator
from psimpi.planning.route import Answer, Cost, MatrixRoute
from psimpi.planning.routes.dense_run import NEWTON_PRODUCTS, TYPICAL_SCALING, cost_of, run_method

_ALGORITHM_1_PRODUCTS = 14  # seven steps take a residual of 1/2 to rounding, and confirm it


class PaperRoute(MatrixRoute):
    """Padé seeds, and Newton–Schulz after every doubling."""

    name = "paper"

    def applies(self, operator: Operator, wanted: Task) -> bool:
        """Say whether the paper's method was asked for."""
        return wanted.method == "paper"

    def cost(self, operator: Operator, wanted: Task) -> Cost:
        """Forecast the run from the norm."""
        norm, d, inverts = operator.norm(), wanted.degree, _inverts(wanted)
        s = TYPICAL_SCALING if norm is None else scaling_for(norm, wanted.theta)
        seeds = (wanted.ell + 1 + inverts) * (3 * polynomial_cost(d) + NEWTON_PRODUCTS + 1)
        products = seeds + s * (wanted.ell + 1 + inverts * _ALGORITHM_1_PRODUCTS)
        steps = [f"[{d}/{d}] Padé seeds", f"{'s' if norm is None else s} doublings"]
        steps += ["each followed by Newton–Schulz"] * inverts
        return cost_of(operator, products, matrices_held(wanted), steps)

    def run(
        self, operator: Operator, wanted: Task, watch: Watcher | None, resume: Snapshot | None
    ) -> Answer[DistMatrix]:
        """Check the paper's assumption on the spectrum where it matters, and compute."""
        doubt = require_left_half_plane(operator.dense()) if _inverts(wanted) else None
        answer = run_method(operator, wanted, paper, Journal(self.name, watch, resume))
        warnings = (*filter(None, [doubt]), *answer.outcome.warnings)
        return replace(answer, outcome=replace(answer.outcome, warnings=warnings))


def _inverts(task: Task) -> bool:
    return task.function == "psi" and task.ell > 0
