"""The route for noisy data and any matrix: Golub and Kahan's bidiagonalisation, as in LSQR."""

import math
from functools import partial

import numpy as np

from psimpi.action import routes as vectors
from psimpi.action.meter import Meter
from psimpi.action.request import INNER_ENOUGH, Request
from psimpi.array_types import TINY, Array
from psimpi.costs import RATES
from psimpi.inverse.choice import Choice, Noise, has_settled
from psimpi.inverse.regularisers import (
    Regularised,
    Regulariser,
    Run,
    Space,
    magnified,
    solve_projected,
)
from psimpi.operators.adjoint import adjoint_of
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import (
    fill_of,
    step_seconds,
)
from psimpi.planning.planner import Offers
from psimpi.scalar.function import Function
from psimpi.spectrum.findings import spectrum_of

_LEAST_ITERATIONS, _MOST_ITERATIONS = 30, 300  # for data that cannot be fitted
_ACTIONS = 60  # of a typical run, with the forward map or its adjoint
_SOLVES_AN_ACTION = 60


def plans(problem: Regulariser) -> Offers[Run]:
    """Each action takes a series, or solves if those are quicker.

    A self-adjoint problem gets here only if its own, shorter series has failed or is too long.
    """
    operator = problem.operator
    yield _ACTIONS * 3 * RATES.series_call
    each, can_solve = np.inf, operator.is_sparse or operator.has_user_solver
    if operator.can_multiply and not (can_solve and problem.inner.is_self_adjoint):
        each = problem.ellipse.exp_degree(problem.forward.t) * step_seconds(operator, 1)
    if can_solve:
        each = min(
            each, _SOLVES_AN_ACTION * (fill_of(operator, 1).solve_seconds + RATES.series_call)
        )
    steps = "about 25 iterations, each with two φ-functions on a vector"
    seconds = _ACTIONS * (each + 3 * RATES.series_call)
    yield problem.plan("LSQR", _Bidiagonalisation(problem).solve, seconds, 90 * operator.n, steps)


class _Bidiagonalisation:
    """All methods are collective."""

    def __init__(self, problem: Regulariser) -> None:
        self._operator, self._inner = problem.operator, problem.inner
        self._forward, self._stack = problem.forward, problem.stack
        self._adjoint: Operator | None = None

    def solve(self, data: Array, noise: Noise, meter: Meter) -> Regularised:
        """Iterate until the data are fitted and the answer has settled."""
        operator, inner = self._operator, self._inner
        times = _Products(noise.accuracy, meter)
        start = self._back(times, data)
        if not inner.norm(start):
            nothing = solve_projected(np.zeros((1, 1)), 1.0, noise, (np.eye(1), np.eye(1)))[1]
            return Regularised(start, nothing, 0.0)
        left, right = (Space(inner, v, _MOST_ITERATIONS) for v in (data, start))

        def projected() -> tuple[Array, Choice, Array]:
            frames = left.frame(), right.frame()
            small = partial(solve_projected, left.hessenberg, left.size, noise, frames)
            return *operator.grid.decide(small), frames[1]

        due, earlier, residual = 4, None, 1.0
        while True:
            left.extend(times(operator, self._forward, right.newest))
            is_last = left.is_invariant or left.steps == _MOST_ITERATIONS
            if is_last or left.steps >= due:
                y, choice, frame = projected()
                is_done = choice.fits or _is_out_of_reach(choice, residual, noise, left.steps)
                if is_last or (is_done and has_settled((y, choice), earlier, frame)):
                    break
                due, earlier, residual = due + due // 4 + 1, (y, choice), choice.residuals.min()
            right.extend(self._back(times, left.newest))
            if right.is_invariant or times.is_exhausted:
                y, choice, frame = projected()
                break
        error = magnified(times.error, choice, frame[:, : len(y)] @ y)
        return Regularised(right.combine(y), choice, error)

    def _back(self, times: "_Products", v: Array) -> Array:
        """Return the forward map's adjoint on v, in the inner product: W⁻¹·Fᴴ·W·v."""
        operator, inner, f = self._operator, self._inner, self._forward.conjugate()
        if self._adjoint is None:
            is_own = spectrum_of(operator).is_real
            self._adjoint = operator if is_own else self._stack.enter_context(adjoint_of(operator))
        if inner.mass is operator.mass:  # W cancels the M in Fᴴ = M·f̄(M⁻¹Aᴴ)·M⁻¹
            return times(self._adjoint, f, v)
        v = operator.mass.solve(inner.weigh(v)) if operator.mass else inner.weigh(v)
        return inner.unweigh(operator.multiply_mass(times(self._adjoint, f, v)))


class _Products:
    """Products of the forward map and its adjoint, with errors relative to the map's norm.

    Late vectors of LSQR lie near the null space. No route gives their images to a small relative
    error, and none need be tried for that.
    """

    def __init__(self, accuracy: float, meter: Meter) -> None:
        self._accuracy, self._meter = accuracy, meter
        self._norm = self._gain = TINY  # the largest ratio of an image to its vector, and the last
        self._error = 0.0

    @property
    def error(self) -> float:
        """The largest so far."""
        return min(self._error / self._norm, 1)

    @property
    def is_exhausted(self) -> bool:
        """Whether the last image is below the accuracy, so that more steps would find nothing."""
        return self._gain < self._accuracy * self._norm

    def __call__(self, operator: Operator, f: Function, v: Array) -> Array:
        layout = operator.layout
        for enough in (math.inf, INNER_ENOUGH):
            request = Request(((f,),), self._accuracy, enough=enough)
            answer = vectors.compute(operator, request.on([v]))
            self._meter.count(answer.matvecs, 10 * answer.matvecs)
            image = np.ascontiguousarray(answer.value[0, :, 0])
            self._gain = operator.grid.max(layout.norms(image)[0] / layout.norms(v)[0])
            error = operator.grid.max(answer.outcome.error_estimate * self._gain)
            if error <= INNER_ENOUGH * max(self._norm, self._gain):
                break
        self._norm, self._error = max(self._norm, self._gain), max(self._error, error)
        self._meter.solver = answer.solver
        return image


def _is_out_of_reach(choice: Choice, earlier: float, noise: Noise, steps: int) -> bool:
    """Say whether the residual falls too slowly to reach the noise in the iterations allowed."""
    least = choice.residuals.min()
    # A convergence check comes after a fifth of the steps so far; allow for twice the present rate.
    reached = least * min(least / earlier, 1) ** (10 * _MOST_ITERATIONS / steps)
    return bool(steps >= _LEAST_ITERATIONS and reached > noise.norm)
