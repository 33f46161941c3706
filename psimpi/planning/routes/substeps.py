"""φ-functions by substeps: for oscillating and non-normal matrices, with products alone."""

from collections.abc import Sequence
from functools import partial

from psimpi.action.columns import Evaluate, Meter, Part
from psimpi.action.request import Request
from psimpi.action.substeps import MOST_PRODUCTS, Propagator
from psimpi.array_types import Array
from psimpi.operators.operator import Operator
from psimpi.operators.spectrum import HARMLESS_GROWTH, spectrum_of
from psimpi.planning.route import Cost
from psimpi.planning.routes.iterative import (
    SERIES_SECONDS,
    IterativeRoute,
    step_seconds,
    vector_cost,
)


class SubstepsRoute(IterativeRoute):
    """It steps forwards to the positive times, and backwards to the negative ones."""

    name = "substeps"

    def applies(self, operator: Operator, wanted: Request) -> bool:
        """Say whether the steps can be afforded at all."""
        if not (operator.can_multiply and wanted.has_only_phi):
            return False
        return all(p.stepping.products < MOST_PRODUCTS for _, p in _directions(operator, wanted))

    def cost(self, operator: Operator, wanted: Request) -> Cost:
        """Forecast the products, and a second run where no bound on the error is to be had."""
        steppings = [propagator.stepping for _, propagator in _directions(operator, wanted)]
        products, count = sum(s.products for s in steppings), sum(s.count for s in steppings)
        runs = 1 + (spectrum_of(operator).proved_growth(wanted.times) > HARMLESS_GROWTH)
        seconds = products * step_seconds(operator) + (count + len(wanted.outputs)) * SERIES_SECONDS
        seconds += (
            len(wanted.outputs) * operator.n * products / count * 1e-10 + products / count * 1e-6
        )
        steps = f"{count} substeps, with about {products:.0f} products a vector in all"
        return vector_cost(operator, wanted, runs * wanted.columns * seconds, 26, steps)

    def prepare(
        self, operator: Operator, request: Request, columns: Sequence[Sequence[Array]], meter: Meter
    ) -> Evaluate:
        """Return the function that steps one column."""

        def evaluate(vectors: Sequence[Array], tol: float) -> Part:
            pieces = [
                (places, propagator.checked(request.only(places), vectors, tol, meter))
                for places, propagator in _directions(operator, request)
            ]
            return Part.gathered(pieces)

        return evaluate


def _directions(operator: Operator, request: Request) -> list[tuple[list[int], Propagator]]:
    """The outputs at times of each sign, with a propagator that keeps what it has adapted."""
    found = []
    has_sources = any(f.ell for f in request.outputs[0])
    for backwards in (False, True):
        if places := [i for i, t in enumerate(request.times) if (t < 0) == backwards]:
            t = max((request.times[i] for i in places), key=abs) or 1e-100
            propagator = operator.remember(
                ("propagator", t, has_sources),
                partial(Propagator, operator, t, has_sources=has_sources),
            )
            found.append((places, propagator))
    return found
