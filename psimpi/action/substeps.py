"""The route for φ on any spectrum: it solves u′ = Au + Σ b_k·sᵏ⁻¹/(k−1)! by short series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from psimpi.action.columns import Evaluate, Part, Vectors, one_at_a_time
from psimpi.action.iterative import Run, error_in_every_run, iterative_plan, least_seconds
from psimpi.action.meter import Meter
from psimpi.action.request import Outputs, Request, times_of
from psimpi.action.series import series_of, sum_terms, sum_with_sources
from psimpi.array_types import LARGEST_EXPONENT, TINY, Array
from psimpi.costs import RATES
from psimpi.errors import StalledError, overflow
from psimpi.expansion.region import MOST_DEGREE, MOST_OVERSHOOT, Region, proper
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import series_seconds
from psimpi.planning.planner import Offers
from psimpi.scalar.phi import Phi
from psimpi.spectrum.findings import HARMLESS_GROWTH, spectrum_of
from psimpi.spectrum.shapes import Box, Ellipse

# Accuracy.
_LOCAL_SHARE = 1e-4  # of the tolerance, for all steps' truncation: later steps may magnify it
_MOST_GROWTH = 30.0  # log of it in one step, so that a loose bound on the growth costs few digits
_MOST_DECAY = 1e3  # in one step, whose rounding goes by the size of the state before it
_SAFE_TO_SQUARE = (1e-100, 1e100)  # a state outside is rescaled, since norms add up squares
# Speed.
_ATTEMPTS = 6
_MOST_PRODUCTS = 1e8


def plans(operator: Operator, request: Request) -> Offers[Run]:
    """It needs only products, and steps from the time 0 in the direction of each time."""
    if not operator.can_multiply or any(f.phi_order is None for f in request.functions):
        return
    yield from least_seconds(operator, request)
    steppings = [propagator.stepping for _, propagator in _directions(operator, request)]
    products, count = sum(s.products for s in steppings), sum(s.count for s in steppings)
    if not products < _MOST_PRODUCTS:
        return
    outputs, degree = len(request.outputs), products / count
    seconds = (count - 1) * series_seconds(operator, degree) + degree * RATES.coefficient
    seconds += series_seconds(operator, degree, 1 + outputs) + outputs * RATES.series_call
    # Where no bound on the error is to be had, a second run measures it.
    is_unbounded = spectrum_of(operator).proved_growth(request.times) > HARMLESS_GROWTH
    seconds *= request.columns * (1 + (is_unbounded and request.is_checked))
    steps = f"{count} substeps, with about {products:.0f} products a vector in all"
    forecast = seconds, 26 * operator.n, steps
    yield iterative_plan(operator, request, "substeps", partial(_stepped, operator), forecast)


def _stepped(operator: Operator, request: Request, meter: Meter) -> Evaluate:
    def evaluate(vectors: Vectors, tol: float) -> Part:
        pieces = []
        for places, propagator in _directions(operator, request):
            run = propagator.checked if request.is_checked else propagator.run
            pieces.append((places, run(request.only(places), vectors, tol, meter)))
        return Part.gathered(pieces)

    return one_at_a_time(evaluate)


def _directions(operator: Operator, request: Request) -> list[tuple[list[int], "Propagator"]]:
    """The outputs in each direction of time, with a propagator that keeps what it has adapted."""
    found = []
    has_sources = any(f.phi_order for f in request.outputs[0])
    for t, places in request.rays:
        make = partial(Propagator, operator, t or 1e-100, has_sources=has_sources)
        found.append((places, operator.remember(("propagator", t, has_sources), make)))
    return found


@dataclass(frozen=True)
class Stepping:
    """`count` equal steps up to the time t, with a series on the ellipse for each."""

    t: complex
    count: int
    ellipse: Ellipse

    @classmethod
    def over(cls, box: Box, t: complex, finer: float = 1.0) -> "Stepping":
        """Return steps so short that the ellipse's reach beyond the box costs no digits."""
        ellipse = Ellipse.around(box)
        overshoot = ellipse.overshoot(box, t)
        count = finer * max(overshoot / MOST_OVERSHOOT, box.growth(t) / _MOST_GROWTH, 1)
        # One series must fit in memory. Its degree goes by the step, or for diffusion by its root.
        degree = ellipse.exp_degree(t)
        power = 1 if degree > 3 * ellipse.exp_degree(t / 4) else 2
        count = max(count, min(degree / MOST_DEGREE, 1e9) ** power)
        return cls(t, math.ceil(count) if count < 1e18 else 10**18, ellipse)

    def varied(self) -> "Stepping":
        """Return steps that give the same result with other rounding errors."""
        e, more = self.ellipse, 1e-3 * self.ellipse.width
        ellipse = Ellipse(
            e.centre - math.copysign(more, self.t.real), e.width + more, 1.001 * e.height
        )
        return Stepping(self.t, self.count + 1, ellipse)

    @property
    def region(self) -> Region:
        """The region for one step."""
        return Region.for_exp(self.ellipse, self.t / self.count)

    @property
    def products(self) -> float:
        """About how many products all steps take."""
        return 1.2 * self.count * self.region.degree


class Propagator:
    """Evaluates φ-functions at times between 0 and t, and adapts its steps. Collective.

    Outputs are those of a product or of a combination.
    """

    def __init__(self, operator: Operator, t: complex, *, has_sources: bool) -> None:
        self._operator, self._spectrum, self._t = operator, spectrum_of(operator), t
        self._box = proper(self._spectrum.box([t]), t, with_zero=has_sources)
        self._finer, self._decay = 1.0, 0.0
        self.stepping = Stepping.over(self._box, t)

    def checked(self, outputs: Outputs, vectors: Sequence[Array], tol: float, meter: Meter) -> Part:
        """Return the outputs, with errors that are bounded or else measured by a second run."""
        layout = self._operator.layout
        for attempt in range(_ATTEMPTS):
            part = self.run(outputs, vectors, tol, meter)
            if part.relative(part.error, layout) > tol:
                other = self.run(outputs, vectors, tol, meter, varied=True)
                shared = error_in_every_run(self._operator, [self._t])
                part = Part.exact(part.values).checked_by(other, layout, shared)
            is_poor = self._decay > _MOST_DECAY and attempt < _ATTEMPTS - 1
            if part.relative(part.error, layout) <= tol or not is_poor:
                break
            self._refine(4)
        return part

    def run(
        self,
        outputs: Outputs,
        vectors: Sequence[Array],
        tol: float,
        meter: Meter,
        *,
        varied: bool = False,
    ) -> Part:
        """Return the outputs, with error bounds that may be far too large."""
        for _ in range(_ATTEMPTS):
            stepping = self.stepping.varied() if varied else self.stepping
            try:
                return self._march(stepping, outputs, vectors, tol, meter)
            except StalledError:
                size = 0.1 * self._finer * max(self._box.width, self._box.height)
                self._box = self._box.widened(size, size)
                self._refine(2)
        raise StalledError("the spectrum reaches outside every region that was tried")

    def _refine(self, factor: float) -> None:
        self._finer *= factor
        self.stepping = Stepping.over(self._box, self._t, self._finer)
        if self.stepping.products > _MOST_PRODUCTS:
            raise StalledError(f"it would take {self.stepping.products:.0e} products")

    def _march(
        self,
        stepping: Stepping,
        outputs: Outputs,
        vectors: Sequence[Array],
        tol: float,
        meter: Meter,
    ) -> Part:
        operator, region, step = self._operator, stepping.region, stepping.t / stepping.count
        times, orders = np.array(times_of(outputs)), [f.phi_order or 0 for f in outputs[0]]
        turns = np.clip(np.ceil((times / step).real - 1e-9) - 1, 0, stepping.count - 1)
        local = _LOCAL_SHARE * tol / stepping.count
        gain = math.exp(min(max(self._spectrum.proved_growth([step]), 0), LARGEST_EXPONENT))
        self._decay, pieces = 0.0, []
        state, size = Part.exact(vectors[0][np.newaxis]), operator.layout.norms(vectors[0])[0]
        last = int(turns.max())
        for turn in range(last + 1):
            due, more = np.flatnonzero(turns == turn).tolist(), turn < last
            meter.later_steps = int((last - turn) * region.degree)
            if turn == 0:
                onward = tuple(Phi(ell, t=step, weight=step**ell) for ell in orders)
                rows = (*(outputs[i] for i in due), *[onward] * more)
                part = sum_terms(operator, rows, region, vectors, local, meter)
            else:
                lengths = [*(times[due] - turn * step).tolist(), *[step] * more]
                exps = [Phi(0, t=length) for length in lengths]
                series = series_of(operator, exps, region)
                forcing = [state.values[0], *_forcing(vectors, orders, turn * step)]
                unit = 1.0 if _SAFE_TO_SQUARE[0] < size < _SAFE_TO_SQUARE[1] else max(size, TINY)
                forcing = forcing if unit == 1 else [b / unit for b in forcing]
                part = sum_with_sources(operator, series, forcing, step, local, meter)
                part = part if unit == 1 else part.times(unit)
            sizes = part.norms(operator.layout)
            if not operator.layout.largest(sizes) < 1e300:
                raise overflow()
            if max(orders) == 0 and sizes[-1, 0] > TINY:
                self._decay = max(self._decay, operator.layout.largest(size / sizes[-1:, 0]))
            size = sizes[-1, 0]
            # The earlier error is bounded in the 2-norm, and may be as peaked as the solution.
            peaks = np.column_stack([np.ones(len(sizes)), sizes[:, 1] / (sizes[:, 0] + TINY)])
            part = replace(part, rounding=part.rounding + gain * state.error[0, 0] * peaks)
            state = part.rows(slice(-1, None))
            if due:
                weights = [outputs[i][0].weight / times[i] ** orders[0] if turn else 1 for i in due]
                pieces.append((due, part.rows(slice(len(due))).times(np.array(weights))))
        return Part.gathered(pieces)


def _forcing(vectors: Sequence[Array], orders: Sequence[int], s: complex) -> list[Array]:
    """Return the source term at the time s, and its derivatives."""
    pairs = list(zip(orders, vectors, strict=True))
    return [
        np.asarray(sum(s ** (k - j) / math.factorial(k - j) * b for k, b in pairs if k >= j))
        for j in range(1, max(orders) + 1)
    ]
