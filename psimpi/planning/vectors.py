"""The plan for f(A)·b: its routes, and trying them in turn until one meets the tolerance."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice, takewhile
from typing import cast

import numpy as np

from psimpi.action.columns import TINY
from psimpi.action.poles import AtPoleError
from psimpi.action.request import Request
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.dense.task import Outcome, Watcher
from psimpi.errors import NumericalError, OverflowsError, PoleError
from psimpi.operators.operator import Operator
from psimpi.operators.spectrum import spectrum_of
from psimpi.planning.route import Answer, VectorRoute, cheapest_first
from psimpi.planning.routes.chebyshev import ChebyshevRoute
from psimpi.planning.routes.gmres import MOST_GROWTH, GmresRoute
from psimpi.planning.routes.poles import PolesRoute
from psimpi.planning.routes.shift_invert import ShiftInvertRoute
from psimpi.planning.routes.substeps import SubstepsRoute
from psimpi.planning.routes.two_steps import TwoStepsRoute
from psimpi.planning.routes.whole_function import WholeFunctionRoute
from psimpi.planning.routes.whole_ratio import WholeRatioRoute


def _best_answer(
    operator: Operator, request: Request, watch: Watcher | None = None
) -> Answer[Array]:
    if operator.unit > UNIT_ROUNDOFF:  # no route can do better than the products
        request = replace(request, tol=max(request.tol, operator.unit))
    key = ("plan", replace(request, inputs=(), on_overrun=None))
    routes = operator.remember(key, lambda: Plan(operator, request))
    try:
        # Overflow is found from the norms, on all ranks at once.
        with np.errstate(all="ignore"):
            return _Search(operator, request, routes).best_answer(watch)
    except BaseException:
        operator.forget(key)  # its search may have been cut short
        raise


def forecast_seconds(operator: Operator, request: Request) -> float:
    """Return the forecast of the quickest route, or infinity. Collective."""
    costs = (route.cost(operator, request).seconds for route in Plan(operator, request))
    return operator.remember(("seconds", request), lambda: operator.grid.max(next(costs, math.inf)))


ROUTES: tuple[VectorRoute, ...] = (
    ChebyshevRoute(),
    SubstepsRoute(),
    ShiftInvertRoute(),
    PolesRoute(),
    GmresRoute(),
    WholeFunctionRoute(),
    WholeRatioRoute(),
    TwoStepsRoute(_best_answer, forecast_seconds),
)

_FEW_DIGITS = 1e-2  # an iteration whose estimate is above this has no answer
_NEGLIGIBLE = 1e-10  # beside the data, even where the tolerance is tighter
# Once there is an answer, another route may take this many times as long, or this many seconds;
# a tenth of that if the answer misses the tolerance by less than a digit.
_PATIENCE = 10.0, 1.0
# A route gives way once its work passes this many times its forecast, these seconds, and the next
# route's forecast. Work is counted in steps and not by the clock, so that runs are repeatable.
_OVERRUN = 3.0, 0.2


class _GaveWayError(Exception):
    """A route has overrun its forecast, and another promises to be quicker."""


class Plan:
    """The routes for one request in the order of trying, found only as far as they are needed."""

    def __init__(self, operator: Operator, request: Request) -> None:
        self._rest = cheapest_first(ROUTES, operator, replace(request, inputs=()))
        self._known: list[VectorRoute] = []
        self.proven: VectorRoute | None = None

    def __iter__(self) -> Iterator[VectorRoute]:
        route = None
        while route := self.after(route):
            yield route

    def after(self, route: VectorRoute | None) -> VectorRoute | None:
        """Return the route that follows this one, if any does. Collective."""
        place = self._known.index(route) + 1 if route else 0
        if place == len(self._known):
            self._known += islice(self._rest, 1)
        return self._known[place] if place < len(self._known) else None

    def prefer(self, route: VectorRoute) -> None:
        """Begin the next call with a route that has succeeded where earlier ones did not."""
        self._known.sort(key=lambda other: other is not route)
        self.proven = route


def plan(operator: Operator, request: Request) -> VectorRoute:
    """Return the route that `apply` tries first. Collective."""
    with np.errstate(all="ignore"):
        for route in Plan(operator, request):
            return route
    raise _refusal(operator, request, [])


def apply(operator: Operator, request: Request, watch: Watcher | None = None) -> Answer[Array]:
    """Return this rank's rows of the outputs, in the shape (outputs, rows, columns). Collective."""
    answer = compute(operator, request, watch)
    return warned(operator, answer, request.tol, is_negligible(operator, request, answer))


def compute(operator: Operator, request: Request, watch: Watcher | None = None) -> Answer[Array]:
    """Like `apply`, but without warnings: for one step of a larger task."""
    if request.outputs:
        return _best_answer(operator, request, watch)
    nothing = np.zeros((0, operator.layout.count, request.columns), operator.dtype)
    return Answer(nothing, Outcome(0, 0.0, 0.0, "double", (), ()), "none", (operator.ranks, 1), 1)


def warned(
    operator: Operator, answer: Answer[Array], tol: float, negligible: bool
) -> Answer[Array]:
    """Return the answer with the solvers' notices, and a warning if its error calls for one."""
    warnings, error = operator.take_notices(), answer.outcome.error_estimate
    if negligible:
        warnings += ("The result is negligible beside the data, and its digits are only rounding.",)
    elif error > tol:
        cause = "rounding in the work with A sets that floor"
        if operator.unit > UNIT_ROUNDOFF:
            cause += f", as the operator's own products are right only to {operator.unit:.0e}"
        sentence = (
            f"The relative error of the result may be as large as {error:.1e}, above the tolerance "
            f"{tol:g}: {cause}, and more steps cannot help."
        )
        warnings += (sentence,)
    return replace(answer, outcome=replace(answer.outcome, warnings=warnings))


class _Search:
    """One call's way through the routes. Collective."""

    def __init__(self, operator: Operator, request: Request, routes: Plan) -> None:
        self._operator, self._request, self._routes = operator, request, routes
        self._affordable = np.inf
        self._forecasts: dict[VectorRoute, float] = {}  # as they were before a route adapted
        self._put_off: list[VectorRoute] = []  # these run to their end if no other route succeeds

    def best_answer(self, watch: Watcher | None) -> Answer[Array]:
        """Return the first answer that meets the tolerance, or else the most accurate one."""
        operator, request, best = self._operator, self._request, None
        failures: list[tuple[str, NumericalError | str]] = []
        first_turns = takewhile(self._is_affordable, self._routes)
        for route in chain(first_turns, self._put_off):
            wanted = replace(request, on_overrun=partial(self._weigh, route))
            try:
                answer = route.run(operator, wanted, watch, None)
            except _GaveWayError:
                self._put_off += [route] * (best is None)
                continue
            except NumericalError as failure:
                if best is None and isinstance(failure, OverflowsError | AtPoleError):
                    raise
                failures.append((route.name, failure.with_traceback(None)))
                continue
            error = answer.outcome.error_estimate
            if error <= max(request.tol, request.enough):
                self._routes.prefer(route)
                return answer
            is_noise = error > _FEW_DIGITS and not is_negligible(operator, request, answer)
            if is_noise and answer.solver != "dense":
                failures.append(
                    (route.name, "rounding leaves not two digits of the result certain")
                )
            elif best is None or error < best.outcome.error_estimate:
                if not is_noise and self._affordable == np.inf:
                    self._affordable = max(_PATIENCE[0] * self._seconds(route), _PATIENCE[1])
                    self._affordable /= 10 if error <= 10 * request.tol else 1
                best = answer
        if best is None:
            raise _refusal(operator, request, failures)
        return best

    def _weigh(self, route: VectorRoute, work: float) -> None:
        work = self._operator.grid.max(work)
        if work > self._affordable:
            raise _GaveWayError
        if route is self._routes.proven or route in self._put_off:
            return
        if work > max(_OVERRUN[0] * self._seconds(route), _OVERRUN[1]):
            other = self._routes.after(route)
            if other and self._seconds(other) < work:
                raise _GaveWayError

    def _is_affordable(self, route: VectorRoute) -> bool:
        return self._affordable == np.inf or self._seconds(route) <= self._affordable

    def _seconds(self, route: VectorRoute) -> float:
        if route not in self._forecasts:
            seconds = route.cost(self._operator, self._request).seconds
            self._forecasts[route] = self._operator.grid.max(seconds)
        return self._forecasts[route]


def is_negligible(operator: Operator, request: Request, answer: Answer[Array]) -> bool:
    """Say whether a ψ·b that is lost in rounding is, with its error, below `tol` beside b."""
    if request.is_entire or not answer.outcome.error_estimate > _FEW_DIGITS:
        return False
    layout, ratios = operator.layout, []
    for j in range(request.columns):
        sizes = [layout.norms(np.ascontiguousarray(x[:, j]))[1] for x in request.inputs]
        for row, y in zip(request.outputs, answer.value[:, :, j], strict=True):
            data = sum(abs(f.weight) * size for f, size in zip(row, sizes, strict=True))
            ratios.append(layout.norms(np.ascontiguousarray(y))[1] / max(data, TINY))
    bounds = np.array(ratios) * (1 + answer.outcome.error_estimate)
    return layout.largest(bounds) <= max(request.tol, _NEGLIGIBLE)


def _obstacle(operator: Operator, request: Request) -> str:
    """Say why no route with products alone applies."""
    if operator.can_multiply and not request.has_only_phi:
        box, t = spectrum_of(operator).box(request.times), max(request.times, key=abs)
        if box.growth(t) > MOST_GROWTH and abs(t) * box.height > math.tau:
            return "with modes that grow and modes that oscillate, products alone cannot give ψ"
    return "it is too stiff for products alone"


def _refusal(
    operator: Operator, request: Request, failures: list[tuple[str, NumericalError | str]]
) -> NumericalError:
    """The first route's failure speaks for all if it lies in the problem. Else each has its say."""
    if failures and type(first := failures[0][1]) in (NumericalError, PoleError):
        return cast(NumericalError, first)
    causes = "; ".join(f"{name}: {str(why).partition(';')[0]}" for name, why in failures)
    if not causes:
        causes = f"{_obstacle(operator, request)}, and it is too large for the whole function"
    if operator.is_sparse or operator.has_user_solver:
        advice = (
            "unless an eigenvalue is at a pole of ψ, the last digits of A's entries decide the "
            "result, so try a smaller t"
        )
    else:
        advice = "give the Operator a `solve`, or pass a sparse matrix, or try a smaller t"
    return NumericalError(f"no route can compute this ({causes}); {advice}")
