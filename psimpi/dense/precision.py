"""The rule for raising the precision: the error of a finer pass, and when another is worth it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.dense.journal import State
from psimpi.distributed.matrix import DistMatrix
from psimpi.tasks import Task

# Accuracy.
EXTENDED_UNIT = 2.0**-90  # double-double products carry about 95 bits
_LONG_BITS = (160, 320, 640)  # of the passes after it
_MOST_BITS = 1060  # a unit roundoff must itself be a double
LAST_DIGIT = 2 * UNIT_ROUNDOFF  # the estimate of a result whose only real error is its rounding
NO_DIGIT = 0.1  # a relative error that leaves no digit certain
FIRST_DIGITS = 1e-3
_ROUNDINGS = 3.0
_SAFETY = 10.0  # an estimate is of the likely error, and the campaigns hold it to this factor
# The squaring chain rarely estimates more than this, so a quicker first pass that does gives way.
CHAIN_DOES_BETTER = 2e-14
WARN_ABOVE = 1e-8  # a relative error that takes half of a double's digits

# Speed. Work is in flops on all ranks together, so that the result does not depend on the ranks.
FEW_ROUNDINGS = 5e-15  # a larger error is removed where that takes only a moment,
_CHEAP_ORDER = 128  # which double-double does up to this order,
_MOMENT = 2e8  # and a later pass up to this work, since the estimates before it are cautious
_MOST_WORK = 1e13  # of a pass beyond double-double: some minutes of a core
ENOUGH_FOR_RATIOS = 1e-11  # their divisions make the pass three times as costly again
_SERIES_PRODUCTS = 30  # of a seed and an inversion
_WORK_AN_ENTRY, _WORK_A_CALL = 1e3, 1e7  # the time of a product's carries and calls, as flops


def refined_error(
    unit: float,
    earlier_unit: float,
    gap: Array | float,
    in_double: float,
    norm: float = 1.0,
    *,
    grading: float | None,
) -> Any:
    """Return the error of a pass with this unit roundoff, for a result of this norm.

    The `gap` to the pass before is that pass's error. Errors are proportional to the unit, but only
    half of the added bits are counted, as that pass may have been lucky. Products gain those bits
    relative to the largest entries, so on the smallest they gain `grading` times less, or nothing.

    The model's relative error `in_double` gives a second forecast. It is often far too large, but
    it is all there is if `grading` is None, which says that the passes may share an error.
    """
    gain = math.sqrt(unit / earlier_unit)
    by_model = np.maximum(in_double * (unit / UNIT_ROUNDOFF) * norm, gap * gain)
    return by_model if grading is None else np.minimum(by_model, gap * min(gain * grading, 1))


def gap_bounds_error(
    n: int,
    norm: float,
    unit: float,
    traces: Sequence[float] | None,
    earlier: Sequence[float] | None,
) -> bool:
    """Say whether two passes can have agreed only by being right.

    Rounding moves a slow eigenvalue by up to unit·‖A‖. Where that matters, both passes may have
    let the same mode decay. The coarser one does so far sooner, which the `traces` of exp show:
    a mode is worth 1 in them, or the mean of all n where those have grown.
    """
    if norm * unit <= UNIT_ROUNDOFF:
        return True
    if not (traces and earlier):
        return False
    pairs = zip(reversed(traces), reversed(earlier), strict=False)  # both end at the same time
    return all(abs(x - y) <= NO_DIGIT * max(abs(x) / n, 1) for x, y in pairs)


def long_precisions(norm: float) -> list[int]:
    """Return the bits of the passes after double-double, with one more for each doubling."""
    return sorted({min(bits + max(math.frexp(norm)[1], 0), _MOST_BITS) for bits in _LONG_BITS})


def likely_error(task: Task, norm: float) -> float:
    """Return a typical estimate for the squaring chain in double, before it has run.

    Rounding acts like a relative change of a few units in A. That changes φ by ‖A‖ times as much,
    but ψ, which grows like A, only as much.
    """
    return _ROUNDINGS * UNIT_ROUNDOFF * (1 if task.inverts else max(norm, 1))


def repeats(n: int, task: Task, error: float) -> bool:
    """Say whether a result in double with this error is repeated, memory permitting."""
    is_poor = error > worth_extending(n, task) or misses_tol(task, error)
    return task.precision == "extended" or (task.precision == "auto" and is_poor)


def misses_tol(task: Task, error: float) -> bool:
    """Say whether the error may be above the caller's `tol`, and more digits could help."""
    return task.spare > 0 and error > max(task.spare / _SAFETY, LAST_DIGIT)


def worth_extending(n: int, task: Task, state: State | None = None) -> float:
    """Return the estimate above which a run is repeated in double-double arithmetic."""
    least = ENOUGH_FOR_RATIOS if state and state.stage == "ratios" else 0
    return max(_worth((n / _CHEAP_ORDER) ** 3), least, task.tol)


def worth_long_pass(A: DistMatrix, task: Task, state: State, digits: int) -> float:
    """Return the estimate above which a run is repeated with so many digits, or infinity."""
    n, has_ratios = A.shape[0], state.stage == "ratios"
    products = (task.ell + 1) * state.scaling * (1 + 4 * has_ratios) + _SERIES_PRODUCTS
    flops = digits**2 * n**3 * (A.dtype.itemsize / 8) ** 2
    work = products * (flops + _WORK_AN_ENTRY * digits * n * n + _WORK_A_CALL)
    return max(_worth(work / _MOMENT), task.tol) if work <= _MOST_WORK else math.inf


def _worth(moments: float) -> float:
    """The threshold rises with the square of the cost, but the first digits are worth any."""
    return min(FEW_ROUNDINGS * max(moments, 1) ** 2, FIRST_DIGITS)
