"""A first-order model of the chain's error, from the norms that it recorded.

Rounding in the seed, and whatever a shortcut drops, acts like a change Δ in A. That changes φ_ℓ by

    ∬ exp(aA)·Δ·exp(bA)·(1 − a − b)^(ℓ−1)/(ℓ − 1)! da db      over a + b ≤ 1,

and the chain has measured ‖exp(tA)‖ at t = 2⁻ᵏ. Multiplying bounds level by level instead would
compound the slack of the ∞-norm at every doubling.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psimpi.array_types import LARGEST_EXPONENT, TINY, UNIT_ROUNDOFF, Array
from psimpi.dense.seed_plan import MOST_CANCELLATION
from psimpi.distributed.matrix import DistMatrix
from psimpi.tasks import Level

_EVEN_NODES = 33  # of the quadrature in t, besides the times of the levels


@dataclass(frozen=True)
class Approximation:
    """A computed matrix, and the absolute error in the ∞-norm that double would leave in it.

    `noise` is the relative error that the inversion was seen to leave, in the arithmetic used.
    """

    value: DistMatrix
    error: float
    noise: float = 0.0


def terms_of_square(E: DistMatrix) -> float:
    """Return the size of what is rounded in E·E, which may be far above that of E². Collective.

    It is the norm of |E|·|E|, but less where errors with no pattern add up in squares.
    """
    sums, weighted, squares = E.abs_sums(1), np.zeros(E.shape[0]), 0.0
    for slab in E.slabs():
        moduli = np.abs(E.local[slab])
        weighted[E.rows[slab]] = moduli @ sums[E.cols]
        squares += float(np.vdot(moduli, moduli))
    terms = min(E.grid.sum(weighted).max(), E.grid.total(squares) / math.sqrt(E.shape[0]))
    return E.grid.max(min(terms, sys.float_info.max))


def backward_error(levels: Sequence[Level], scaling: int, norm: float) -> float:
    """Return ‖Δ‖: an error in φ_0 at one level is doubled by each level above it.

    A square's rounding counts beside the growth that lasts, which the last two levels show. So it
    is large for a hump of ‖exp(tA)‖, but not for a large eigenvalue.
    """
    dropped = sum(math.ldexp(level.dropped, scaling - level.level) for level in levels)
    known = [x for x in levels if TINY < (x.exp_norm or 0.0) < math.inf]
    logs, rounding = [math.log(x.exp_norm or 1.0) for x in known], 0.0
    # Over the second half of the last level's time. The plan bounds it for a seed.
    rise = logs[-1] - logs[-2] if len(logs) > 1 else min(sum(logs), MOST_CANCELLATION) / 2
    for level in known:
        growth = math.ldexp(max(rise, 0), level.level + 2 - known[-1].level)
        made = UNIT_ROUNDOFF * (level.terms or 0.0)
        rounding += made * math.exp(-growth) * 2.0 ** (scaling - level.level - 1)
        if level.kind == "seed":  # its last product has the factor A/2^s in place of one φ_0
            rounding += made * math.exp(-growth / 2) * norm / (level.exp_norm or 1.0)
    return UNIT_ROUNDOFF * norm + math.ldexp(UNIT_ROUNDOFF, scaling) + dropped + rounding


def phi_error(
    levels: Sequence[Level], scaling: int, norm: float, ell: int, size: float = 1.0
) -> float:
    """Return the error of φ_ℓ(A) that comes from the seed and the chain, in units of `size`."""
    known = [level for level in levels if level.exp_norm is not None]
    times = [0.0] + [math.ldexp(1, level.level - scaling) for level in known]
    logs = [0.0] + [math.log(max(level.exp_norm or 0.0, TINY)) for level in known]
    if times[-1] < 1:
        # The last φ_0 is not formed. Its norm is extrapolated from the two levels before.
        slope = (logs[-1] - logs[-2]) / (times[-1] - times[-2])
        logs.append(min(logs[-1] + slope * (1 - times[-1]), logs[-1] / times[-1]))
        times.append(1.0)
    edges = np.unique(np.concatenate([times, np.linspace(0, 1, _EVEN_NODES)]))
    t, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)

    def log_norms(t: Array) -> Array:
        """Up to the seed a non-normal exp rises like 1 + t·‖A‖, not like an exponential."""
        rise = np.log1p(np.minimum(t / times[1], 1) * math.expm1(min(logs[1], LARGEST_EXPONENT)))
        return np.where((t < times[1]) & (logs[1] > 0), rise, np.interp(t, times, logs))

    masses = log_norms(t) + np.log(widths)
    # The factors are multiplied as logarithms, since each may be near an end of the range.
    first = masses + math.log(backward_error(levels, scaling, norm)) - math.log(size)
    if ell == 0:
        return float(np.exp(first + log_norms(1 - t)).sum())
    left = 1 - t[:, None] - t
    kernel = np.where(left > 0, np.abs(left) ** (ell - 1), 0) / math.factorial(ell - 1)
    return float((np.exp(np.minimum(first[:, None] + masses, LARGEST_EXPONENT)) * kernel).sum())


def hump_error(levels: Sequence[Level], scaling: int, n: int) -> float:
    """Return the rounding in φ_1..φ_ℓ that is no change in A, from terms that no contraction has.

    The later doublings multiply it by the mean of exp over the time.
    """
    excess = sum(max((level.terms or 0.0) - math.sqrt(n), 0.0) for level in levels)
    mean = sum(math.ldexp(level.exp_norm or 0.0, level.level - scaling) for level in levels)
    return UNIT_ROUNDOFF * excess * mean


def range_error(levels: Sequence[Level], scaling: int, norm: float) -> float:
    """Return the relative error of exp at the last level before it underflowed or overflowed."""
    known = [level for level in levels if TINY < (level.exp_norm or 0.0) < math.inf]
    if not known:
        return 0.0
    last = known[-1]
    norm_there = math.ldexp(norm, last.level - scaling)
    return phi_error(known, last.level, norm_there, 0, last.exp_norm or 1.0)
