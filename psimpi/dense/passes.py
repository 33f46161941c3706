"""One pass of the default method: a plan, a squaring chain and, for ψ, one inversion."""

import math
from dataclasses import replace
from functools import partial

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.dense.chain import Phis, squaring_chain
from psimpi.dense.estimate import Approximation, backward_error, phi_error
from psimpi.dense.failures import GrowingModesError, finite_norm
from psimpi.dense.journal import Journal
from psimpi.dense.linear import psi_from_linear_start
from psimpi.dense.prepared import PreparedMatrix
from psimpi.dense.rational import psi_from_rational_start
from psimpi.dense.ratios import psi_from_ratios
from psimpi.dense.seed_plan import SeedPlan, make_plan
from psimpi.dense.task import Task
from psimpi.distributed.algebra import M
from psimpi.distributed.entries import set_diagonal
from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.structure import huge_rates

# Beyond this norm exp rises too steeply for the quadrature of `phi_error`, and φ′ is about φ.
_STEEP = 1e6


def chain_pass(
    prepared: PreparedMatrix, task: Task, journal: Journal, plan: SeedPlan | None = None
) -> Approximation:
    """Run the whole chain in double precision, by `plan` if it is known already. Collective."""
    if prepared.frame.has_huge_rates and journal.state.plan is None:
        journal.state.shortcuts = False
    if prepared.frame.has_huge_rates and not journal.state.shortcuts:
        prepared = replace(prepared, shortcuts=False)
        return precise_pass(_nudged(prepared.A), prepared, task, journal)
    form = prepared.sparse if prepared.shortcuts and prepared.sparse is not None else prepared.A
    plan = journal.state.plan or plan
    plan = plan or make_plan(form, prepared.A.grid, task.ell, prepared.tolerance)
    return _whole_chain(prepared.A, prepared, task, plan, journal)


def precise_pass(A: M, prepared: PreparedMatrix, task: Task, journal: Journal) -> Approximation:
    """Run the whole chain in the precision of A, so that it keeps slow rates. Collective."""
    plan = journal.state.plan or make_plan(
        prepared.A, prepared.A.grid, task.ell, prepared.tolerance, exact=True
    )
    return _whole_chain(A, prepared, task, plan, journal)


def _nudged(A: DistMatrix) -> DistMatrix:
    """Return A with the last bit of its huge diagonal entries changed.

    Where huge rates cancel exactly, rounding may keep that by luck while it loses a slow rate
    beside them, and a finer pass would lose the same one. After this change the two differ.
    """
    nudged = 1 * A
    set_diagonal(nudged, A.diagonal() * (1 + 2 * UNIT_ROUNDOFF * huge_rates(A)))
    return nudged


def rational_pass(
    prepared: PreparedMatrix, task: Task, journal: Journal, plan: SeedPlan, *, exp_vanishes: bool
) -> Approximation:
    """Compute ψ from the rational start. `plan` is for the chain of exp alone. Collective."""
    plan = journal.state.plan or plan
    announce(plan, task, journal, rational=True)
    chain = (
        None if exp_vanishes else partial(squaring_chain, prepared.A, prepared, 0, plan, journal)
    )
    return psi_from_rational_start(prepared, task.ell, plan.scaling, chain, journal)


def _whole_chain(
    A: M, prepared: PreparedMatrix, task: Task, plan: SeedPlan, journal: Journal
) -> Approximation:
    announce(plan, task, journal, rational=False)
    inverts = task.function == "psi"
    chain = partial(squaring_chain, A, prepared, task.ell, plan, journal, to_invert=inverts)
    if inverts:
        phis = None
        try:
            if journal.state.stage != "ratios":
                return psi_from_linear_start(A, prepared, task.ell, plan.scaling, chain, journal)
        except GrowingModesError as growth:
            phis = growth.phis
        return psi_from_ratios(phis, prepared, task.ell, plan.scaling, journal)
    return phi_from_chain(chain(), prepared, task.ell, journal)


def phi_from_chain(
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
    journal.total = plan.scaling + 1 + (task.function == "psi")
