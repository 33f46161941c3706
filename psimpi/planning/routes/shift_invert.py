"""Arnoldi's process on a resolvent: for the stiffest matrices, by one factorisation."""

import math
from collections.abc import Sequence

import numpy as np

from psimpi.action.columns import Evaluate, Meter, Part
from psimpi.action.request import Request
from psimpi.action.shift_invert import MOST_STEPS, WIDEST_TIMES, ShiftInvert
from psimpi.array_types import Array
from psimpi.distributed.basis import LOT
from psimpi.operators.fill import SECONDS_A_ROW
from psimpi.operators.operator import Operator
from psimpi.operators.spectrum import spectrum_of
from psimpi.planning.route import Cost
from psimpi.planning.routes.iterative import IterativeRoute, at_time_zero, fill_of, vector_cost

_STEPS = 27  # on the negative axis, for one time
_SECONDS_A_STEP = 3e-4  # of the small problems and the bookkeeping


class ShiftInvertRoute(IterativeRoute):
    """Its steps do not grow with the stiffness, but they do with undamped frequencies."""

    name = "shift and invert"

    def least_seconds(self, operator: Operator, wanted: Request) -> float:
        """A factorisation without fill, and the steps' bookkeeping, take this long."""
        return SECONDS_A_ROW * operator.n / operator.ranks + _STEPS * _SECONDS_A_STEP

    def applies(self, operator: Operator, wanted: Request) -> bool:
        """Say whether there are entries to factor, or a solver."""
        return operator.is_sparse or operator.has_user_solver

    def cost(self, operator: Operator, wanted: Request) -> Cost:
        """Forecast the factorisations, with their fill, and the steps."""
        fill, groups = fill_of(operator), _groups(wanted.times)
        spectrum, seconds, steps = spectrum_of(operator), 0.0, float(_STEPS)
        for t, shortest, _ in groups:
            box = spectrum.box([t])
            height = abs(t) * max(box.top, -box.bottom)
            # Only what is undamped counts. For waves that is all, and each costs a step or more.
            undamped = 1.5 * height if box.height > 3 * box.width else 4 * min(height, 1e4) ** 0.25
            steps = (
                _STEPS / shortest**0.25 + undamped + 3 * math.sqrt(np.clip(box.growth(t), 0, 400))
            )
            each = 2 * fill.solve_seconds + (_SECONDS_A_STEP + 2e-9 * operator.n) * steps / 20
            runs = wanted.columns * len(wanted.outputs[0]) * (1 if steps < MOST_STEPS else 100)
            seconds += fill.factor_seconds + runs * min(steps, MOST_STEPS) * each
        words = f"one sparse factorisation, then about {min(steps, MOST_STEPS):.0f} solves a vector"
        words += f", for each of {len(groups)} ranges of times" * (len(groups) > 1)
        vectors = LOT * math.ceil(min(steps, MOST_STEPS) / LOT) + 8
        return vector_cost(operator, wanted, seconds, vectors, words, 2 * fill.entries)

    def prepare(
        self, operator: Operator, request: Request, columns: Sequence[Sequence[Array]], meter: Meter
    ) -> Evaluate:
        """Return the function that builds a Krylov space for each input."""

        def group(
            t: float, shortest: float, places: list[int], xs: Sequence[Array], tol: float
        ) -> Part:
            method = operator.remember(
                ("shift and invert", t, shortest), lambda: ShiftInvert(operator, t, shortest)
            )
            meter.solver = method.solver_name
            total = Part.exact(np.zeros((len(places), len(xs[0]))))
            terms = zip(zip(*request.only(places), strict=True), xs, strict=True)
            # What exp has damped comes last, and need only be small beside the rest.
            for functions, b in sorted(terms, key=lambda term: term[0][0].factors[0].ell == 0):
                least = operator.layout.norms(total.values)
                total += method.apply(functions, b, tol / (2 * len(xs)), least, meter)
            return total

        def evaluate(vectors: Sequence[Array], tol: float) -> Part:
            pieces = [(g[2], group(*g, vectors, tol)) for g in _groups(request.times)]
            if still := [i for i, t in enumerate(request.times) if t == 0]:
                pieces.append((still, at_time_zero(request.only(still), vectors)))
            return Part.gathered(pieces)

        return evaluate


def _groups(times: Sequence[float]) -> list[tuple[float, float, list[int]]]:
    """Return for each shift its longest time, the shortest as a fraction of it, and the outputs."""
    groups = []
    left = sorted((i for i, t in enumerate(times) if t), key=lambda i: -abs(times[i]))
    while left:
        t = times[left[0]]
        places = [i for i in left if times[i] / t >= 1 / WIDEST_TIMES]
        groups.append((t, times[places[-1]] / t, places))
        left = [i for i in left if times[i] / t < 1 / WIDEST_TIMES]
    return groups
