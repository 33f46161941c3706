"""The route for the stiffest matrices: Arnoldi's process on S = (I − tA/σ)⁻¹.

S maps a stiff spectrum into the unit disc. So the steps do not grow with the stiffness, but they do
with undamped frequencies.
"""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from psimpi.action.columns import Evaluate, Part, Vectors, one_at_a_time
from psimpi.action.iterative import Run, at_time_zero, iterative_plan, towards_decay
from psimpi.action.meter import Meter
from psimpi.action.request import Request
from psimpi.action.shifted_arnoldi import (
    ITERATIVE_SHIFT,
    MOST_STEPS,
    Goal,
    ShiftInvert,
    solve_digits,
)
from psimpi.costs import RATES
from psimpi.distributed.krylov import LOT
from psimpi.operators.fill import Fill, iteration_seconds
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import basis_seconds, fill_of, iterations_of
from psimpi.planning.planner import Offers, Plan
from psimpi.spectrum.enclosure import DECAYED
from psimpi.spectrum.findings import spectrum_of

_MEAN_DIGITS = 0.5  # that iterative solves need on average, relative to the first
_STEPS = 27  # on the negative axis, for one time
_WIDEST_TIMES = 64.0  # the ratio of the longest to the shortest time that one shift serves
_FINEST = 1e-4  # share of the time; a larger shift for a finer one would take too many steps
_HOPELESS = 100  # times the cost, where the steps are not expected to suffice

Group = tuple[complex, float, list[int]]  # the longest time, the shortest over that, the outputs


def plans(operator: Operator, request: Request) -> Offers[Run]:
    """It needs entries or a solver. With entries, the solves are iterative or by factors."""
    is_real = operator.dtype.kind != "c"
    if not (request.is_real or not is_real if operator.has_user_solver else operator.is_sparse):
        return
    calls = _STEPS * RATES.series_call
    yield calls
    groups = [
        (towards_decay(operator, request, t), s, places) for t, s, places in groups_of(request)
    ]
    shifts = [ITERATIVE_SHIFT / shortest**0.5 / t for t, shortest, _ in groups]
    digits = _MEAN_DIGITS * solve_digits(request.tol)
    fills = [iterations_of(operator, shift, digits, operator.ranks) for shift in shifts]
    if groups and all(fills):
        yield _plan(operator, request, groups, cast(list[Fill], fills))
    yield RATES.factor_row * operator.n / operator.ranks + calls
    yield _plan(operator, request, groups, [fill_of(operator, operator.ranks)] * len(groups))


def _plan(
    operator: Operator, request: Request, groups: list[Group], fills: list[Fill]
) -> Plan[Run]:
    seconds = steps = 0.0
    for (t, shortest, _), fill in zip(groups, fills, strict=True):
        steps = min(_steps(operator, t, shortest), MOST_STEPS)
        work = _seconds(operator, request, fill, steps)
        seconds += fill.factor_seconds + work * (1 if steps < MOST_STEPS else _HOPELESS)
    is_iterative = any(fill.is_iterative for fill in fills)
    words = f"about {steps:.0f} {'iterative ' * is_iterative}solves a vector"
    words = words if is_iterative else f"one sparse factorisation, then {words}"
    words += f", for each of {len(groups)} ranges of times" * (len(groups) > 1)
    entries = (LOT * math.ceil(steps / LOT) + 8.0) * operator.n
    entries += 3 * max((fill.entries for fill in fills), default=0)
    method = partial(_by_krylov_spaces, operator, groups, fills)
    plan = iterative_plan(operator, request, "shift and invert", method, (seconds, entries, words))
    return replace(plan, variant="iterative solves") if is_iterative else plan


def _steps(operator: Operator, t: complex, shortest: float) -> float:
    given = spectrum_of(operator).guess([t])
    box = given.times(t)
    height, growth = box.reach, max(box.right, 0)
    if t.real and t.imag:  # along the real axis the modes then decay
        height = min(height, (DECAYED * abs(t.imag) + abs(t) ** 2 * given.reach) / abs(t.real))
    # Only what is undamped counts. For waves that is all, and each costs a step or more.
    undamped = 1.5 * height if box.height > 3 * box.width else 4 * min(height, 1e4) ** 0.25
    # So does each growing mode, until they are denser than the function needs. They are counted
    # as if the spectrum were even, unless it is complex: then its right end is too uncertain.
    share = growth / max(box.width, growth, 1) if spectrum_of(operator).is_real else 0
    growing = 3 * math.sqrt(min(growth, MOST_STEPS)) + min(growth, share * operator.n)
    return float(_STEPS / shortest**0.25 + undamped + growing)


def _seconds(operator: Operator, request: Request, fill: Fill, steps: float) -> float:
    """Forecast the steps for one shift. Most solves by factors are refined once."""
    each = steps * ((1 if fill.is_iterative else 2) * fill.solve_seconds + RATES.series_call)
    return request.columns * len(request.outputs[0]) * (each + basis_seconds(operator, steps))


def groups_of(request: Request) -> list[Group]:
    """Return the outputs that share each shift, from the longest times on."""
    groups, times = [], request.times
    finest = max(min(f.time_scale for f in request.functions), _FINEST)
    for _, ray in request.rays:
        left = [i for i in ray if times[i]]
        while left:
            t = times[left[0]]
            count = sum(abs(times[i] / t) >= 1 / _WIDEST_TIMES for i in left)
            groups.append((t, finest * abs(times[left[count - 1]] / t), left[:count]))
            left = left[count:]
    return groups


def _by_krylov_spaces(
    operator: Operator, groups: list[Group], fills: list[Fill], request: Request, meter: Meter
) -> Evaluate:
    """Build a Krylov space for each input and each range of times."""

    def group(k: int, xs: Vectors, goal: Goal) -> Part:
        (t, shortest, places), fill = groups[k], fills[k]
        method = ShiftInvert.of(operator, t, shortest, is_iterative=fill.is_iterative)

        def go_on(steps: int, products: float) -> None:
            solving = products * iteration_seconds(fill.entries, operator.n, operator.ranks)
            seconds = max(_seconds(operator, request, fill, steps), request.columns * solving)
            meter.report_work(seconds * len(groups))

        total = Part.exact(np.zeros((len(places), len(xs[0]))))
        terms = zip(zip(*request.only(places), strict=True), xs, strict=True)
        # What exp has damped comes last, and need only be small relative to the rest.
        for functions, b in sorted(terms, key=lambda term: term[0][0].is_damped):
            floor = np.maximum(operator.layout.norms(total.values), goal.floor)
            total += method.apply(functions, b, goal._replace(floor=floor), meter, go_on)
        meter.solver = method.solver_name
        return total

    def evaluate(vectors: Vectors, tol: float) -> Part:
        pieces, floor = [], np.zeros(2)
        if still := [i for i, t in enumerate(request.times) if t == 0]:
            pieces.append((still, at_time_zero(request.only(still), vectors)))
        for k in reversed(range(len(groups))):  # a decaying trajectory is largest early on
            if request.is_trajectory and pieces:
                floor = np.maximum(floor, pieces[-1][1].norms(operator.layout).max(axis=0))
            goal = Goal(tol / (2 * len(vectors)), floor, request.is_trajectory)
            pieces.append((groups[k][2], group(k, vectors, goal)))
        return Part.gathered(pieces)

    return one_at_a_time(evaluate)
