"""The late levels of a stiff matrix, where φ_0 = U·V has small rank.

Every later φ_j is then Σ_i q_{j−i+1}(φ_0)·φ_i/N^(i−1), where N is the product of the doublings
and the polynomials q_j are what the chain makes of the start (φ_0, I, 0, …, 0). They have the
form αI + U·M·V, so the chain goes on with matrices of the order of the rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from psimpi.dense.doubling import double
from psimpi.dense.failures import GrowthError
from psimpi.dense.journal import State
from psimpi.dense.prepared import PreparedMatrix
from psimpi.dense.seed import Weights
from psimpi.distributed.algebra import Algebra, I, Scalar, combine
from psimpi.distributed.entries import flush
from psimpi.distributed.lowrank import Factors, compress
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import probes
from psimpi.distributed.shifted import Shifted
from psimpi.tasks import Level

# Accuracy.
_MOST_GROWTH = 8.0  # of ‖φ_0‖; more would magnify the error of the factors
_LEAST_TOLERANCE = 2.0**-60  # factors are good to rounding only; a balanced A may ask for more

# Speed. Factors of rank r cost about 6r/n products. The shares are limits on r/n.
_LEAST_TILES = 0.02  # a φ_0 with fewer nonzero tiles is a narrow band, and so of full rank
_SHARE_PER_PRODUCT = 1 / 2  # for each product that the next full level would cost
_SHARE_FOR_PASSES = 1 / 32  # for that level's passes over memory, however banded it is
_SHARE_PER_DOUBLING = 1 / 8  # for each doubling that the factors would replace
_LARGEST_SHARE = 1 / 6  # the factors then cost one full product


@dataclass(frozen=True)
class LowRankChain:
    """The φ-functions at A, as the last full level `phis` and the polynomials `qs` of its φ_0."""

    phis: Sequence[DistMatrix]
    factors: Factors
    qs: Sequence[Shifted]
    levels: Sequence[Level]  # one for each doubling on the factors

    def exp_factors(self) -> list[DistMatrix]:
        """Return three thin matrices whose product is exp(A)."""
        return [self.factors.left, self.qs[0].rest, self.factors.right]

    def mix(self, weights: Weights) -> DistMatrix:
        """Return Σ_j weights[j]·φ_j(A). Collective."""
        U, V = self.factors.left, self.factors.right
        thin = (weights.get(0, 0) * self.qs[0].rest) @ V
        full: list[tuple[Scalar, DistMatrix]] = [(0, self.phis[0])]
        for i in range(1, max(weights) + 1):
            shrink = Fraction(1, 2 ** (len(self.levels) * (i - 1)))
            q = combine([(w * shrink, self.qs[j - i + 1]) for j, w in weights.items() if j >= i])
            full.append((q.shift, self.phis[i]))
            thin = (q.rest @ V).times(self.phis[i], onto=thin)
        return U.times(thin, onto=combine(full))


def low_rank_chain(
    phis: Sequence[Algebra[DistMatrix]], doublings: int, prepared: PreparedMatrix, state: State
) -> LowRankChain | None:
    """Take the remaining doublings on factors of φ_0 if that is cheaper, or return None.

    `state` has the level of `phis`, and the share of φ_0's tiles that are not zero.
    Raises GrowthError if exp grows too much for the factors. Collective.
    """
    if not prepared.shortcuts or prepared.tolerance < _LEAST_TOLERANCE:
        return None
    full = [phi.dense() for phi in phis]
    E, n = full[0], full[0].shape[0]
    last, tiles = state.levels[-1], state.tiles or 0.0
    share = min(
        len(phis) * tiles**2 * _SHARE_PER_PRODUCT + _SHARE_FOR_PASSES,
        # After the rational start, factors also replace all products of the inversion.
        (doublings + bool(state.rational)) * _SHARE_PER_DOUBLING,
        _LARGEST_SHARE,
        E.grid.size**-0.5,  # each process holds a whole r×r matrix, no larger than its part of A
    )
    # Factors cannot keep a triangular matrix's exact diagonal, so it waits for φ_0 to vanish.
    suits = tiles > _LEAST_TILES and not prepared.triangular and (last.exp_norm or 0) < _MOST_GROWTH
    factors = compress([E], prepared.tolerance, int(n * share) if suits else 0)
    if factors is None:
        return None

    U, V = factors.left, factors.right
    core = V @ U
    zero = 0 * core
    qs = [Shifted(0, zero + I, core)]
    qs += [Shifted(int(j == 1), zero, core) for j in range(1, len(phis))]
    images = V.apply(probes(n))
    levels = []
    for k in range(doublings):
        double(qs)
        flush(qs[0].rest, prepared.tolerance**2)  # before it turns subnormal
        norm = E.grid.max(np.abs(U.apply(qs[0].rest.apply(images))).max())
        if not norm < _MOST_GROWTH:
            raise GrowthError
        level, dropped = last.level + 1 + k, 0.0 if k else factors.error
        levels.append(Level(level, "low rank", norm, dropped=dropped, rank=factors.rank))
    return LowRankChain(full, factors, qs, levels)
