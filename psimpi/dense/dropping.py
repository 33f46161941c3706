"""Dropping the negligible entries of a level, so that products can skip tiles of zeros."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from psimpi.dense.failures import GrowthError
from psimpi.distributed.entries import flush
from psimpi.distributed.matrix import DistMatrix
from psimpi.tasks import Level

# Accuracy. Entries are dropped far below the tolerance, which leaves room for ‖φ_0‖ to grow.
# They decay so fast away from the diagonal that the band is only a tenth wider for it.
_MARGIN = 2.0**-14
_MOST_GROWTH = 100.0  # of ‖φ_0‖; an error is multiplied by exp on both sides, and 100² < 2¹⁴


class Dropped(NamedTuple):
    """φ_0 after dropping: its norm, a bound on what it lost, and its share of nonzero tiles."""

    exp_norm: float
    error: float
    tiles: float


def drop_small_entries(phis: Sequence[DistMatrix], norm: float, tolerance: float) -> Dropped:
    """Thin φ_0..φ_ℓ at B in place, given ‖B‖∞. Collective."""
    error, n = _MARGIN * tolerance, phis[0].shape[0]
    exp_norm, tiles = flush(phis[0], error / n)
    for j, phi in enumerate(phis[1:]):
        # On the stiffest modes φ_{j+1} is as small as 1/(j!·‖B‖).
        size = 1 / (math.factorial(j) * (j + 1 + norm))
        flush(phi, size * error / n)
    return Dropped(exp_norm, error, tiles)


def require_little_growth(level: Level) -> None:
    """Raise GrowthError if further squaring could magnify what a level has dropped too much."""
    if level.dropped and not (level.exp_norm or 0.0) <= _MOST_GROWTH:
        raise GrowthError
