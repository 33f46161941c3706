"""φ-functions on any spectrum, by solving u′ = Au + Σ b_k·sᵏ⁻¹/(k−1)! with short series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psimpi.action.columns import TINY, Meter, Part
from psimpi.action.ellipse import Ellipse
from psimpi.action.functions import Function, overflow
from psimpi.action.request import Outputs, times_of
from psimpi.action.series import series_of, sum_with_sources
from psimpi.action.terms import MOST_DEGREE, MOST_OVERSHOOT, Region, proper, sum_terms
from psimpi.array_types import Array
from psimpi.errors import StalledError
from psimpi.operators.bounds import Box
from psimpi.operators.operator import Operator
from psimpi.operators.spectrum import spectrum_of

# Accuracy.
_LOCAL_SHARE = 1e-4  # of the tolerance, for all steps' truncation: later steps may magnify it
_MOST_GROWTH = 30.0  # log of it in one step, so that a loose bound on the growth costs few digits
_MOST_DECAY = 1e3  # in one step, whose rounding goes by the size of the state before it
_SAFE_TO_SQUARE = (1e-100, 1e100)  # a state outside is rescaled, since norms add up squares
# Speed.
_ATTEMPTS = 6
MOST_PRODUCTS = 1e8


@dataclass(frozen=True)
class Stepping:
    """`count` equal steps up to the time t, with a series on the ellipse for each."""

    t: float
    count: int
    ellipse: Ellipse

    @classmethod
    def over(cls, box: Box, t: float, finer: float = 1.0) -> "Stepping":
        """Return steps so short that the ellipse's reach beyond the box costs no digits."""
        ellipse = Ellipse.around(box)
        overshoot = abs(t) * (ellipse.width - box.width / 2)
        count = finer * max(overshoot / MOST_OVERSHOOT, box.growth(t) / _MOST_GROWTH, 1)
        # One series must fit in memory. Its degree goes by the step, or for diffusion by its root.
        degree = ellipse.exp_degree(t)
        count = max(count, min(degree / MOST_DEGREE, 1e9) ** (1 if ellipse.delta < 0 else 2))
        return cls(t, math.ceil(count) if count < 1e18 else 10**18, ellipse)

    def varied(self) -> "Stepping":
        """Return steps that give the same result with other rounding errors."""
        e, more = self.ellipse, 1e-3 * self.ellipse.width
        ellipse = Ellipse(e.centre - math.copysign(more, self.t), e.width + more, 1.001 * e.height)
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

    Outputs are those of a product or of a combination. `first` is a stepping to try before the
    safe one.
    """

    def __init__(
        self, operator: Operator, t: float, *, has_sources: bool, first: Stepping | None = None
    ) -> None:
        self._operator, self._spectrum, self._t = operator, spectrum_of(operator), t
        self._box = proper(self._spectrum.box([t]), t, with_zero=has_sources)
        self._finer, self._is_safe, self._decay = 1.0, first is None, 0.0
        self.stepping = first or Stepping.over(self._box, t)

    def checked(self, outputs: Outputs, vectors: Sequence[Array], tol: float, meter: Meter) -> Part:
        """Return the outputs, with errors that are bounded or else measured by a second run."""
        layout = self._operator.layout
        for attempt in range(_ATTEMPTS):
            part = self.run(outputs, vectors, tol, meter)
            if part.relative(part.error, layout) > tol:
                other = self.run(outputs, vectors, tol, meter, varied=True)
                part = Part.exact(part.values).checked_by(other, layout)
                if self._operator.mass is not None:  # both runs have rounded M⁻¹A alike
                    shared = self._operator.unit * abs(self._t) * self._box.radius / 8
                    part = replace(part, truncation=shared * layout.norms(part.values))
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
                if self._is_safe:
                    size = 0.1 * self._finer * max(self._box.width, self._box.height)
                    self._box = self._box.widened(size, size)
                self._refine(2)
        raise StalledError("the spectrum reaches outside every region that was tried")

    def _refine(self, factor: float) -> None:
        self._finer, self._is_safe = self._finer * (factor if self._is_safe else 1), True
        self.stepping = Stepping.over(self._box, self._t, self._finer)
        if self.stepping.products > MOST_PRODUCTS:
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
        times, orders = np.array(times_of(outputs)), [f.ell for f in outputs[0]]
        turns = np.clip(np.ceil(times / step - 1e-9) - 1, 0, stepping.count - 1)
        local = _LOCAL_SHARE * tol / stepping.count
        gain = math.exp(min(max(self._spectrum.proved_growth([step]), 0), 700))
        self._decay, pieces = 0.0, []
        state, size = Part.exact(vectors[0][np.newaxis]), operator.layout.norms(vectors[0])[0]
        for turn in range(stepping.count):
            due = np.flatnonzero(turns == turn).tolist()
            more = turn < stepping.count - 1
            meter.later_steps = int((stepping.count - 1 - turn) * region.degree)
            if turn == 0:
                onward = tuple(Function("phi", ell, step, step**ell) for ell in orders)
                rows = (*(outputs[i] for i in due), *[onward] * more)
                part = sum_terms(operator, rows, region, vectors, local, meter)
            else:
                lengths = [*(times[due] - turn * step).tolist(), *[step] * more]
                exps = [Function("phi", 0, length) for length in lengths]
                series = series_of(operator, exps, region.ellipse, region.length)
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


def _forcing(vectors: Sequence[Array], orders: Sequence[int], s: float) -> list[Array]:
    """Return the source term at the time s, and its derivatives."""
    pairs = list(zip(orders, vectors, strict=True))
    return [
        np.asarray(sum(s ** (k - j) / math.factorial(k - j) * b for k, b in pairs if k >= j))
        for j in range(1, max(orders) + 1)
    ]
