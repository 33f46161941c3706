"""The route for noisy data and a self-adjoint matrix that is cheap to factor: shift and invert.

The forward map is close to a short polynomial in the resolvent, so it takes all but the last basis
vectors into the Krylov space. Those that two checks agree on are searched for the answer.
"""

from functools import partial

import numpy as np

from psimpi.action.meter import Meter
from psimpi.action.shift_invert import MOST_STEPS, ShiftInvert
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
from psimpi.planning.forecasts import fill_of
from psimpi.planning.planner import Offers

_FIRST_STEPS, _STRIDE = 20, 10
_EARLIER_CHECK = 1e3  # times the accuracy: the check before is that much less accurate
_STEPS = 70  # of a typical run, each with about three solves


def plans(problem: Regulariser) -> Offers[Run]:
    """It needs entries to factor, or a solver."""
    operator = problem.operator
    yield _STEPS * RATES.series_call
    if (operator.is_sparse or operator.has_user_solver) and problem.inner.is_self_adjoint:
        fill = fill_of(operator, 1)
        seconds = fill.factor_seconds + _STEPS * (3 * fill.solve_seconds + RATES.series_call)
        steps = f"one sparse factorisation, then about {_STEPS} solves"
        entries = 110 * operator.n + 3 * fill.entries
        yield problem.plan("shift and invert", partial(_solve, problem), seconds, entries, steps)


def _solve(problem: Regulariser, data: Array, noise: Noise, meter: Meter) -> Regularised:
    """Extend the space until the data are fitted and the answer has settled."""
    operator, f = problem.operator, problem.forward
    method = ShiftInvert.of(operator, f.t, 1.0)
    meter.solver = method.solver_name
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
        frame = basis.frame()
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
