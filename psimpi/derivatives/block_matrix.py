"""The derivative as the corner of f([[A, E], [0, A]]).

That takes eight products for each one of f(A), but every route and every precision serves it.
"""

import math
from dataclasses import replace

import numpy as np

from psimpi.action.measured import SECOND_TIME
from psimpi.array_types import TINY, UNIT_ROUNDOFF
from psimpi.backends.small import is_compiled
from psimpi.dense import routes, small
from psimpi.derivatives.pairs import Pair, relative
from psimpi.distributed import redistribute
from psimpi.distributed.matrix import DistMatrix, assemble
from psimpi.operators.operator import operator_for
from psimpi.planning.planner import is_steered
from psimpi.submatrices import Block
from psimpi.tasks import Task, Watcher

_ATTEMPTS = 3
_SHARE = 0.1  # of the error that is enough, since each block is a part of the whole norm
_UNDERFLOW = 1e-290


def by_block_matrix(
    a: DistMatrix, e: DistMatrix, t: complex, task: Task, enough: float, watch: Watcher | None
) -> Pair:
    """Return f(tA) and L_f(tA, tE). Collective.

    The whole's error is relative to its norm. So E is scaled until the corner is about as large as
    the other blocks; at first to the norm 1/t, which leaves the scaling of A as it is.
    """
    exponent = -math.frexp(max(abs(t) * e.norm(), TINY))[1]
    tol, best = _SHARE * enough, None
    for _ in range(_ATTEMPTS):
        scaled = e.like(np.ldexp(e.local.view(float), exponent).view(e.dtype))
        value, corner, found = _blocks(a, scaled, t, replace(task, tol=tol, cuts_short=True), watch)
        sizes = value.norm(), corner.norm()
        # The last rounding of each entry is relative to that entry alone.
        error = found.error - UNIT_ROUNDOFF * found.is_extended
        error = max(relative(error * sum(sizes), max(size, _UNDERFLOW)) for size in sizes)
        slope = corner.like(np.ldexp(corner.local.view(float), -exponent).view(corner.dtype))
        if best is None or error < best.error:
            best = found._replace(value=value, slope=slope, error=error)
        change = math.frexp(sizes[0])[1] - math.frexp(sizes[1])[1] if all(sizes) else 0
        if error <= enough or not (tol or abs(change) > 3):
            break
        exponent, tol = exponent + change * (abs(change) > 3), 0.0 if abs(change) <= 3 else tol
    assert best is not None
    return best


def _blocks(
    a: DistMatrix, e: DistMatrix, t: complex, task: Task, watch: Watcher | None
) -> tuple[DistMatrix, DistMatrix, Pair]:
    """Return the block on the diagonal, the corner, and the rest of a Pair."""
    n, grid = a.shape[0], a.grid
    if grid.size == 1:
        local = np.zeros((2 * n, 2 * n), a.dtype)
        local[:n, :n] = local[n:, n:] = a.local
        local[:n, n:] = e.local
        whole = DistMatrix(local.shape, local, grid, a.block)
    else:
        places = (a, 0, 0), (a, n, n), (e, 0, n)
        pieces = [
            Block(s.row + i, s.col + j, s.values)
            for x, i, j in places
            for s in redistribute.stripes(x)
        ]
        whole = assemble((2 * n, 2 * n), a.dtype, pieces, grid)
    result, found = _at_once(whole, t, task) or _planned(whole, t, task, watch)
    if grid.size == 1:
        top = result.local[:n]
        return a.like(top[:, :n].copy()), a.like(top[:, n:].copy()), found
    stripes = [s for s in redistribute.stripes(result) if s.row < n]
    left, right = (
        assemble(
            a.shape,
            a.dtype,
            [Block(s.row, 0, s.values[: n - s.row, half]) for s in stripes],
            grid,
            a.block,
        )
        for half in (slice(n), slice(n, None))
    )
    return left, right, found


def _at_once(whole: DistMatrix, t: complex, task: Task) -> tuple[DistMatrix, Pair] | None:
    """A small array goes straight to C, unless the rounding of t·A could matter."""
    kernel = small.kernel_for(len(whole.local), whole.dtype, task) if whole.grid.size == 1 else None
    if not (kernel and is_compiled()) or is_steered():
        return None
    scaled, values = t * whole.local, np.empty_like(whole.local)
    rounding = UNIT_ROUNDOFF * float(np.abs(scaled).sum(axis=1).max()) * (t != 1)
    if (
        not rounding <= task.tol / 10
        or (error := small.at_once(kernel, scaled, values)) == math.inf
    ):
        return None
    return whole.like(values), Pair(whole, whole, error + rounding, "small")


def _planned(
    whole: DistMatrix, t: complex, task: Task, watch: Watcher | None
) -> tuple[DistMatrix, Pair]:
    with operator_for(whole) as operator:
        routes.require_memory(operator, task)
        answer = routes.compute(operator.scaled(t), task, watch)
        outcome = answer.outcome
        is_extended, error = outcome.precision == "extended", outcome.error_estimate
        if t.real and t.imag:  # such a product is rounded before any pass begins
            moved = UNIT_ROUNDOFF * abs(t) * whole.norm()
            if moved > task.tol:  # another rounding shows what that really costs
                other = routes.compute(operator.scaled(SECOND_TIME * t), task, watch).value
                moved = 3 * relative((other - answer.value).norm(), other.norm())
            error += moved
    return answer.value, Pair(whole, whole, error, answer.route, outcome.scaling, is_extended)
