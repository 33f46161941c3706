"""The plan for f(A)·b: its routes, and running it."""

from dataclasses import replace

from psimpi.action.request import Request
from psimpi.array_types import Array
from psimpi.dense.task import Watcher
from psimpi.operators.operator import Operator
from psimpi.planning.route import Answer, VectorRoute, cheapest_first
from psimpi.planning.routes.shift_invert import ShiftInvertRoute
from psimpi.planning.routes.whole_function import WholeFunctionRoute

ROUTES: tuple[VectorRoute, ...] = (
    ShiftInvertRoute(),
    WholeFunctionRoute(),
)


def plan(operator: Operator, request: Request) -> list[VectorRoute]:
    """Return the routes that `apply` tries, in turn. Collective."""
    return cheapest_first(ROUTES, operator, request)


def apply(operator: Operator, request: Request, watch: Watcher | None = None) -> Answer[Array]:
    """Return this rank's rows of the outputs, in the shape (outputs, rows, columns). Collective."""
    answer = plan(operator, request)[0].run(operator, request, watch, None)
    warnings, error = operator.take_notices(), answer.outcome.error_estimate
    if error > request.tol:
        sentence = (
            f"The relative error of the result may be as large as {error:.1e}, above the tolerance "
            f"{request.tol:g}: rounding in the work with A sets that floor, and more steps cannot "
            "help."
        )
        warnings += (sentence,)
    return replace(answer, outcome=replace(answer.outcome, warnings=warnings))
