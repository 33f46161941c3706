"""The route for a quotient: divide the vector by the denominator, then apply the numerator.

Each step takes the route that suits it, so products alone serve waves and strong convection too.
The division is by GMRES. For ψ_ℓ it is preconditioned by the linear start X₀ = (ℓ−1)!·(ℓ − tA):

    (I − R)·ψ_ℓ·b = X₀·b,      where      R = (ℓ−1)!·(φ_{ℓ−1} − ℓ·φ_ℓ).

I − R is well conditioned unless an eigenvalue is near a pole or near ℓ/t. Any other denominator is
preconditioned by the power of I − tA that its reciprocal grows like.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from psimpi.action.columns import Evaluate, Part, Vectors, one_at_a_time
from psimpi.action.gmres import MOST_ITERATIONS, error_from_residual, product_tol, solve_by_gmres
from psimpi.action.iterative import Run, at_time_zero, iterative_plan, least_seconds
from psimpi.action.meter import Meter
from psimpi.action.request import Outputs, Request, combination
from psimpi.action.resolvent import linear_parts, undamped
from psimpi.array_types import LARGEST_EXPONENT, TINY, Array
from psimpi.distributed.krylov import LOT
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import basis_seconds
from psimpi.planning.planner import Offers
from psimpi.scalar.function import Factor
from psimpi.scalar.ratio import function_from, reciprocal_of
from psimpi.scalar.transforms import PHI_1, Transform
from psimpi.spectrum.findings import spectrum_of
from psimpi.tasks import Answer

MOST_GROWTH = 8.0  # log of it, for GMRES; exp would then swamp the rest of the denominator
_ITERATIONS, _ITERATIONS_FOR_WAVES = 20, 250
_PER_ROOT = math.log(1e10) / 2  # times the root of its condition: GMRES's iterations on an interval
_SHARE, _TIGHTEST = 1 / 30, 1e-14  # of the tolerance, for a first step; and if that is not enough


class Planner(NamedTuple):
    """The planner's answer to the request for one step, and its forecast of the seconds."""

    answer: Callable[[Operator, Request], Answer[Array]]
    seconds: Callable[[Operator, Request], float]


@dataclass(frozen=True)
class _Group:
    """The terms that share an input, a time and a denominator, and the outputs that they are in."""

    input: int
    t: complex
    denominator: int | Transform
    places: Sequence[int]
    numerators: Sequence[Factor]

    @property
    def is_planned(self) -> bool:
        """Whether the division is a request of its own. Any route for ψ₁ can then do it."""
        return self.denominator == PHI_1

    @property
    def division(self) -> Outputs:
        """The outputs of that request, or else those of each iteration."""
        if isinstance(self.denominator, int):
            return (combination(self.t, self.denominator),)
        kind = reciprocal_of if self.is_planned else function_from
        return ((kind(self.denominator, self.t),),)

    @property
    def products(self) -> Outputs:
        """The outputs of the second step, if there is one."""
        if all(factor is None for factor in self.numerators):
            return ()
        return tuple((function_from(factor, self.t),) for factor in self.numerators)


def plans(planner: Planner, operator: Operator, request: Request) -> Offers[Run]:
    """It needs a denominator in each recipe, modes that grow little, and a route for each step."""
    if not (operator.can_multiply and (groups := _groups(request))):
        return
    yield from (3 * seconds for seconds in least_seconds(operator, request))
    spectrum, only_orders = spectrum_of(operator), isinstance(groups[0].denominator, int)
    is_real = spectrum.is_real and request.is_real
    if only_orders and is_real and (operator.is_sparse or operator.has_user_solver):
        return  # a series or solves are always quicker
    growth = max(map(spectrum.box(request.times).growth, request.times))
    if growth > (LARGEST_EXPONENT if groups[0].is_planned else MOST_GROWTH):
        return
    longest = max(groups, key=lambda group: abs(group.t))
    iterations = _iterations(operator, longest)
    seconds = partial(_seconds, planner, operator, request, [longest] * len(groups))
    if seconds(iterations) < math.inf:
        steps = "ψ₁" if longest.is_planned else f"about {iterations} iterations of GMRES"
        steps += ", then a forward solve" * any(group.products for group in groups)
        forecast = seconds(iterations), (LOT * math.ceil(iterations / LOT) + 26) * operator.n, steps

        def method(request: Request, meter: Meter) -> Evaluate:
            return one_at_a_time(_Steps(planner, operator, request, meter, seconds).evaluate)

        name = "GMRES" if only_orders else "two steps"
        yield iterative_plan(operator, request, name, method, forecast)


def _groups(request: Request) -> list[_Group]:
    """Return none unless every function is a quotient. Those at the time 0 are left out."""
    found = defaultdict(list)
    for i, row in enumerate(request.outputs):
        for j, f in enumerate(row):
            if f.recipe is None or f.recipe.denominator is None:
                return []
            found[j, f.t, f.recipe.denominator].append((i, f.recipe.numerator))
    return [_Group(*key, *zip(*terms, strict=True)) for key, terms in found.items() if key[1]]


def _iterations(operator: Operator, group: _Group) -> int:
    if group.is_planned:
        return 1
    box, divisor = spectrum_of(operator).box([group.t]), function_from(group.denominator, group.t)
    box = box.times(group.t)
    usual = _ITERATIONS
    if box.height > box.width and not (
        isinstance(group.denominator, int) and group.denominator > 1
    ):
        # Far from 0 the matrix is I less about exp, so each iteration gains the typical damping.
        usual = int(
            min(max(2 * _PER_ROOT / max(-box.centre.real, 1e-9), usual), _ITERATIONS_FOR_WAVES)
        )
    if not (divisor.is_damped and box.left < min(box.right, 0)):
        return usual
    # A profile that ends early gives the denominator a condition that grows like exp on the left.
    log_condition = divisor.time_scale * (min(box.right, 0) - box.left)
    needed = _PER_ROOT * math.exp(min(log_condition / 2, LARGEST_EXPONENT))
    return int(min(max(usual, needed), MOST_ITERATIONS))


def _seconds(
    planner: Planner, operator: Operator, request: Request, groups: list[_Group], iterations: int
) -> float:
    def step(outputs: Outputs, *, is_checked: bool = True) -> float:
        wanted = Request(outputs, request.tol, is_checked=is_checked)
        return planner.seconds(operator, wanted) if outputs else 0.0

    each = (
        iterations * step(group.division, is_checked=group.is_planned) + step(group.products)
        for group in groups
    )
    return request.columns * (sum(each) + len(groups) * basis_seconds(operator, iterations))


@dataclass(frozen=True)
class _Steps:
    """One run of the route. All methods are collective."""

    planner: Planner
    operator: Operator
    request: Request
    meter: Meter
    seconds: Callable[[int], float]

    def evaluate(self, vectors: Vectors, tol: float) -> Part:
        """Return the outputs. If the numerators magnify the first step's error, tighten that."""
        request, layout, groups = self.request, self.operator.layout, _groups(self.request)
        has_two_steps = any(group.products for group in groups)
        for first_tol in (max(tol * _SHARE, _TIGHTEST), _TIGHTEST) if has_two_steps else (tol,):
            dtype = self.operator.dtype if request.is_real else complex
            total = Part.exact(np.zeros((len(request.outputs), layout.count), dtype))
            if still := [i for i, t in enumerate(request.times) if t == 0]:
                total.values[still] = at_time_zero(request.only(still), vectors).values
            for group in groups:
                part = self._terms(group, vectors[group.input], tol, first_tol)
                total.values[[*group.places]] += part.values
                total.truncation[[*group.places]] += part.truncation
                total.rounding[[*group.places]] += part.rounding
            if layout.largest(total.error - request.tol * self._scales(total.values)) <= 0:
                break
        return total

    def _terms(self, group: _Group, b: Array, tol: float, first_tol: float) -> Part:
        part = self._divided(group, b, first_tol)
        if group.products:
            right = spectrum_of(self.operator).box([group.t]).growth(group.t)
            gains = np.array([[_bound(factor, right)] for factor in group.numerators])
            second = self._step(group.products, part.values, tol / 2)
            part = replace(second, rounding=gains * part.error)
        return part.times(
            np.array([self.request.outputs[i][group.input].weight for i in group.places])
        )

    def _divided(self, group: _Group, b: Array, tol: float) -> Part:
        if group.is_planned:
            return self._step(group.division, [b], tol)
        operator, layout, ell, t = self.operator, self.operator.layout, group.denominator, group.t
        reciprocal = reciprocal_of(ell, t)
        order = reciprocal.growth_order(spectrum_of(operator).radius * abs(t))
        order = int(operator.grid.max(order))

        def product(v: Array, tol: float) -> Array:
            """Return the preconditioned denominator on v, or for ψ its distance R from I."""
            if isinstance(ell, Transform):
                vectors = [undamped(operator, v, 1 / t, order)[0]]
            else:
                lower = math.factorial(ell - 1) / t ** (ell - 1) * v
                vectors = [*[0 * v] * (ell - 1), lower, -ell / t * lower]
            return np.asarray(self._step(group.division, vectors, tol, is_checked=False).values[0])

        def image(v: Array, of_v: Array) -> Array:
            return of_v if isinstance(ell, Transform) else v - of_v

        if isinstance(ell, Transform):
            start = Part.exact(undamped(operator, b, 1 / t, order)[0][np.newaxis])
        else:
            start = linear_parts(operator, [reciprocal], b)
        x, inverse_norm = solve_by_gmres(
            layout,
            lambda v, tol: image(v, product(v, tol)),
            start.values[0],
            max(tol, 80 * operator.unit),
            lambda steps: self.meter.report_work(self.seconds(steps)),
        )
        # The true residual shows the products' errors, but for those that all have in common: the
        # truncation, and the rounding of A less the centre of a series. That moves the slow
        # eigenvalues by a unit of ‖tA‖, and on those the start is about b.
        last = product(x, last_tol := product_tol(tol / 20 / inverse_norm))
        moved = operator.unit * abs(t) * spectrum_of(operator).box([t]).radius
        residual = layout.norms(start.values[0] - image(x, last)) + last_tol * layout.norms(last)
        residual += moved * max(abs(reciprocal.linear_part[0]), 1) * layout.norms(b)
        error = error_from_residual(layout, x, residual, inverse_norm)
        return Part(x[np.newaxis], error[np.newaxis], start.rounding * inverse_norm)

    def _step(
        self,
        outputs: Outputs,
        vectors: Sequence[Array] | Array,
        tol: float,
        *,
        is_checked: bool = True,
    ) -> Part:
        enough = self.request.tol / 2 if is_checked else math.inf
        wanted = replace(
            self.request, outputs=outputs, tol=tol, enough=enough, is_checked=is_checked
        )
        answer = self.planner.answer(self.operator, wanted.on([*vectors]))
        self.meter.count(answer.matvecs, 0)
        values = np.ascontiguousarray(answer.value[:, :, 0])
        errors = answer.outcome.error_estimate * self._scales(values)
        return Part(values, errors, 0 * errors)

    def _scales(self, values: Array) -> Array:
        """Return what each output's error is relative to."""
        norms = self.operator.layout.norms(values)
        return np.maximum(norms, norms.max(axis=0) if self.request.is_trajectory else TINY)


def _bound(factor: Factor, right: float) -> float:
    """Return a bound on the modulus of a recipe's numerator, where Re x ≤ right."""
    return factor.bound(right) if isinstance(factor, Transform) else math.exp(max(right, 0))
