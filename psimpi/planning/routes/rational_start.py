"""The route for ψ of a stiff sparse matrix: sparse solves, and a chain for exp alone."""

from dataclasses import replace

import numpy as np

from psimpi.array_types import Sparse
from psimpi.dense import footprint
from psimpi.dense.estimate import Approximation
from psimpi.dense.journal import Journal
from psimpi.dense.passes import rational_pass
from psimpi.dense.prepared import PreparedMatrix, spread_of, takes_shortcuts, tolerance_for
from psimpi.dense.rational import exp_vanishes
from psimpi.dense.task import Snapshot, Task, Watcher
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import gaussian
from psimpi.distributed.resolvents import factored, factors_fit, inverse_norm
from psimpi.distributed.sparse import abs_sums
from psimpi.operators.operator import Operator
from psimpi.planning.route import Answer, Cost, MatrixRoute
from psimpi.planning.routes import dense_run
from psimpi.planning.routes.chain import ChainRoute

# Accuracy.
_MOST_ELL = 6  # beyond this the partial fractions of the start cancel

# Speed and memory.
_LEAST_ENTRY_SECONDS = 6e-8
_LOW_RANK_PRODUCTS = 2.5  # the time of banded levels, the factors and the passes over memory
_STIFF = 2.0**10  # below this norm few modes decay, so exp cannot have small rank
_LOW_RANK_SHARE = 1 / 32  # of the modes; so few slow ones always give low-rank levels
# (1 − z/160)⁻⁴ is at least 0.4 wherever exp(z) is above rounding, and falls quickly beyond.
_FILTER_POLE, _FILTER_POWER, _FILTER_LEAST = 160, 4, 0.4
_TRACE_PROBES = 8


class RationalStartRoute(MatrixRoute):
    """ψ_ℓ from the start −A^ℓ·T(A)⁻¹, whose residual has small rank or vanishes."""

    name = "rational start"

    def least_seconds(self, operator: Operator, wanted: Task) -> float:
        """Its solves and its passes over memory alone take this long."""
        return _LEAST_ENTRY_SECONDS * operator.n**2 / operator.ranks

    def applies(self, operator: Operator, wanted: Task) -> bool:
        """Say whether A is sparse, well scaled and stiff, with small factors and a small inverse.

        T's roots lie in |z| ≤ ℓ − 1, so ℓ·‖A⁻¹‖ ≤ 1 keeps every solve well away from singular.
        """
        served = wanted.method == "auto" and wanted.function == "psi" and wanted.ell <= _MOST_ELL
        if not (served and takes_shortcuts(wanted, operator.n)):
            return False
        structure = dense_run.structure_for(operator, wanted)
        S = structure.sparse
        if S is None or spread_of(structure) > 1 or structure.has_huge_rates:
            return False

        @np.errstate(all="ignore")
        def measure() -> float:
            pays = abs_sums(S, 1).max() >= _STIFF and factors_fit(S, operator.ranks)
            return inverse_norm(S) if pays else np.inf

        inverse = operator.remember("rational start", lambda: operator.grid.decide(measure))
        return wanted.ell * inverse <= 1

    def cost(self, operator: Operator, wanted: Task) -> Cost:
        """Forecast the first pass. It is always cheaper than the chain's."""
        structure = dense_run.structure_for(operator, wanted)
        copies = dense_run.copies_for(structure)
        if _exp_vanishes(operator, wanted):
            steps = dense_run.sparse_steps(structure, None)
            steps.append("exp(A) is negligible, so sparse solves give the result")
            products, matrices = 1.0, footprint.SOLVES_ALONE + copies
        else:
            plan = dense_run.sparse_plan(operator, wanted, 0)
            assert plan is not None
            steps = dense_run.sparse_steps(structure, plan)
            steps[-1] += " of exp alone, Newton–Schulz from the rational start"
            low_rank = operator.remember(
                "few slow modes",
                lambda: operator.grid.decide(lambda: _few_slow_modes(structure.sparse)),
            )
            products = 1.0 + plan.scaling + dense_run.NEWTON_PRODUCTS
            products = _LOW_RANK_PRODUCTS if low_rank else products
            matrices = footprint.LOW_RANK + copies if low_rank else footprint.matrices_held(wanted)
        cost = dense_run.cost_with_refinements(operator, wanted, products, matrices, steps)
        # The count overstates banded and low-rank levels. Level by level, this route squares only
        # one of the chain's ℓ + 1 matrices.
        share_of_chain = ChainRoute().cost(operator, wanted).seconds / (wanted.ell + 1)
        return replace(cost, seconds=min(cost.seconds, share_of_chain))

    def run(
        self, operator: Operator, wanted: Task, watch: Watcher | None, resume: Snapshot | None
    ) -> Answer[DistMatrix]:
        """Compute ψ, and refine it by the whole chain if growth or the estimate asks for that."""

        def first_pass(prepared: PreparedMatrix, task: Task, journal: Journal) -> Approximation:
            plan, vanishes = dense_run.sparse_plan(operator, task, 0), _exp_vanishes(operator, task)
            assert plan is not None
            prepared = replace(prepared, may_factor=dense_run.suits_lu(operator, task))
            return rational_pass(prepared, task, journal, plan, exp_vanishes=vanishes)

        method = dense_run.with_refinements(operator, first_pass)
        return dense_run.run_method(operator, wanted, method, Journal(self.name, watch, resume))


def _exp_vanishes(operator: Operator, task: Task) -> bool:
    structure = dense_run.structure_for(operator, task)

    @np.errstate(all="ignore")
    def prove() -> bool:
        return exp_vanishes(structure.sparse, tolerance_for(structure))

    return operator.remember("exp vanishes", lambda: operator.grid.decide(prove))


def _few_slow_modes(S: Sparse) -> bool:
    """Guess whether exp(S) has small rank, by Hutchinson's estimate of the filter's trace."""
    n, lu = S.shape[0], factored(S, complex(_FILTER_POLE))
    if lu is None:
        return False
    image = v = gaussian(n, _TRACE_PROBES).astype(S.dtype)
    for _ in range(_FILTER_POWER):
        image = _FILTER_POLE * lu.solve(image)
    return bool(abs(np.vdot(v, image)) / _TRACE_PROBES < _FILTER_LEAST * _LOW_RANK_SHARE * n)
