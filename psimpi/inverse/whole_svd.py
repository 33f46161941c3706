"""The route for noisy data and a small matrix: the whole forward map, and its SVD."""

from functools import partial

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from psimpi.action import routes as vectors
from psimpi.action.meter import Meter
from psimpi.array_types import Array
from psimpi.costs import RATES
from psimpi.inverse.choice import Choice, Noise, solve_small
from psimpi.inverse.regularisers import Regularised, Regulariser, Run, magnified
from psimpi.planning.forecasts import MOST_DENSE_BYTES, dense_bytes, eigen_seconds, product_seconds
from psimpi.planning.planner import Offers

_PRODUCTS = 60  # of a typical forward map, with its repeat or its second run
_SOLVES = 2  # the data's, and sometimes those of white noise


def plans(problem: Regulariser) -> Offers[Run]:
    """Every rank holds the map."""
    operator = problem.operator
    n, itemsize = operator.n, operator.dtype.itemsize
    if dense_bytes(operator, 12) <= MOST_DENSE_BYTES:
        seconds = _PRODUCTS * (product_seconds(n, itemsize, 1) - RATES.dense_call)
        seconds += _SOLVES * eigen_seconds(n, itemsize)
        steps, entries = "the whole forward map, and its SVD", 12 * n * n
        yield problem.plan("whole function", partial(_solve, problem), seconds, entries, steps)


def _solve(problem: Regulariser, data: Array, noise: Noise, meter: Meter) -> Regularised:
    """Form the map once, for all columns."""
    operator, layout = problem.inner.given, problem.operator.layout
    eye = np.eye(operator.n)[layout.mine]
    request = problem.request(noise.accuracy)
    answer = operator.remember(
        ("whole", request), lambda: vectors.compute(operator, request.on([eye]))
    )
    meter.solver = answer.solver
    matrix, whole = layout.whole(answer.value[0]), layout.whole(data)
    weights = layout.whole(problem.inner.weigh(eye))
    x, choice = operator.grid.decide(lambda: _solve_whole(matrix, whole, weights, noise))
    error = min(answer.outcome.error_estimate, noise.accuracy)
    return Regularised(x[layout.mine], choice, magnified(error, choice, x))


def _solve_whole(matrix: Array, data: Array, weights: Array, noise: Noise) -> tuple[Array, Choice]:
    """With `weights` = RᴴR, the entries of R·x are orthonormal coordinates."""
    factor = cholesky(weights)
    frame = solve_triangular(factor, np.eye(len(data)))
    y, choice = solve_small(factor @ matrix @ frame, factor @ data, noise, (frame, frame))
    return frame @ y, choice
