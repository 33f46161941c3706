"""f(tA) and its derivative as whole matrices: the quickest method first, and then surer ones."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from psimpi.action import array_products
from psimpi.action.measured import SECOND_TIME
from psimpi.action.modes import Modes
from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.backends.small import is_compiled
from psimpi.costs import RATES
from psimpi.dense import routes
from psimpi.dense.chain_route import products_for
from psimpi.dense.footprint import matrices_held
from psimpi.dense.precision import FIRST_DIGITS, worth_extending
from psimpi.derivatives.block_matrix import by_block_matrix
from psimpi.derivatives.divided_differences import by_eigenvectors
from psimpi.derivatives.pair_chain import by_pair_chain
from psimpi.derivatives.pairs import Pair, relative
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import NoRoomError, OverflowsError
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import array_product_seconds, hermitian_seconds
from psimpi.planning.planner import is_ruled_out
from psimpi.scalar.phi import function_of
from psimpi.system.memory import require_room
from psimpi.tasks import Answer, Outcome, Progress, Task, Watcher

DEFAULT_TOL = 1e-11
_SAFETY = 3.0  # two passes may agree better than either is right
_PAIR_CALLS = 40  # of NumPy, that go with each product of pairs
_PAIR_MATRICES = 2  # times those of the function


def derivative(
    operator: Operator, e: DistMatrix, task: Task, t: complex, watch: Watcher | None = None
) -> Answer[tuple[DistMatrix, DistMatrix]]:
    """Return f(t·M⁻¹A), and its derivative in the direction e of M⁻¹A. Collective.

    It aims at the task's `tol`. Without one it aims at DEFAULT_TOL, but a large matrix is repeated
    in higher precision only where the function itself would be.
    """
    grid, n, flops = operator.grid, operator.n, operator.grid.meter.flops
    require_room(grid.comm, n, e.dtype.itemsize, _PAIR_MATRICES * matrices_held(task))
    dtype = np.result_type(operator.dtype, e.dtype, t)
    a, e = (x.like(np.ascontiguousarray(x.local, dtype)) for x in (operator.dense(), e))
    enough, best = (task.tol or DEFAULT_TOL) / 2, None
    with np.errstate(all="ignore"):
        if n and t and e.norm():
            for done, pair in enumerate(_candidates(operator, a, e, (task, t, enough), watch), 1):
                best = pair if best is None or pair.error < best.error else best
                if watch is not None:
                    watch(Progress(pair.route, done, done + (best.error > enough)))
                if best.error <= enough:
                    break
    if best is None:  # the derivative is 0
        answer = routes.compute(operator.scaled(t), task, watch)
        return answer.with_value((a.like(answer.value.local.astype(dtype)), 0 * e))
    if not max(best.value.norm(), best.slope.norm()) < math.inf:
        raise OverflowsError("the derivative overflows; scale A or E down")
    # M⁻¹A has been rounded, and so have entries that inexact products gave.
    error = best.error + routes.error_from_entries(operator, abs(t))
    error += UNIT_ROUNDOFF * abs(t) * a.norm() if operator.mass else 0
    products = grid.total(grid.meter.flops - flops) / (2.0 * n**3)
    outcome = Outcome(
        best.scaling, products, min(error, 1e300), "extended" if best.is_extended else "double"
    )
    return Answer((best.value, best.slope), outcome, best.route, grid.shape, a.block)


def direction_for(operator: Operator, direction: Operator) -> DistMatrix:
    """Return M⁻¹E in the layout of the operator's dense form. Collective."""
    a, e = operator.dense(), direction.dense()
    if e.grid.size > 1:
        e = a.in_same_layout(e)
    else:
        e = a.like(e.local if a.grid.size == 1 else e.local[np.ix_(a.rows, a.cols)])
    return operator.mass.inverse_times(e) if operator.mass else e


def seconds_for(operator: Operator, task: Task, norm: float) -> float:
    """Forecast it from the norm of t·A."""
    return 3 * routes.rough_seconds(operator, replace(task, precision="double"), norm)


def _candidates(
    operator: Operator,
    a: DistMatrix,
    e: DistMatrix,
    wanted: tuple[Task, complex, float],
    watch: Watcher | None,
) -> Iterator[Pair]:
    task, t, enough = wanted
    n, grid, norm, errors = operator.n, operator.grid, abs(t) * a.norm(), [math.inf]
    product = array_product_seconds(n, a.dtype.itemsize)
    in_pairs = products_for(task, norm) * (3 * product + _PAIR_CALLS * RATES.step_call)
    in_blocks = products_for(task, norm) * array_product_seconds(2 * n, a.dtype.itemsize)
    is_tiny = grid.size == 1 and in_blocks < in_pairs and not is_ruled_out("small")
    quickest = min(in_pairs, in_blocks) * (1 if UNIT_ROUNDOFF * norm < enough / 30 else 3)
    if hermitian_seconds(n, a.dtype.itemsize) + 6 * product + RATES.plan_call < quickest:
        modes = _modes_of(operator)
        for pair in by_eigenvectors(modes, a, e, function_of(task, t), enough) if modes else ():
            errors.append(pair.error)
            yield pair
    worth = enough if task.tol else max(enough, worth_extending(n, task))
    # Rounding moves a slow eigenvalue by a unit of the norm, so a chain in double does no better.
    if not is_tiny and UNIT_ROUNDOFF * norm < min(10 * worth, min(errors) / 10):
        for pair in _in_pairs(a, e, task, t, enough):
            errors.append(pair.error)
            yield pair
    if min(errors) > worth:
        try:
            yield by_block_matrix(a, e, t, task, enough, watch)
        except NoRoomError:
            if min(errors) > FIRST_DIGITS:
                raise


def _in_pairs(
    a: DistMatrix, e: DistMatrix, task: Task, t: complex, enough: float
) -> Iterator[Pair]:
    """Where the bound by norms is too cautious, a second pass with other roundings measures."""
    t, own = function_of(task, t).t, task if task.inverts else replace(task, function="phi")
    run = partial(by_pair_chain, task=own, enough=enough)
    if (first := run(*((a, e) if t == 1 else (t * a, t * e)))) is None:
        return
    yield first
    second = run(t * SECOND_TIME * a, t * SECOND_TIME * e, more=1)
    if second is not None:
        gaps = (
            relative((x - y).norm(), x.norm()) for x, y in zip(second[:2], first[:2], strict=True)
        )
        yield second._replace(error=_SAFETY * max(gaps))


def _modes_of(operator: Operator) -> Modes | None:
    """Return them for a Hermitian form on one process. The operator keeps them."""
    if operator.grid.size > 1 or operator.mass or not is_compiled() or is_ruled_out("eigenvectors"):
        return None
    a = np.ascontiguousarray(operator.dense().local)
    if (turn := operator.remember("turn", lambda: array_products.hermitian_turn(a))) is None:
        return None
    return operator.keep("modes", lambda: Modes(a, None, turn, is_exact=False))
