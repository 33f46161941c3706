"""Derivatives on vectors. Each plan of the action has its counterpart, and they keep their order.

Where a derivative has no bound on its error, a second run with other roundings measures it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from psimpi.action import expansion, routes, shift_invert, substeps
from psimpi.action.iterative import Run, error_in_every_run, metered, towards_decay
from psimpi.action.measured import SECOND_TIME
from psimpi.action.meter import Meter, Overrun
from psimpi.action.request import Request
from psimpi.action.search import Search
from psimpi.array_types import LARGEST_EXPONENT, UNIT_ROUNDOFF, Array
from psimpi.dense.footprint import matrices_held
from psimpi.derivatives import whole
from psimpi.derivatives.derivative import Derivative, Estimated, Piece
from psimpi.derivatives.series import Series
from psimpi.derivatives.splitting import Split
from psimpi.errors import StalledError
from psimpi.expansion.region import MOST_OVERSHOOT, Region, proper
from psimpi.planning.forecasts import MOST_DENSE_BYTES, dense_bytes
from psimpi.planning.planner import Offers, Plan, Plans
from psimpi.scalar.phi import Phi
from psimpi.spectrum.findings import spectrum_of
from psimpi.spectrum.shapes import Ellipse, rays
from psimpi.tasks import Answer, Task, Watcher

# Accuracy.
_SAFETY = 3.0  # two runs may agree better than either is right
_STRETCH = 1e-3  # of the second run's ellipse
_MARGINS = (1.06, 1.15)  # of the two contours round poles
_TRUNCATION_SHARE = 1e-5  # of the tolerance: a gradient is often far below ‖w‖·‖b‖,
_SOLVE_SHARES = (1e-4, 1e-5)  # and likewise for the solves and actions of each run
_MOST_GROWTH = 30.0  # log of it in one stretch of time
_CAUTIOUS = 100.0  # a bound that misses by less has left out little enough for a first run
_FEW_DIGITS = 1e-8
_LEAST_PEAK = 1e-290  # a smaller result has underflowed
# Speed. Each is the time of a derivative over that of its action.
_SERIES, _RESOLVENT, _SPLIT, _INVERSE = 4.0, 6.0, 40.0, 30.0
_MOST_STRETCHES = 1 << 17

# Gives the derivative of a piece. Run 0 is the first, run 1 the second, and None may be cut short.
Way = Callable[[Piece, int | None, Meter], Estimated]


def differentiate(
    derivative: Derivative, request: Request, pieces: Sequence[Piece], watch: Watcher | None
) -> Answer[Array]:
    """Return it for each column's piece, to the request's tolerance. Collective.

    The request's task is φ_ℓ, or ψ_ℓ with ℓ ≥ 1.
    """
    operator, request = derivative.operator, replace(request, columns=len(pieces), inputs=())
    ways = _Ways(derivative, request, pieces)
    if operator.unit > UNIT_ROUNDOFF:
        request = replace(request, tol=max(request.tol, operator.unit))
    with np.errstate(all="ignore"):
        return Search(operator, request, Plans(operator.grid, ways.offers())).best_answer(watch)


class _Ways:
    def __init__(self, derivative: Derivative, request: Request, pieces: Sequence[Piece]) -> None:
        self._derivative, self._request, self._pieces = derivative, request, pieces
        self._operator, self._spectrum = derivative.operator, spectrum_of(derivative.operator)
        self._floor = 0.0  # an error that both runs of a way share

    def offers(self) -> list[Offers[Run]]:
        """Return those of each route."""
        request = replace(self._request, is_checked=False)
        routes_of_action = expansion.plans, shift_invert.plans, substeps.plans
        offers = [self._following(route(self._operator, request)) for route in routes_of_action]
        return [*offers, self._by_inverse(), self._by_whole_matrices()]

    def _following(self, offers: Offers[Run]) -> Offers[Run]:
        ways: dict[str, tuple[Way, float]] = {
            "Chebyshev": (self._series, _SERIES),
            "poles taken out": (self._with_poles, _SERIES),
            "shift and invert": (partial(self._resolvent, False), _RESOLVENT),
            "iterative solves": (partial(self._resolvent, True), _RESOLVENT),
            "substeps": (self._split, _SPLIT),
        }
        for offer in offers:
            if not isinstance(offer, Plan):
                yield _SERIES * offer
                continue
            way, factor = ways[offer.variant or offer.name]
            run = partial(self._run, offer.name, way)
            yield replace(offer, seconds=factor * offer.seconds, run=run, is_brief=False)

    def _by_inverse(self) -> Offers[Run]:
        """It suits a φ that is well conditioned, since ψ multiplies its errors on both sides."""
        operator, request = self._operator, self._request
        if not (request.task.inverts and self._inverse_floor < _FEW_DIGITS):
            return
        if (seconds := _INVERSE * routes.forecast_seconds(operator, request)) < math.inf:
            yield Plan("two steps", seconds, 0, "", partial(self._run, "two steps", self._inverse))

    def _has_bound(self, way: Way) -> bool:
        """A single series has one, unless f(A) may magnify rounding unseen.

        Beside huge rates, a matrix may pass for Hermitian though its slow part is not.
        """
        operator, request = self._operator, replace(self._request, is_checked=True)
        if not self._derivative.has_bound or way in (self._with_poles, self._split, self._inverse):
            return False
        reach = max(map(abs, request.times)) * self._spectrum.radius
        if not operator.grid.max(reach * UNIT_ROUNDOFF) < _FEW_DIGITS:
            return False
        is_tame = way == self._series and not expansion.needs_second_run(operator, request)
        return is_tame or self._spectrum.is_real

    @cached_property
    def _inverse_floor(self) -> float:
        """A unit of rounding, times about the condition number of φ."""
        times = self._request.times
        box = self._spectrum.guess(times)
        growth = min(max(*map(box.growth, times), 0), LARGEST_EXPONENT / 2)
        condition = (1 + max(map(abs, times)) * box.radius) * math.exp(growth)
        return self._operator.grid.max(_SAFETY * self._operator.unit * condition)

    def _by_whole_matrices(self) -> Offers[Run]:
        operator, request = self._operator, self._request
        size = dense_bytes(operator, 2 * matrices_held(request.task))
        if operator.is_dense or size <= MOST_DENSE_BYTES * operator.ranks:
            task = replace(request.task, tol=request.tol, may_gather=operator.ranks == 1)
            seconds = (
                whole.seconds_for(operator, task, abs(t) * self._spectrum.radius)
                for t in request.times
            )
            run = partial(self._run, "whole function", partial(self._whole, task))
            yield Plan(
                "whole function", request.columns * sum(seconds), size, "", run, is_dense=True
            )

    def _run(
        self, name: str, way: Way, request: Request, watch: Watcher | None, _: Overrun
    ) -> Answer[Array]:
        derivative, operator = self._derivative, self._operator
        meter = Meter(name, watch, len(self._pieces))

        def run(which: int | None) -> Estimated:
            def column(piece: Piece) -> Estimated:
                if which:  # other times give other roundings, in every coefficient and pole
                    functions = (replace(f, t=SECOND_TIME * f.t) for f in piece.functions)
                    piece = piece._replace(functions=tuple(functions))
                found = way(piece, which, meter)
                meter.next_column()
                return found

            found = derivative.gathered(map(column, self._pieces))
            if not operator.layout.largest(derivative.peaks(found.value)) < math.inf:
                raise StalledError(
                    "the derivative overflows, or the spectrum reaches outside the series"
                )
            return found

        def relative(found: Estimated) -> float:
            return operator.layout.largest(
                found.error / np.maximum(derivative.peaks(found.value), _LEAST_PEAK)
            )

        if name == "whole function":
            found = run(0)
            return replace(metered(operator, name, found.value, meter), solver="dense").with_error(
                relative(found)
            )
        self._floor = self._inverse_floor if way == self._inverse else 0.0
        first = None
        if self._has_bound(way):
            found = run(None)
            if (error := relative(found)) <= request.tol:
                return metered(operator, name, found.value, meter).with_error(error)
            first = found.value if error <= _CAUTIOUS * request.tol else None
        first, second = run(0).value if first is None else first, run(1).value
        error = relative(Estimated(second, _SAFETY * derivative.peaks(first - second)))
        error += operator.grid.max(self._floor)
        error += 0 if name == "shift and invert" else error_in_every_run(operator, request.times)
        return metered(operator, name, second, meter).with_error(error + UNIT_ROUNDOFF)

    def _of_series(
        self, series: Series, piece: Piece, which: int | None, meter: Meter
    ) -> Estimated:
        share, self._floor = _TRUNCATION_SHARE * self._request.tol, max(self._floor, series.floor)
        return self._derivative.of_series(
            series.truncated(share) if which is None else series, piece, meter
        )

    def _series(self, piece: Piece, which: int | None, meter: Meter) -> Estimated:
        is_sharp = which is not None and self._spectrum.is_real
        region = expansion.region_for(
            self._operator, self._request, _STRETCH * (which or 0), sharp=is_sharp
        )
        if region is None:
            raise StalledError("no ellipse fits the spectrum")
        return self._of_series(
            Series.on_region(self._operator, piece.functions, region), piece, which, meter
        )

    def _with_poles(self, piece: Piece, which: int | None, meter: Meter) -> Estimated:
        def one(own: Piece) -> Estimated:
            region = expansion.with_poles(self._operator, own.functions[0], _MARGINS[which or 0])
            if region is None:
                raise StalledError("the spectrum passes too many poles")
            series = Series.on_region(self._operator, own.functions, region)
            return self._of_series(series, own, which, meter)

        return self._one_by_one(one, piece)

    def _resolvent(
        self, is_iterative: bool, piece: Piece, which: int | None, meter: Meter
    ) -> Estimated:
        operator, request = self._operator, self._request
        solves = is_iterative, request.tol * _SOLVE_SHARES[which or 0]

        def parts() -> Iterator[tuple[list[int], Estimated]]:
            for time, _, places in shift_invert.groups_of(request):
                own, t = piece.only(places), towards_decay(operator, request, time)
                series = Series.in_resolvent(
                    operator, own.functions, t, solves, _STRETCH * (which or 0)
                )
                yield places, self._of_series(series, own, which, meter)

        return self._derivative.joined(len(piece.functions), parts())

    def _split(self, piece: Piece, which: int | None, meter: Meter) -> Estimated:
        """Halve the time until the ellipse round the spectrum's box costs no digits."""
        operator, box = self._operator, self._spectrum.box(self._request.times)
        tol = self._request.tol * _SOLVE_SHARES[which or 0]

        def solve(own: Piece, depth: int = 0) -> Array:
            t = max((f.t for f in own.functions), key=abs)
            ellipse = Ellipse.around(proper(box, t))
            ellipse = ellipse.scaled(1 + _STRETCH**2 * (which or 0))
            if ellipse.overshoot(box, t) <= MOST_OVERSHOOT and ellipse.growth(t) <= _MOST_GROWTH:
                series = Series.on_region(operator, own.functions, Region.for_exp(ellipse, t))
                return self._derivative.of_series(series, own, meter).value
            if 2**depth >= _MOST_STRETCHES:
                raise StalledError("it would take too many substeps")
            return self._derivative.of_split(
                Split.in_half(own.functions), own, partial(solve, depth=depth + 1), tol
            )

        groups = [
            [i for i in places if piece.functions[i].t]
            for _, places in rays([f.t for f in piece.functions])
        ]
        parts = (
            (places, self._unbounded(solve(piece.only(places)))) for places in groups if places
        )
        return self._derivative.joined(len(piece.functions), parts)

    def _inverse(self, piece: Piece, which: int | None, _: Meter) -> Estimated:
        tol, ell = self._request.tol * _SOLVE_SHARES[which or 0], self._request.task.ell

        def solve(own: Piece) -> Array:
            request = Request((own.functions,), tol, Task("phi", ell), enough=self._request.tol)
            return self._derivative.only_column(
                differentiate(self._derivative, request, [own], None).value
            )

        def one(own: Piece) -> Estimated:
            return self._unbounded(
                self._derivative.of_inverse(own, Phi(ell, t=own.functions[0].t), solve, tol)
            )

        return self._one_by_one(one, piece)

    def _whole(self, task: Task, piece: Piece, *_: object) -> Estimated:
        return self._one_by_one(lambda own: self._derivative.of_whole(own, task), piece)

    def _one_by_one(self, one: Callable[[Piece], Estimated], piece: Piece) -> Estimated:
        parts = (([j], one(piece.only([j]))) for j, f in enumerate(piece.functions) if f.t)
        return self._derivative.joined(len(piece.functions), parts)

    def _unbounded(self, value: Array) -> Estimated:
        return Estimated(value, np.array(math.inf))
