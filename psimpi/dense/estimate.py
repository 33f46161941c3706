"""A first-order model of the chain's error, from the norms that it recorded.

Rounding in the seed, and whatever a shortcut drops, acts like a change Δ in A. That changes φ_ℓ by

    ∬ exp(aA)·Δ·exp(bA)·(1 − a − b)^(ℓ−1)/(ℓ − 1)! da db      over a + b ≤ 1,

and the chain has measured ‖exp(tA)‖ at t = 2⁻ᵏ. Multiplying bounds level by level instead would
compound the slack of the ∞-norm at every doubling.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psimpi.array_types import LARGEST_EXPONENT, TINY, UNIT_ROUNDOFF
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


def backward_error(levels: Sequence[Level], scaling: int, norm: float) -> float:
    """Return ‖Δ‖: an error in φ_0 at one level is doubled by each level above it."""
    dropped = sum(math.ldexp(level.dropped, scaling - level.level) for level in levels)
    return UNIT_ROUNDOFF * norm + math.ldexp(UNIT_ROUNDOFF, scaling) + dropped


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
    masses = np.interp(t, times, logs) + np.log(widths)
    # The factors are multiplied as logarithms, since each may be near an end of the range.
    first = masses + math.log(backward_error(levels, scaling, norm)) - math.log(size)
    if ell == 0:
        return float(np.exp(first + np.interp(1 - t, times, logs)).sum())
    left = 1 - t[:, None] - t
    kernel = np.where(left > 0, np.abs(left) ** (ell - 1), 0) / math.factorial(ell - 1)
    return float((np.exp(np.minimum(first[:, None] + masses, LARGEST_EXPONENT)) * kernel).sum())


def range_error(levels: Sequence[Level], scaling: int, norm: float) -> float:
    """Return the relative error of exp at the last level before it underflowed or overflowed."""
    known = [level for level in levels if TINY < (level.exp_norm or 0.0) < math.inf]
    if not known:
        return 0.0
    last = known[-1]
    norm_there = math.ldexp(norm, last.level - scaling)
    return phi_error(known, last.level, norm_there, 0, last.exp_norm or 1.0)
