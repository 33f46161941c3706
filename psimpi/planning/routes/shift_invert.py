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
from psimpi.planning.routes.iterative import (
    IterativeRoute,
    at_time_zero,
    basis_seconds,
    fill_of,
    report_work,
    towards_decay,
    vector_cost,
)

_STEPS = 27  # on the negative axis, for one time
_FINEST = 1e-4  # share of the time; a larger shift for a finer one would take too many steps
_SECONDS_A_STEP = 3e-4  # of the small problems and the bookkeeping
_HOPELESS = 100  # times the cost, where the steps are not expected to suffice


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
        fill, groups = fill_of(operator), _groups(wanted)
        seconds, steps = 0.0, float(_STEPS)
        for t, shortest, _ in groups:
            steps = _steps(operator, towards_decay(operator, wanted, t), shortest)
            work = _seconds(operator, wanted, min(steps, MOST_STEPS))
            seconds += fill.factor_seconds + work * (1 if steps < MOST_STEPS else _HOPELESS)
        words = f"one sparse factorisation, then about {min(steps, MOST_STEPS):.0f} solves a vector"
        words += f", for each of {len(groups)} ranges of times" * (len(groups) > 1)
        vectors = LOT * math.ceil(min(steps, MOST_STEPS) / LOT) + 8
        return vector_cost(operator, wanted, seconds, vectors, words, 2 * fill.entries)

    def prepare(
        self, operator: Operator, request: Request, columns: Sequence[Sequence[Array]], meter: Meter
    ) -> Evaluate:
        """Return the function that builds a Krylov space for each input."""

        def go_on(steps: int) -> None:
            seconds = _seconds(operator, request, steps) * len(_groups(request))
            report_work(request, meter, seconds)

        def group(
            t: float,
            shortest: float,
            places: list[int],
            xs: Sequence[Array],
            tol: float,
            floor: Array,
        ) -> Part:
            t = towards_decay(operator, request, t)
            method = operator.remember(
                ("shift and invert", t, shortest), lambda: ShiftInvert(operator, t, shortest)
            )
            meter.solver = method.solver_name
            total = Part.exact(np.zeros((len(places), len(xs[0]))))
            terms = zip(zip(*request.only(places), strict=True), xs, strict=True)
            # What exp has damped comes last, and need only be small beside the rest.
            for functions, b in sorted(terms, key=lambda term: term[0][0].is_damped):
                least = np.maximum(operator.layout.norms(total.values), floor)
                total += method.apply(functions, b, tol / (2 * len(xs)), least, meter, go_on)
            return total

        def evaluate(vectors: Sequence[Array], tol: float) -> Part:
            pieces, floor = [], np.zeros(2)
            if still := [i for i, t in enumerate(request.times) if t == 0]:
                pieces.append((still, at_time_zero(request.only(still), vectors)))
            for g in reversed(_groups(request)):  # a decaying trajectory is largest early on
                if request.is_trajectory and pieces:
                    floor = np.maximum(floor, pieces[-1][1].norms(operator.layout).max(axis=0))
                pieces.append((g[2], group(*g, vectors, tol, floor)))
            return Part.gathered(pieces)

        return evaluate


def _steps(operator: Operator, t: float, shortest: float) -> float:
    box = spectrum_of(operator).box([t])
    height, growth = abs(t) * max(box.top, -box.bottom), max(box.growth(t), 0)
    # Only what is undamped counts. For waves that is all, and each costs a step or more.
    undamped = 1.5 * height if box.height > 3 * box.width else 4 * min(height, 1e4) ** 0.25
    # So does each growing mode, until they are denser than the function needs. They are counted
    # as if the spectrum were even, unless it is complex: then its right end is too uncertain.
    share = growth / max(abs(t) * box.width, growth, 1) if spectrum_of(operator).is_real else 0
    growing = 3 * math.sqrt(min(growth, MOST_STEPS)) + min(growth, share * operator.n)
    return float(_STEPS / shortest**0.25 + undamped + growing)


def _seconds(operator: Operator, request: Request, steps: float) -> float:
    """Forecast the steps for one shift."""
    each = steps * (2 * fill_of(operator).solve_seconds + _SECONDS_A_STEP)
    return request.columns * len(request.outputs[0]) * (each + basis_seconds(operator, steps))


def _groups(request: Request) -> list[tuple[float, float, list[int]]]:
    """Return for each shift its longest time, the shortest as a fraction of it, and the outputs."""
    groups, times = [], request.times
    finest = max(min(f.finest for row in request.outputs for f in row), _FINEST)
    left = sorted((i for i, t in enumerate(times) if t), key=lambda i: -abs(times[i]))
    while left:
        t = times[left[0]]
        places = [i for i in left if times[i] / t >= 1 / WIDEST_TIMES]
        groups.append((t, finest * times[places[-1]] / t, places))
        left = [i for i in left if times[i] / t < 1 / WIDEST_TIMES]
    return groups
