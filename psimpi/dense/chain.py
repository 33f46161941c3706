"""The default method's squaring chain: φ_0..φ_ℓ from the seed at A/2^s up to A."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, cast

import numpy as np

from psimpi.dense.doubling import double, doubled
from psimpi.dense.dropping import drop_small_entries, require_little_growth
from psimpi.dense.estimate import terms_of_square
from psimpi.dense.failures import GrowingModesError, finite_norm
from psimpi.dense.journal import Journal, named_phis, take_phis
from psimpi.dense.lowrank import LowRankChain, low_rank_chain
from psimpi.dense.prepared import PreparedMatrix
from psimpi.dense.seed import Weights, seed, sparse_seed
from psimpi.dense.seed_plan import MOST_CANCELLATION, SeedPlan
from psimpi.dense.split import SplitExp
from psimpi.distributed.algebra import combine
from psimpi.distributed.entries import set_diagonal
from psimpi.distributed.extended import Extended
from psimpi.distributed.matrix import DistMatrix, M
from psimpi.distributed.probes import PowerNorms
from psimpi.spectrum.gershgorin import disc_ends
from psimpi.tasks import Level

# An eigenvalue of exp above this is squared at least once more, and costs φ's inverse a digit.
_GROWING = 4.0


@dataclass(frozen=True)
class Phis(Generic[M]):
    """The φ-functions at A. The last step is taken only for the combinations that are asked for."""

    mix: Callable[[Weights], M]
    low_rank: LowRankChain | None = None


def squaring_chain(
    A: M,
    prepared: PreparedMatrix,
    ell: int,
    plan: SeedPlan,
    journal: Journal,
    *,
    to_invert: bool = False,
) -> Phis[M]:
    """Seed φ_0..φ_ℓ, or take them from a checkpoint, and double them up to A. Collective.

    A is `prepared.A`, in the arithmetic of the pass. Shortcuts are taken only in double, which
    the casts rely on. A chain that is `to_invert` raises GrowingModesError once exp grows.
    """
    kind = "sparse seed" if plan.sparse else "seed"
    if plan.sparse and plan.scaling == 0:
        # φ_0 is not formed, so record the bound on ‖exp‖ under which the plan chose this series.
        growth = prepared.A.grid.max(disc_ends(prepared.A)[1].max())
        bound = math.exp(min(growth, MOST_CANCELLATION))
        journal.levels[:] = [Level(0, kind, exp_norm=bound, dropped=prepared.truncation)]
        return Phis(lambda weights: cast(M, sparse_seed(prepared, weights, plan)))

    # Multiple precision has digits enough for slow rates, and a shift has rounded them away.
    is_careful = prepared.frame.has_huge_rates and not prepared.shortcuts
    splits = not plan.shift and (
        is_careful if isinstance(A, DistMatrix) else isinstance(A, Extended)
    )
    split: SplitExp[M] | None = None
    if saved := journal.resumed("chain"):
        phis: list[M] = take_phis(saved, ell)
        split = SplitExp.of(phis[0], saved.pop("rest", None)) if splits else None
    else:
        phis = seed(A, prepared, ell, plan, less_identity=splits)
        if splits:
            split = SplitExp(np.ones(prepared.A.shape[0]), phis[0])
            phis[0] = split.whole()
        _finish_level(phis, split, kind, prepared, plan, journal)

    while (remaining := plan.scaling + 1 - len(journal.levels)) > 0:
        if to_invert and _has_growing_modes(phis[0].dense(), journal.levels[-1], prepared):
            raise GrowingModesError(phis)
        if prepared.shortcuts:
            require_little_growth(journal.levels[-1])
        if low_rank := low_rank_chain(phis, remaining, prepared, journal.state):
            journal.levels.extend(low_rank.levels)
            return cast("Phis[M]", Phis(low_rank.mix, low_rank))
        if remaining == 1:
            return Phis(lambda weights: doubled(phis, weights))
        double(phis, lowest=int(splits))
        if split is not None:
            del phis[0]
            split = split.squared()
            phis.insert(0, split.whole())
        _finish_level(phis, split, "doubling", prepared, plan, journal)
    return Phis(lambda weights: combine([(w, phis[j]) for j, w in weights.items()]))


def _has_growing_modes(E: DistMatrix, level: Level, prepared: PreparedMatrix) -> bool:
    """Say whether exp has a large eigenvalue, and not just a large norm. Collective."""
    if not (level.exp_norm or 0.0) > _GROWING:
        return False
    if prepared.triangular:
        return E.grid.max(np.abs(E.diagonal()).max()) > _GROWING
    logs, least = PowerNorms.of(E, level.exp_norm or 0.0), math.log2(_GROWING)
    # The powers of a non-normal matrix may grow too, but ever more slowly.
    early = (logs[8] - logs[4]) / 4
    return early > least / 2 and (logs[24] - logs[12]) / 12 > max(least, 0.7 * early)


def _finish_level(
    phis: list[M],
    split: SplitExp[M] | None,
    kind: str,
    prepared: PreparedMatrix,
    plan: SeedPlan,
    journal: Journal,
) -> None:
    """Correct and thin a new level in place, and record it."""
    level = len(journal.levels)
    scale = math.ldexp(1, level - plan.scaling)
    if split is None and prepared.triangular and isinstance(phis[0], DistMatrix):
        # Squaring would double these entries' error at every level (Al-Mohy and Higham).
        set_diagonal(phis[0], np.exp(scale * prepared.A.diagonal()))
    if prepared.shortcuts and level < plan.scaling:
        norm, dropped, journal.state.tiles = drop_small_entries(
            [phi.dense() for phi in phis], scale * prepared.norm, prepared.tolerance
        )
    else:
        norm, dropped = finite_norm(phis[0]), 0.0
    terms = terms_of_square(phis[0].dense()) if norm > 2 and level < plan.scaling else None
    dropped += 0.0 if level else prepared.truncation
    journal.levels.append(Level(level, kind, exp_norm=norm, dropped=dropped, terms=terms))
    matrices = named_phis(phis)
    if split is not None:
        trace = prepared.A.grid.max(phis[0].dense().diagonal().sum().real)
        journal.state.traces = [*(journal.state.traces or ()), trace]
        matrices["rest"] = split.rest
    journal.mark("chain", f"{kind}, level {level}", matrices)
