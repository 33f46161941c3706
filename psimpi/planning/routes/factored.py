"""Routes for ψ that end in a distributed LU solve, where that is quicker than Newton–Schulz."""

from dataclasses import replace

import numpy as np

from psimpi.dense.estimate import Approximation
from psimpi.dense.footprint import matrices_held
from psimpi.dense.journal import Journal
from psimpi.dense.prepared import PreparedMatrix
from psimpi.dense.quotient import quotient_pass
from psimpi.dense.task import Snapshot, Task, Watcher
from psimpi.distributed.lu import LU
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import SingularError
from psimpi.operators.operator import Operator
from psimpi.planning.route import Answer, Cost
from psimpi.planning.routes import dense_run
from psimpi.planning.routes.chain import ChainRoute

_LEAST_MODULUS = 1.5  # of an eigenvalue, so that exp − 1 − z does not cancel
_SAVED_PRODUCTS = 1.5  # by a solve in place of the iteration


class ChainWithLuRoute(ChainRoute):
    """The chain and the linear start, with I − R factored unless a short iteration will do."""

    name = "chain with LU"

    def applies(self, operator: Operator, wanted: Task) -> bool:
        """Say whether ψ is wanted, of a matrix that is large for its ranks."""
        return dense_run.suits_lu(operator, wanted)

    def cost(self, operator: Operator, wanted: Task) -> Cost:
        """Forecast the chain, less what the solve saves."""
        cost = super().cost(operator, wanted)
        saved = dense_run.cost_of(operator, _SAVED_PRODUCTS, 0, []).seconds
        steps = cost.steps.replace("Newton–Schulz", "an LU solve")
        return replace(cost, seconds=cost.seconds - saved, steps=steps)

    def first_pass(
        self, operator: Operator, prepared: PreparedMatrix, task: Task, journal: Journal
    ) -> Approximation:
        """Run the chain's pass, with leave to factor."""
        return super().first_pass(operator, replace(prepared, may_factor=True), task, journal)


class QuotientRoute(ChainRoute):
    """exp alone, for a dense matrix with no eigenvalue near 0."""

    name = "quotient"

    def least_seconds(self, operator: Operator, wanted: Task) -> float:
        """The seed and the solve alone take this long."""
        return dense_run.cost_of(operator, 9, 0, []).seconds

    def applies(self, operator: Operator, wanted: Task) -> bool:
        """Say whether A is dense, well scaled and damped, with a small inverse."""
        if not (dense_run.suits_lu(operator, wanted) and wanted.ell <= 2 and operator.can_multiply):
            return False
        structure = dense_run.structure_for(operator, wanted)
        if (
            structure.sparse is not None
            or structure.exponents is not None
            or structure.has_huge_rates
        ):
            return False
        return operator.remember("far from 0", lambda: _is_far_from_zero(operator.dense()))

    def cost(self, operator: Operator, wanted: Task) -> Cost:
        """Forecast one matrix a level in place of ℓ + 1."""
        whole = super().cost(operator, wanted)
        fixed = dense_run.cost_of(operator, 9, matrices_held(wanted), [])
        seconds = fixed.seconds + max(whole.seconds - 2 * fixed.seconds, 0) / (wanted.ell + 1)
        return Cost(seconds, fixed.memory, "Taylor seed, doublings of exp alone, one LU solve")

    def run(
        self, operator: Operator, wanted: Task, watch: Watcher | None, resume: Snapshot | None
    ) -> Answer[DistMatrix]:
        """Compute ψ, and go over to the whole chain if the estimate is poor."""
        method = dense_run.with_refinements(operator, quotient_pass)
        return dense_run.run_method(operator, wanted, method, Journal(self.name, watch, resume))


def _is_far_from_zero(A: DistMatrix) -> bool:
    """It takes a third of a product to find out. Collective."""
    if not A.grid.max(A.diagonal().real.mean()) < -_LEAST_MODULUS:
        return False
    try:
        with np.errstate(all="ignore"):
            return LU(1 * A).inverse_norm() * _LEAST_MODULUS <= 1
    except SingularError:
        return False
