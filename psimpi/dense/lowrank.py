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
from psimpi.dense.journal import Journal
from psimpi.dense.prepared import Problem
from psimpi.dense.seed import Weights
from psimpi.dense.task import Level
from psimpi.distributed.algebra import Algebra, I, Scalar, combine
from psimpi.distributed.entries import flush
from psimpi.distributed.lowrank import Factors, compress
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import probes
from psimpi.distributed.shifted import Shifted

_MOST_GROWTH = 8.0  # of ‖φ_0‖; more would magnify the error of the factors


@dataclass(frozen=True)
class LowRankChain:
    """The φ-functions at A, as the last full level `phis` and the polynomials `qs` of its φ_0."""

    phis: Sequence[DistMatrix]
    factors: Factors
    qs: Sequence[Shifted]
    doublings: int
    grew: bool

    def exp_factors(self) -> list[DistMatrix]:
        """Return three thin matrices whose product is exp(A)."""
        return [self.factors.left, self.qs[0].rest, self.factors.right]

    def mix(self, weights: Weights) -> DistMatrix:
        """Return Σ_j weights[j]·φ_j(A). Collective."""
        U, V = self.factors.left, self.factors.right
        thin = (weights.get(0, 0) * self.qs[0].rest) @ V
        full: list[tuple[Scalar, DistMatrix]] = [(0, self.phis[0])]
        for i in range(1, max(weights) + 1):
            shrink = Fraction(1, 2 ** (self.doublings * (i - 1)))
            q = combine([(w * shrink, self.qs[j - i + 1]) for j, w in weights.items() if j >= i])
            full.append((q.shift, self.phis[i]))
            thin = (q.rest @ V).times(self.phis[i], onto=thin)
        return U.times(thin, onto=combine(full))


def low_rank_chain(
    phis: Sequence[Algebra], doublings: int, problem: Problem, journal: Journal
) -> LowRankChain | None:
    """Take the remaining doublings on factors of φ_0, if that is cheaper. Collective."""
    if not problem.shortcuts or problem.tolerance < 2.0**-60:
        return None  # factors are good to rounding only, and unbalancing would magnify that
    full = [phi.dense() for phi in phis]
    E, start = full[0], journal.levels[-1].exp_norm or 0.0
    n = E.shape[0]
    # Factors of rank r cost about 6r/n products, and a banded level less than one. Each rank
    # holds one r×r matrix whole, which must stay small beside its share.
    level_cost = len(phis) * journal.notes["tiles"] ** 2
    most = int(n * min(level_cost / 2 + 1 / 32, doublings / 8, 1 / 6, E.grid.size**-0.5))
    # Factors cannot keep a triangular matrix's exact diagonal, so it waits for φ_0 to vanish.
    stiff = journal.notes["tiles"] > 0.02 and not problem.triangular and start < _MOST_GROWTH
    factors = compress([E], problem.tolerance, most if stiff else 0)
    if factors is None:
        return None

    U, V = factors.left, factors.right
    core = V @ U
    zero = 0 * core
    qs = [Shifted(0, zero + I, core)]
    qs += [Shifted(int(j == 1), zero, core) for j in range(1, len(phis))]
    images = V.apply(probes(n))
    norm = 0.0
    for turn in range(doublings):
        double(qs)
        flush(qs[0].rest, problem.tolerance**2)  # before it turns subnormal
        norm = E.grid.max(np.abs(U.apply(qs[0].rest.apply(images))).max())
        if not norm < _MOST_GROWTH:
            break
        dropped = 0.0 if turn else factors.error
        level = Level(len(journal.levels), "low rank", norm, dropped=dropped, rank=factors.rank)
        journal.levels.append(level)
    return LowRankChain(full, factors, qs, doublings, grew=not norm < _MOST_GROWTH)
