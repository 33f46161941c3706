"""The plan for f(A)·b: its routes, and trying them in turn until one meets the tolerance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psimpi.action.request import Request
from psimpi.array_types import Array
from psimpi.dense.task import Outcome, Watcher
from psimpi.errors import NumericalError, OverflowsError
from psimpi.operators.operator import Operator
from psimpi.planning.route import Answer, VectorRoute, cheapest_first
from psimpi.planning.routes.chebyshev import ChebyshevRoute
from psimpi.planning.routes.gmres import GmresRoute
from psimpi.planning.routes.poles import PolesRoute
from psimpi.planning.routes.shift_invert import ShiftInvertRoute
from psimpi.planning.routes.substeps import SubstepsRoute
from psimpi.planning.routes.whole_function import WholeFunctionRoute

ROUTES: tuple[VectorRoute, ...] = (
    ChebyshevRoute(),
    SubstepsRoute(),
    ShiftInvertRoute(),
    PolesRoute(),
    GmresRoute(),
    WholeFunctionRoute(),
)

_FEW_DIGITS = 1e-2  # an iteration whose estimate is above this has no answer
# Once there is an answer, another route may take this many times as long, or this many seconds;
# a tenth of that if the answer misses the tolerance by less than a digit.
_PATIENCE = 10.0, 1.0


class Plan:
    """The routes for one request in the order of trying, found only as far as they are needed."""

    def __init__(self, operator: Operator, request: Request) -> None:
        self._rest = cheapest_first(ROUTES, operator, replace(request, inputs=()))
        self._known: list[VectorRoute] = []

    def __iter__(self) -> Iterator[VectorRoute]:
        yield from self._known
        for route in self._rest:
            self._known.append(route)
            yield route

    def prefer(self, route: VectorRoute) -> None:
        """Begin the next call with a route that has succeeded where earlier ones did not."""
        self._known.sort(key=lambda other: other is not route)


def plan(operator: Operator, request: Request) -> VectorRoute:
    """Return the route that `apply` tries first. Collective."""
    with np.errstate(all="ignore"):
        for route in Plan(operator, request):
            return route
    raise _refusal(operator, [])


def apply(operator: Operator, request: Request, watch: Watcher | None = None) -> Answer[Array]:
    """Return this rank's rows of the outputs, in the shape (outputs, rows, columns). Collective."""
    if not request.outputs:
        nothing = np.zeros((0, operator.layout.count, request.columns), operator.dtype)
        return Answer(
            nothing, Outcome(0, 0.0, 0.0, "double", (), ()), "none", (operator.ranks, 1), 1
        )
    key = ("plan", replace(request, inputs=()))
    routes = operator.remember(key, lambda: Plan(operator, request))
    try:
        # Overflow is found from the norms, on all ranks at once.
        with np.errstate(all="ignore"):
            answer = _best_answer(operator, request, routes, watch)
    except BaseException:
        operator.forget(key)  # its search may have been cut short
        raise
    warnings, error = operator.take_notices(), answer.outcome.error_estimate
    if error > request.tol:
        sentence = (
            f"The relative error of the result may be as large as {error:.1e}, above the tolerance "
            f"{request.tol:g}: rounding in the work with A sets that floor, and more steps cannot "
            "help."
        )
        warnings += (sentence,)
    return replace(answer, outcome=replace(answer.outcome, warnings=warnings))


def _best_answer(
    operator: Operator, request: Request, routes: Plan, watch: Watcher | None
) -> Answer[Array]:
    best, affordable = None, np.inf
    failures: list[tuple[str, NumericalError | str]] = []
    for route in routes:
        if affordable < np.inf and _seconds(route, operator, request) > affordable:
            break
        try:
            answer = route.run(operator, request, watch, None)
        except OverflowsError:
            if best is None:
                raise
            continue
        except NumericalError as failure:
            failures.append((route.name, failure.with_traceback(None)))
            continue
        error = answer.outcome.error_estimate
        if error <= request.tol:
            routes.prefer(route)
            return answer
        if error > _FEW_DIGITS and answer.solver != "dense":
            failures.append((route.name, "rounding leaves not two digits of the result certain"))
        elif best is None or error < best.outcome.error_estimate:
            if error <= _FEW_DIGITS and affordable == np.inf:
                affordable = max(_PATIENCE[0] * _seconds(route, operator, request), _PATIENCE[1])
                affordable /= 10 if error <= 10 * request.tol else 1
            best = answer
    if best is None:
        raise _refusal(operator, failures)
    return best


def _seconds(route: VectorRoute, operator: Operator, request: Request) -> float:
    return operator.grid.max(route.cost(operator, request).seconds)


def _refusal(
    operator: Operator, failures: list[tuple[str, NumericalError | str]]
) -> NumericalError:
    """The first route's failure speaks for all if it lies in the problem. Else each has its say."""
    if failures and type(first := failures[0][1]) is NumericalError:
        return first
    causes = "; ".join(f"{name}: {str(why).partition(';')[0]}" for name, why in failures)
    if not causes:
        causes = "it is too stiff for products alone, and too large for the whole function"
    if operator.is_sparse or operator.has_user_solver:
        advice = (
            "unless an eigenvalue is at a pole of ψ, the last digits of A's entries decide the "
            "result, so try a smaller t"
        )
    else:
        advice = "give the Operator a `solve`, or pass a sparse matrix, or try a smaller t"
    return NumericalError(f"no route can compute this ({causes}); {advice}")
