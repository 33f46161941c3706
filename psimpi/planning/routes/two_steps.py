"""A problem's function in two steps: divide the data, and then apply each top.

Each step takes the route that suits it, so waves and strong convection are served too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from psimpi.action.columns import TINY, Evaluate, Meter, Part
from psimpi.action.functions import LARGEST_EXPONENT, Function
from psimpi.action.gmres import MOST_ITERATIONS, solve_by_gmres
from psimpi.action.ratios import Ratio
from psimpi.action.request import INNER_ENOUGH, Request
from psimpi.action.resolvent import undamped
from psimpi.action.transforms import PHI_1, Transform
from psimpi.array_types import Array
from psimpi.distributed.basis import LOT
from psimpi.operators.operator import Operator
from psimpi.operators.spectrum import spectrum_of
from psimpi.planning.route import Answer, Cost
from psimpi.planning.routes.iterative import (
    SERIES_SECONDS,
    IterativeRoute,
    basis_seconds,
    report_work,
    vector_cost,
)

_ITERATIONS, _ITERATIONS_FOR_WAVES = 25, 150
_PER_ROOT = math.log(1e10) / 2  # times the root of its condition: GMRES's iterations on an interval
_SHARE, _TIGHTEST = 1 / 30, 1e-14  # of the tolerance, for the first step; and if that is not enough


class TwoStepsRoute(IterativeRoute):
    """`answer` and `forecast` are the planner's, for the request of one step."""

    name = "two steps"

    def __init__(
        self,
        answer: Callable[[Operator, Request], Answer[Array]],
        forecast: Callable[[Operator, Request], float],
    ) -> None:
        self._answer, self._forecast = answer, forecast

    def least_seconds(self, operator: Operator, wanted: Request) -> float:
        """Two series take this long."""
        return 4 * SERIES_SECONDS

    def applies(self, operator: Operator, wanted: Request) -> bool:
        """Say whether there is a divisor, and a route for each step."""
        divides = wanted.has_ratios and not wanted.is_entire and operator.can_multiply
        if not divides or spectrum_of(operator).box(wanted.times).growth(wanted.times[0]) > (
            LARGEST_EXPONENT
        ):
            return False
        return self._seconds(operator, wanted, _iterations(operator, wanted)) < math.inf

    def cost(self, operator: Operator, wanted: Request) -> Cost:
        """Forecast both steps."""
        iterations = _iterations(operator, wanted)
        first = "ψ₁" if iterations == 1 else f"about {iterations} iterations of GMRES"
        vectors = LOT * math.ceil(iterations / LOT) + 26
        seconds = self._seconds(operator, wanted, iterations)
        return vector_cost(operator, wanted, seconds, vectors, f"{first}, then a forward solve")

    def prepare(
        self, operator: Operator, request: Request, columns: Sequence[Sequence[Array]], meter: Meter
    ) -> Evaluate:
        """Return the function that takes both steps for each input."""
        layout, first = operator.layout, request.ratios[0]
        right = spectrum_of(operator).box([first.t]).growth(first.t)

        def scales(values: Array) -> Array:
            """Return what each output's error is relative to."""
            norms = layout.norms(values)
            return np.maximum(norms, norms.max(axis=0) if request.is_trajectory else TINY)

        def step(wanted: Request, b: Array, tol: float, enough: float = request.tol / 2) -> Part:
            answer = self._answer(operator, replace(wanted, tol=tol, enough=enough).on([b]))
            meter.count(answer.matvecs, 0)
            values = np.ascontiguousarray(answer.value[:, :, 0])
            errors = answer.outcome.error_estimate * scales(values)
            return Part(values, errors, 0 * errors)

        def divided(b: Array, tol: float) -> Part:
            if first.bottom == PHI_1:
                return step(_division(request), b, tol)
            radius = spectrum_of(operator).radius
            order = Ratio(t=first.t, bottom=first.bottom).growth_order(radius)

            def lifted(v: Array) -> Array:
                return undamped(operator, v, 1 / first.t, order)[0]

            return solve_by_gmres(
                layout,
                lambda v, inner: step(_division(request), lifted(v), inner, INNER_ENOUGH).values[0],
                lifted(b),
                tol,
                lambda steps: report_work(request, meter, self._seconds(operator, request, steps)),
            )[0]

        def term(functions: Sequence[Ratio], b: Array, tol: float, first_tol: float) -> Part:
            y = divided(b, first_tol)
            part = step(_tops(request, functions), y.values[0], tol / 2)
            gains = np.array([[f.top.bound(right)] for f in functions])
            part = replace(part, rounding=gains * y.error)
            return part.times(np.array([f.weight for f in functions]))

        def evaluate(vectors: Sequence[Array], tol: float) -> Part:
            count = len(vectors)
            for first_tol in (max(tol * _SHARE, _TIGHTEST), _TIGHTEST):
                terms = (
                    term(request.ratios[j::count], b, tol, first_tol) for j, b in enumerate(vectors)
                )
                total = sum(terms, Part.exact(np.zeros((len(request.outputs), layout.count))))
                if layout.largest(total.error - request.tol * scales(total.values)) <= 0:
                    break
            return total

        return evaluate

    def _seconds(self, operator: Operator, request: Request, iterations: int) -> float:
        count = len(request.outputs[0])
        tops = (_tops(request, request.ratios[j::count]) for j in range(count))
        each = iterations * self._forecast(operator, _division(request))
        seconds = count * (each + basis_seconds(operator, iterations))
        return request.columns * (seconds + sum(self._forecast(operator, top) for top in tops))


def _iterations(operator: Operator, request: Request) -> int:
    if request.ratios[0].bottom == PHI_1:
        return 1
    box = spectrum_of(operator).box(request.times)
    usual = _ITERATIONS_FOR_WAVES if box.height > box.width else _ITERATIONS
    first = request.ratios[0]
    if not (first.bottom.is_damped and box.left < min(box.right, 0)):
        return usual
    # A profile that ends early gives the divisor a condition that grows like exp on the left.
    log_condition = first.bottom.finest * first.t * (min(box.right, 0) - box.left)
    needed = _PER_ROOT * math.exp(min(log_condition / 2, LARGEST_EXPONENT))
    return int(min(max(usual, needed), MOST_ITERATIONS))


def _division(request: Request) -> Request:
    """Return the request for ψ₁, or else for the divisor itself."""
    first = request.ratios[0]
    f = Function("psi", 1, first.t) if first.bottom == PHI_1 else Ratio(t=first.t, top=first.bottom)
    return Request(request.task, request.tol, ((f,),))


def _tops(request: Request, functions: Sequence[Ratio]) -> Request:
    def plain(top: Transform, t: float) -> Function:
        return Ratio(t=t, top=top) if top.kernel else Function("phi", 0, top.delay * t)

    outputs = tuple((plain(f.top, f.t),) for f in functions)
    return Request(request.task, request.tol, outputs, is_trajectory=request.is_trajectory)
