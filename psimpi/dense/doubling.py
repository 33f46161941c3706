"""The squaring step of Skaflestad and Wright, the paper's recurrence for φ_ℓ(2z)."""

import math
from collections.abc import Sequence
from fractions import Fraction

from psimpi.dense.seed import Weights
from psimpi.distributed.algebra import combine
from psimpi.distributed.matrix import M


def doubled(phis: Sequence[M], weights: Weights) -> M:
    """Return Σ_j weights[j]·φ_j(2B) from φ_0..φ_ℓ at B, in one product. Collective.

    φ_j(2B) = 2⁻ʲ·[φ_0(B)·φ_j(B) + Σ_{i=1..j} φ_i(B)/(j − i)!]
    """
    halved = {j: w * Fraction(1, 2**j) for j, w in weights.items()}
    sums = [
        (sum(w / math.factorial(j - i) for j, w in halved.items() if j >= i), phis[i])
        for i in range(1, max(halved) + 1)
    ]
    factor = phis[0] if halved == {0: 1} else combine([(w, phis[j]) for j, w in halved.items()])
    return phis[0].times(factor, onto=combine(sums) if sums else None)


def double(phis: list[M], lowest: int = 0) -> None:
    """Replace φ_lowest..φ_ℓ at B by their values at 2B. Collective.

    Going downwards, no φ is needed again once it is replaced, so one level is stored.
    """
    for j in reversed(range(lowest, len(phis))):
        phis[j] = doubled(phis, {j: 1})
