"""The route for noisy data and a stiff self-adjoint matrix: shift and invert.

The forward map is close to a short polynomial in the resolvent, so it takes all but the last basis
vectors into the Krylov space. Those that two checks agree on are searched for the answer.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from psimpi.action.meter import Meter
from psimpi.action.shifted_arnoldi import ITERATIVE_SHIFT, MOST_STEPS, ShiftInvert
from psimpi.array_types import Array
from psimpi.costs import RATES
from psimpi.errors import StalledError
from psimpi.inverse.choice import Choice, Noise, has_settled
from psimpi.inverse.regularisers import (
    Regularised,
    Regulariser,
    Run,
    Space,
    magnified,
    solve_projected,
)
from psimpi.operators.fill import Fill
from psimpi.planning.forecasts import fill_of, iterations_of
from psimpi.planning.planner import Offers

_FIRST_STEPS, _STRIDE = 20, 10
_EARLIER_CHECK = 1e3  # times the accuracy: the check before is that much less accurate
_STEPS = 70  # of a typical run, each with about three solves by factors,
_DIGITS = 13  # or an iterative one to so many digits


def plans(problem: Regulariser) -> Offers[Run]:
    """It needs entries or a solver. With entries, the solves are iterative or by factors."""
    operator = problem.operator
    yield _STEPS * RATES.series_call
    if not ((operator.is_sparse or operator.has_user_solver) and problem.inner.is_self_adjoint):
        return
    for fill in (
        iterations_of(operator, ITERATIVE_SHIFT / problem.forward.t, _DIGITS, 1),
        fill_of(operator, 1),
    ):
        if fill is None:
            continue
        solves = 1 if fill.is_iterative else 3
        seconds = fill.factor_seconds + _STEPS * (solves * fill.solve_seconds + RATES.series_call)
        steps = f"about {_STEPS} {'iterative ' * fill.is_iterative}solves"
        steps = steps if fill.is_iterative else f"one sparse factorisation, then {steps}"
        run, entries = partial(_solve, problem, fill), 110 * operator.n + 3 * fill.entries
        plan = problem.plan("shift and invert", run, seconds, entries, steps)
        yield replace(plan, variant="iterative solves") if fill.is_iterative else plan


def _solve(
    problem: Regulariser, fill: Fill, data: Array, noise: Noise, meter: Meter
) -> Regularised:
    """Extend the space until the data are fitted and the answer has settled."""
    operator, f = problem.operator, problem.forward
    method = ShiftInvert.of(operator, f.t, 1.0, is_iterative=fill.is_iterative)
    basis, before, earlier = Space(problem.inner, data, MOST_STEPS), np.zeros((0, 0)), None

    def check(square: Array, frame: Array) -> tuple[Array, Array, Choice, float] | None:
        matrix, m = method.projected(f, square), len(before)
        change = matrix[:, :m] - np.pad(before, ((0, len(matrix) - m), (0, 0)))
        errors = np.linalg.norm(change, axis=0) / max(np.abs(matrix).max(), 1e-300)
        known = int(np.argmax(np.append(~(errors <= _EARLIER_CHECK * noise.accuracy), True)))
        known = len(matrix) if basis.is_invariant else known
        if not np.isfinite(matrix).all():
            return None
        y, choice = solve_projected(matrix[:, : max(known, 1)], basis.size, noise, (frame, frame))
        error = 0.0 if basis.is_invariant else float(errors[: len(y)] @ np.abs(y)[:m]) if m else 1
        return matrix, y * bool(known), choice, error / max(float(np.linalg.norm(y)), 1e-300)

    while True:
        stride = max(_STRIDE, basis.steps // 4) if basis.steps else _FIRST_STEPS
        square = method.advance(basis, stride, noise.accuracy)
        meter.count(basis.steps - len(before), 2 * _STRIDE)
        frame, meter.solver = basis.frame(), method.solver_name
        if (found := operator.grid.decide(partial(check, square, frame))) is None:
            raise StalledError("the Krylov space has a Ritz value far to the right")
        before, y, choice, error = found
        is_last = basis.is_invariant or basis.steps == MOST_STEPS
        if is_last and not y.any():
            raise StalledError("the forward map is no short polynomial in the resolvent")
        if is_last or (choice.fits and y.any() and has_settled((y, choice), earlier, frame)):
            error = magnified(error, choice, frame[:, : len(y)] @ y)
            return Regularised(basis.combine(y), choice, error)
        earlier = y, choice
