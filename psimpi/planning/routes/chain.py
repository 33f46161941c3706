"""The general route: a Taylor seed, the squaring chain and, for ψ, one inversion."""

import math
from functools import partial

from psimpi.dense.estimate import Approximation
from psimpi.dense.footprint import matrices_held
from psimpi.dense.journal import Journal
from psimpi.dense.passes import chain_pass
from psimpi.dense.prepared import PreparedMatrix
from psimpi.dense.task import Snapshot, Task, Watcher
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.operator import Operator
from psimpi.planning.route import Answer, Cost, MatrixRoute
from psimpi.planning.routes import dense_run

_SERIES_PRODUCTS = 7  # of a typical dense seed, of degree 20
_LEAST_ENTRY_SECONDS = 2e-7


class ChainRoute(MatrixRoute):
    """φ_0..φ_ℓ doubled up to A, and ψ_ℓ from the linear start. It serves every matrix."""

    name = "chain"

    def least_seconds(self, operator: Operator, wanted: Task) -> float:
        """Its passes over memory alone take this long, for a matrix of any size."""
        return _LEAST_ENTRY_SECONDS * operator.n**2 / operator.ranks

    def applies(self, operator: Operator, wanted: Task) -> bool:
        """Say whether the choice of a method is left to us."""
        return wanted.method == "auto"

    def cost(self, operator: Operator, wanted: Task) -> Cost:
        """Forecast the first pass. Every product counts in full, so banded levels take less."""
        ell, matrices = wanted.ell, matrices_held(wanted)
        if plan := dense_run.sparse_plan(operator, wanted, ell):
            structure = dense_run.structure_for(operator, wanted)
            scaling, steps = plan.scaling, dense_run.sparse_steps(structure, plan)
            matrices -= 1 - dense_run.copies_for(structure)
        else:
            norm = operator.norm()
            scaling = dense_run.TYPICAL_SCALING if norm is None else max(math.frexp(norm)[1] - 1, 0)
            count = "the" if norm is None else f"up to {scaling}"
            steps = ["Taylor seed", f"{count} doublings that the norms of A's powers ask"]
        products = (1 if plan and plan.sparse else _SERIES_PRODUCTS + ell) + (ell + 1) * scaling
        if wanted.function == "psi" and ell > 0:
            products += dense_run.NEWTON_PRODUCTS
            steps.append("Newton–Schulz from the linear start, or ratios if exp(A) grows")
        return dense_run.cost_with_refinements(operator, wanted, products, matrices, steps)

    def run(
        self, operator: Operator, wanted: Task, watch: Watcher | None, resume: Snapshot | None
    ) -> Answer[DistMatrix]:
        """Compute the function, and refine it if the estimate asks for that."""
        method = dense_run.with_refinements(operator, partial(self.first_pass, operator))
        return dense_run.run_method(operator, wanted, method, Journal(self.name, watch, resume))

    def first_pass(
        self, operator: Operator, prepared: PreparedMatrix, task: Task, journal: Journal
    ) -> Approximation:
        """Run the chain with shortcuts, by the plan that the cost was made from."""
        return chain_pass(prepared, task, journal, dense_run.sparse_plan(operator, task, task.ell))
