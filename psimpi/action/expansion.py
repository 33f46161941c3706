"""The route by an expansion: a Chebyshev series, and a solve for each pole inside its ellipse.

Without such poles it needs only products, and one recurrence serves every time. With them it suits
waves and convection, where a factorisation is cheap.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from psimpi.action.columns import Evaluate, Part, Vectors, one_at_a_time
from psimpi.action.iterative import (
    Run,
    at_time_zero,
    error_in_every_run,
    iterative_plan,
    least_seconds,
    towards_decay,
)
from psimpi.action.meter import Meter
from psimpi.action.poles import pole_sums
from psimpi.action.request import Request
from psimpi.action.series import series_of, sum_terms, takes_sources
from psimpi.costs import RATES
from psimpi.errors import StalledError
from psimpi.expansion.region import Region, avoiding_poles, enclosing_poles, proper
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import fill_of, series_seconds
from psimpi.planning.planner import Offers
from psimpi.scalar.function import Function
from psimpi.spectrum.findings import HARMLESS_GROWTH, spectrum_of
from psimpi.spectrum.shapes import Ellipse

_SOLVES = 3  # for each pole and vector: one, its correction, and one for the error
_COMPLEX = 1.5  # times the cost of a real factorisation
# The ellipse's capacity over the spectrum's. A solve costs many products, so the first is near 1.
# The others are tried if the spectrum reaches outside.
_MARGINS = (1.06, 1.6, 4.0)


def plans(operator: Operator, request: Request) -> Offers[Run]:
    """Offer an ellipse that avoids the poles, and one that holds some."""
    if not operator.can_multiply:
        return
    yield from least_seconds(operator, request)
    outputs, columns, n = len(request.outputs), request.columns, operator.n
    if region := region_for(operator, request):
        runs = (1 if takes_sources(request.outputs) else len(request.outputs[0])) * columns
        runs *= 1 + needs_second_run(operator, request)
        sums = outputs * (1 if request.is_real or operator.dtype.kind == "c" else 2)
        seconds = runs * series_seconds(operator, region.degree, sums)
        seconds += outputs * region.length * RATES.coefficient + RATES.plan_call / 2
        steps = f"a series of about {region.degree:.0f} products a vector"
        forecast = seconds, (6.0 if sums == 1 else 22.0) * n, steps
        plan = iterative_plan(operator, request, "Chebyshev", partial(_series, operator), forecast)
        yield replace(plan, is_brief=seconds <= 2 * RATES.plan_call)

    can_solve = operator.dtype.kind == "c" if operator.has_user_solver else operator.is_sparse
    if request.is_entire or not can_solve:
        return
    calls = 3 * RATES.series_call  # for each pole
    yield outputs * (RATES.factor_row * n / operator.ranks + calls)
    found = [with_poles(operator, row[0], _MARGINS[0]) for row in request.outputs if row[0].t]
    if len(regions := [region for region in found if region]) < len(found):
        return
    fill, is_real = fill_of(operator, operator.ranks), operator.dtype.kind != "c"
    count = sum(len(region.poles) for region in regions) // (1 + (is_real and request.is_real))
    each = (_COMPLEX if is_real else 1) * (
        fill.factor_seconds + _SOLVES * columns * fill.solve_seconds
    )
    seconds = count * (each + calls) + 2 * sum(
        columns * series_seconds(operator, region.degree) + region.length * RATES.coefficient
        for region in regions
    )
    steps = f"{count} sparse factorisations, one for each pole near the spectrum, and a series"
    method = partial(_series_and_poles, operator)
    forecast = seconds + RATES.series_call, 12 * n + 9 * fill.entries, steps
    yield iterative_plan(operator, request, "poles taken out", method, forecast)


def _series(operator: Operator, request: Request, meter: Meter) -> Evaluate:
    """If the first guess of the spectrum proves poor, measure it sharply and try again."""
    layout, sharp = operator.layout, False

    def run(vectors: Vectors, tol: float, stretch: float = 0.0) -> Part:
        if (region := region_for(operator, request, stretch, sharp=sharp)) is None:
            raise StalledError("no ellipse fits the spectrum")
        return sum_terms(operator, request.outputs, region, vectors, tol, meter)

    def attempt(vectors: Vectors, tol: float) -> Part:
        if not needs_second_run(operator, request):
            return run(vectors, tol)
        # The gap between the runs counts their truncation again, so that gets a smaller share.
        first = run(vectors, tol / 10)
        if first.relative(first.error, layout) > 1e3 * tol:
            return first
        second = run(vectors, tol / 10, stretch=1e-3)
        return first.checked_by(second, layout, error_in_every_run(operator, request.times))

    def evaluate(vectors: Vectors, tol: float) -> Part:
        nonlocal sharp
        if not sharp and spectrum_of(operator).is_real:
            try:
                part = attempt(vectors, tol)
                if part.relative(part.error, layout) <= max(request.tol, request.enough):
                    return part
            except StalledError:
                pass
            sharp = True
        return attempt(vectors, tol)

    return one_at_a_time(evaluate)


def region_for(
    operator: Operator, request: Request, stretch: float = 0.0, *, sharp: bool = False
) -> Region | None:
    """Return that for the spectrum's box, made larger by `stretch` where exp(tA) is small."""

    def find() -> Region | None:
        times = [towards_decay(operator, request, t) for t in request.times]
        box = spectrum_of(operator).box(times, sharp=sharp)
        left = max(times, key=abs).real >= 0
        x, y = stretch * box.width, stretch * box.height
        box = replace(box.widened(0, y), left=box.left - x * left, right=box.right + x * (not left))
        with_zero = takes_sources(request.outputs)
        return operator.grid.decide(
            lambda: avoiding_poles(box, request.functions, with_zero=with_zero)
        )

    return operator.remember(("region", request.outputs, stretch, sharp), find)


def needs_second_run(operator: Operator, request: Request) -> bool:
    """Say whether f(A) may magnify rounding by more than its size on the ellipse shows."""
    spectrum = spectrum_of(operator)
    if spectrum.is_real or not request.is_checked:
        return False
    # An integral of exp(sA) is bounded if exp is.
    are_integrals = all(f.recipe and f.recipe.denominator is None for f in request.functions)
    return not (are_integrals and spectrum.proved_growth(request.times) <= HARMLESS_GROWTH)


def _series_and_poles(operator: Operator, request: Request, meter: Meter) -> Evaluate:
    """All columns go together, so that each pole is factored once."""

    def evaluate(columns: Sequence[Vectors], tol: float) -> list[Part]:
        by_output = [_output(operator, row, columns, tol, meter) for row in request.outputs]
        return [
            Part.gathered([([i], part) for i, part in enumerate(parts)])
            for parts in zip(*by_output, strict=True)
        ]

    return evaluate


def _output(
    operator: Operator,
    row: tuple[Function, ...],
    columns: Sequence[Vectors],
    tol: float,
    meter: Meter,
) -> list[Part]:
    if row[0].t == 0:
        return [at_time_zero((row,), vectors) for vectors in columns]
    # The series comes first: it is cheap, and shows whether the ellipse holds the spectrum.
    for margin in _MARGINS:
        if (region := with_poles(operator, row[0], margin)) is None:
            break
        try:
            series = [sum_terms(operator, (row,), region, xs, 0.0, meter) for xs in columns]
        except StalledError:
            continue
        sizes = [max(operator.layout.norms(np.array(xs))[:, 0]) for xs in columns]
        errors = np.divide([part.error[0, 0] for part in series], sizes)
        start, slope = row[0].linear_part
        scale = abs(start) + abs(slope) * region.ellipse.reach(1) + abs(row[0].weight)
        if operator.layout.largest(errors) <= tol * scale or margin == _MARGINS[-1]:
            expansions = [series_of(operator, [f], region) for f in row]
            poles = pole_sums(operator, expansions, columns, meter)
            return [a + b for a, b in zip(series, poles, strict=True)]
    raise StalledError("the spectrum reaches outside every contour that was tried")


def with_poles(operator: Operator, f: Function, margin: float) -> Region | None:
    """Return a region round the spectrum that holds the poles near it. Collective."""
    core = Ellipse.around(proper(spectrum_of(operator).box([f.t]), f.t))
    return operator.decide(("contour", f, margin), lambda: enclosing_poles(core, f, margin))
