"""The route for a small array: the whole squaring chain in C, in double and in double-double."""

import math
from functools import partial

import numpy as np

from psimpi.array_types import TINY, UNIT_ROUNDOFF, Array
from psimpi.backends import small
from psimpi.costs import RATES
from psimpi.dense.evaluate import Run
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import StalledError
from psimpi.operators.operator import Operator
from psimpi.planning.planner import Offers, Plan
from psimpi.tasks import Answer, Level, Outcome, Progress, Task, Watcher

# Accuracy.
_LARGEST_NORM = 2.0**36  # each doubling costs a bit, and the products have 47 to spare
_WORST_CONDITION = 2.0**40  # of φ, which costs its inverse as many of those bits
_CERTAIN_GAIN = 2.0**-30  # of double-double over double: those bits, less a wide margin for luck
# If double precision got six digits, the repeat has all sixteen, and no pole is near.
_MOST_GAP = 1e-6
# Speed.
_SEED_PRODUCTS = 10
_INVERSE_PRODUCTS = 2  # the time of one inverse


def plans(operator: Operator, task: Task) -> Offers[Run]:
    """It serves an array in a library call, and the small matrices of an action."""
    if (seconds := seconds_for(operator, task, operator.norm() or 0.0)) < math.inf:
        yield Plan("small", seconds, 0, "", partial(_run, operator, task), is_dense=True)


def seconds_for(operator: Operator, task: Task, norm: float) -> float:
    """Forecast the route for a matrix of this norm, or return infinity if it does not apply."""
    is_free = task.method == "auto" and task.shortcuts and task.precision != "double"
    if not (is_free and task.may_gather and norm <= _LARGEST_NORM and small.is_compiled()):
        return math.inf
    products = _SEED_PRODUCTS + task.ell + (task.ell + 1) * _scaling_for(norm)
    products += _INVERSE_PRODUCTS * task.inverts * len(task.orders)
    order = small.real_order(operator.n, operator.dtype)
    return products * order**3 * RATES.small_cube + RATES.dense_call if order else math.inf


def _scaling_for(norm: float) -> int:
    return max(math.frexp(norm / small.REACH)[1], 0)


def _run(operator: Operator, task: Task, watch: Watcher | None) -> dict[int, Answer[DistMatrix]]:
    """Return the answers, or raise StalledError unless all agree with the run in double."""
    t, A = operator.unrounded or (1.0, operator.dense())
    inverts, is_whole = task.inverts, A.grid.size == 1
    a = A.local if is_whole else A.to_numpy(None)
    t = -t if task.function == "psi" and not inverts else t
    if (chain := A.grid.decide(lambda: _chain(a, t, task))) is None:
        raise StalledError("memory is short")
    scaling, exp_norms = len(chain.exp_norms), chain.exp_norms or (None,)
    levels = tuple(Level(k, "doubling" if k else "seed", size) for k, size in enumerate(exp_norms))
    answers = {}
    for ell, member in zip(task.orders, chain.members, strict=True):
        gap = member.gap / max(member.norm, TINY)
        if not gap <= _MOST_GAP or (inverts and member.norm * member.phi_norm > _WORST_CONDITION):
            raise StalledError("the runs in the two precisions disagree")
        inversion = (Level(scaling, "inverse", None, member.phi_norm, member.norm),) * inverts
        outcome = Outcome(
            scaling,
            float(chain.products) * (ell == task.ell),
            UNIT_ROUNDOFF + gap * _CERTAIN_GAIN,
            "extended",
            levels + inversion,
            column_errors=np.full(len(a), member.gap * _CERTAIN_GAIN),
        )
        value = A.like(member.value if is_whole else member.value[A.rows][:, A.cols].copy())
        answers[ell] = Answer(value, outcome, "small", A.grid.shape, A.block)
    if watch is not None:
        watch(Progress("small", 1, 1))
    return answers


def _chain(a: Array, t: float, task: Task) -> small.Chain | None:
    norm = abs(t) * float(np.abs(np.ascontiguousarray(a).view(float)).sum(axis=1).max())
    most, kind = _scaling_for(norm), small.Kind.PSI if task.inverts else small.Kind.PHI
    if not task.inverts and _division_pays(a, t, norm, most, task.ell):
        kind = small.Kind.PHI_BY_DIVISION
    return small.chain(a, t, most, task.orders, kind)


def _division_pays(a: Array, t: float, norm: float, scaling: int, ell: int) -> bool:
    """Say whether divisions by A are quicker than doublings of φ_1..φ_top, and safe.

    Each one multiplies the error of exp by ‖A⁻¹‖, and the run in double must still pass.
    """
    saved = ell * (scaling - 1) - 2 * _INVERSE_PRODUCTS
    if saved * len(a) ** 3 * RATES.small_cube < 10 * RATES.dense_call:
        return False
    inverse = small.inverse_norm(a) / abs(t)
    allowed = _MOST_GAP / (UNIT_ROUNDOFF * norm * math.factorial(ell))
    return bool(np.maximum(inverse, 1) <= allowed ** (1 / ell))
