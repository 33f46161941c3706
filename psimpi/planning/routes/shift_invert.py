"""f(A)·b by Arnoldi's process on a resolvent of A: one factorisation, and a few dozen solves."""

import math

import numpy as np

from psimpi.action.arnoldi import MOST_STEPS
from psimpi.action.backend import LOT, Backend
from psimpi.action.functions import Term
from psimpi.action.krylov import by_krylov
from psimpi.action.request import Request
from psimpi.array_types import Array
from psimpi.dense.task import Outcome, Progress, Snapshot, Watcher
from psimpi.operators.operator import Operator
from psimpi.planning.route import Answer, Cost, Route
from psimpi.planning.routes.whole_function import is_small_or_dense


class ShiftInvertRoute(Route[Request, Array]):
    """Its steps do not grow with the stiffness."""

    name = "shift and invert"

    def applies(self, operator: Operator, wanted: Request) -> bool:
        """It needs entries to factor."""
        return not is_small_or_dense(operator)

    def cost(self, operator: Operator, wanted: Request) -> Cost:
        """Forecast the basis. The fill of the factors is not known in advance."""
        steps = f"one sparse factorisation, then up to {MOST_STEPS} Krylov steps a vector"
        return Cost(math.inf, LOT * operator.n * operator.dtype.itemsize, steps, is_dense=False)

    def run(
        self,
        operator: Operator,
        wanted: Request,
        watch: Watcher | None,
        resume: Snapshot | None,
    ) -> Answer[Array]:
        """Compute the one output."""

        def show(steps: int, error: float) -> None:
            if watch is not None:
                watch(Progress(f"estimated error {error:.1e}", steps, MOST_STEPS))

        (functions,) = wanted.outputs
        backend = Backend(operator, functions[0].t)
        with np.errstate(all="ignore"):
            terms = [Term(f, f.weight * b) for f, b in zip(functions, wanted.inputs, strict=True)]
        found = by_krylov(backend, terms, wanted.tol, show)
        outcome = Outcome(0, 0.0, found.error_estimate, "double", (), ())
        block = max(span.stop - span.start for span in operator.layout.spans)
        value, grid = found.vectors[np.newaxis], (operator.ranks, 1)
        return Answer(value, outcome, self.name, grid, block, backend.solver_name, found.steps)
