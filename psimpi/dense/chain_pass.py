"""One pass by the squaring chain, in any precision: a plan, the chain and, for ψ, one inversion."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.dense.chain import Phis, squaring_chain
from psimpi.dense.estimate import Approximation, backward_error, phi_error
from psimpi.dense.failures import GrowingModesError, finite_norm
from psimpi.dense.journal import Journal
from psimpi.dense.linear import psi_from_linear_start
from psimpi.dense.prepared import (
    PreparedMatrix,
    coarse_unit,
    structure_for,
    takes_shortcuts,
    tolerance_for,
)
from psimpi.dense.ratios import psi_from_ratios
from psimpi.dense.seed_plan import SeedPlan, make_plan
from psimpi.distributed.entries import set_diagonal
from psimpi.distributed.matrix import DistMatrix, M
from psimpi.operators.operator import Operator
from psimpi.operators.structure import huge_rates
from psimpi.tasks import Task

# Beyond this norm exp rises too steeply for the quadrature of `phi_error`, and φ′ is about φ.
_STEEP = 1e6


def chain_pass(prepared: PreparedMatrix, task: Task, journal: Journal) -> Approximation:
    """Run the whole chain in double precision. Collective."""
    if prepared.frame.has_huge_rates and journal.state.plan is None:
        journal.state.shortcuts = False
    if prepared.frame.has_huge_rates and not journal.state.shortcuts:
        prepared = replace(prepared, shortcuts=False)
        return precise_pass(_nudged(prepared.A), prepared, task, journal)

    def plan() -> SeedPlan:
        known = sparse_plan(prepared.operator, task, task.ell) if prepared.shortcuts else None
        return known or make_plan(prepared.A, prepared.A.grid, task.ell, prepared.tolerance)

    return _whole_chain(prepared.A, prepared, task, plan, journal)


def precise_pass(A: M, prepared: PreparedMatrix, task: Task, journal: Journal) -> Approximation:
    """Run the whole chain in the precision of A, so that it keeps slow rates. Collective."""
    plan = partial(make_plan, prepared.A, prepared.A.grid, task.ell, prepared.tolerance, exact=True)
    return _whole_chain(A, prepared, task, plan, journal)


def sparse_plan(operator: Operator, task: Task, ell: int) -> SeedPlan | None:
    """Return the first pass's plan for φ_0..φ_ℓ, if there is a sparse form. Collective.

    Without one the plan comes from the dense matrix, so only the run can make it.
    """
    if not takes_shortcuts(task, operator.n):
        return None
    if (structure := structure_for(operator, task)).sparse is None:
        return None
    tolerance = tolerance_for(structure, coarse_unit(task, structure, operator.norm() or 0.0))
    make = partial(make_plan, structure.sparse, operator.grid, ell, tolerance)
    return operator.remember(("seed plan", ell, tolerance), make)


def _nudged(A: DistMatrix) -> DistMatrix:
    """Return A with the last bit of its huge diagonal entries changed.

    Where huge rates cancel exactly, rounding may keep that by luck while it loses a slow rate
    beside them, and a finer pass would lose the same one. After this change the two differ.
    """
    nudged = 1 * A
    set_diagonal(nudged, A.diagonal() * (1 + 2 * UNIT_ROUNDOFF * huge_rates(A)))
    return nudged


def _whole_chain(
    A: M, prepared: PreparedMatrix, task: Task, make: Callable[[], SeedPlan], journal: Journal
) -> Approximation:
    key, chains = prepared.chain_key, prepared.chains
    shared: Phis[M] | None = None
    if chains and key in chains:
        shared, state = chains[key]
        journal.state = replace(state, levels=[*state.levels])
    plan = journal.state.plan or make()
    announce(plan, task, journal, rational=False)

    def chain() -> Phis[M]:
        phis = shared or squaring_chain(
            A, prepared, task.ell, plan, journal, to_invert=task.inverts
        )
        if chains is not None and not shared:
            chains[key] = phis, replace(journal.state, levels=[*journal.levels])
        return phis

    if not task.inverts:
        return _phi_from_chain(chain(), prepared, task.ell, journal)
    phis = None
    try:
        if journal.state.stage != "ratios":
            return psi_from_linear_start(A, prepared, task.ell, plan.scaling, chain, journal)
    except GrowingModesError as growth:
        phis = growth.phis
    return psi_from_ratios(phis, prepared, task.ell, plan.scaling, journal)


def _phi_from_chain(
    phis: Phis[M], prepared: PreparedMatrix, ell: int, journal: Journal
) -> Approximation:
    """Take the last step to φ_ℓ, and estimate its error. Collective."""
    value, plan = phis.mix({ell: 1}).dense(), journal.state.plan
    assert plan is not None
    norm = finite_norm(value)
    rounding = UNIT_ROUNDOFF * norm * math.sqrt(plan.scaling + plan.degree)
    error = phi_error(journal.levels, plan.scaling, prepared.norm, ell)
    if (journal.levels[-1].exp_norm or 0.0) > _STEEP:
        error = max(error, backward_error(journal.levels, plan.scaling, prepared.norm) * norm / 2)
    return Approximation(value, error + rounding)


def announce(plan: SeedPlan, task: Task, journal: Journal, *, rational: bool) -> None:
    """Enter a pass's plan in the journal."""
    journal.state.plan, journal.state.scaling, journal.state.rational = plan, plan.scaling, rational
    journal.total = plan.scaling + 1 + task.inverts
