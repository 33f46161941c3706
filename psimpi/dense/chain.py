"""The default method's φ chain, from the seed up to A, with the shortcuts that it meets."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Generic, cast

import numpy as np

from psimpi.dense.doubling import double, doubled
from psimpi.dense.journal import Journal
from psimpi.dense.lowrank import LowRankChain, low_rank_chain
from psimpi.dense.prepared import Problem
from psimpi.dense.seed import Weights, dense_seed, sparse_seed
from psimpi.dense.seed_plan import Plan
from psimpi.dense.task import Level
from psimpi.distributed.algebra import M, combine
from psimpi.distributed.entries import flush, set_diagonal
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import NumericalError

# Entries are dropped this far below the tolerance, which leaves room for ‖φ_0‖ to grow to
# _HUMP. Their tails fall so fast that the band is only a tenth wider for it.
_MARGIN = 2.0**-14
_HUMP = 100.0


class GrowthError(Exception):
    """exp grew so much that what the shortcuts dropped may matter. The plain chain must run."""


class ExpOverflowError(NumericalError):
    """The exponential passed the largest double."""


@dataclass(frozen=True)
class Phis(Generic[M]):
    """The φ-functions at A. The last step is taken only for the combinations that are asked for."""

    mix: Callable[[Weights], M]
    low_rank: LowRankChain | None = None


def climb(A: M, problem: Problem, ell: int, plan: Plan, journal: Journal) -> Phis[M]:
    """Seed φ_0..φ_ℓ and double them up to A. Collective."""
    if plan.sparse and plan.scaling == 0:
        # Gershgorin's bound on ‖exp‖, by which the plan chose this series.
        journal.levels[:] = [Level(0, "sparse seed", exp_norm=math.exp(min(problem.growth, 2.0)))]
        return Phis(lambda weights: _sparse(A, problem, weights, plan))

    saved = journal.resumed("chain")
    if saved:
        phis: list[M] = [saved.pop(f"phi{j}") for j in range(ell + 1)]
    elif plan.sparse:
        phis = [_sparse(A, problem, {j: 1}, plan) for j in range(ell + 1)]
    else:
        phis = dense_seed(A, ell, plan, rough=problem.shortcuts)
    if saved is None:
        _finish_level(phis, "sparse seed" if plan.sparse else "seed", problem, plan, journal)

    while (remaining := plan.scaling + 1 - len(journal.levels)) > 0:
        low_rank = low_rank_chain(phis, remaining, problem, journal)
        if low_rank is not None:
            if low_rank.grew:
                raise GrowthError
            return cast("Phis[M]", Phis(low_rank.mix, low_rank))  # shortcuts are only in double
        if remaining == 1:
            return Phis(lambda weights: doubled(phis, weights))
        double(phis)
        _finish_level(phis, "doubling", problem, plan, journal)
    return Phis(lambda weights: combine([(w, phis[j]) for j, w in weights.items()]))


def _sparse(A: M, problem: Problem, weights: Weights, plan: Plan) -> M:
    assert isinstance(A, DistMatrix)
    return cast(M, sparse_seed(problem.sparse, weights, plan, A))


def _finish_level(phis: list[M], kind: str, problem: Problem, plan: Plan, journal: Journal) -> None:
    """Tidy a new level, measure it and record it."""
    level, E = len(journal.levels), phis[0]
    scale = float(Fraction(2**level, 2**plan.scaling))
    dropped = 0.0
    if problem.triangular and isinstance(E, DistMatrix):
        # Squaring would double these entries' error at every level (Al-Mohy and Higham).
        set_diagonal(E, np.exp(scale * problem.A.diagonal()))
    if problem.shortcuts and isinstance(E, DistMatrix) and level < plan.scaling:
        dropped = _MARGIN * problem.tolerance
        norm, journal.notes["tiles"] = flush(E, dropped / E.shape[0])
        for j, phi in enumerate(phis[1:]):
            # On the stiffest modes φ_{j+1} is as small as 1/(j!·‖B‖).
            size = 1 / (math.factorial(j) * (j + 1 + scale * problem.norm))
            flush(phi.dense(), size * dropped / E.shape[0])
    else:
        norm = E.norm()
    if norm > _HUMP and dropped:
        raise GrowthError
    if norm == math.inf:
        raise ExpOverflowError
    journal.levels.append(Level(level, kind, exp_norm=norm, dropped=dropped))
    journal.mark("chain", f"{kind}, level {level}", {f"phi{j}": phi for j, phi in enumerate(phis)})
