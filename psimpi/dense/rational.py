"""ψ_ℓ(A) for a sparse A with no small eigenvalue, from a rational start.

With T the Taylor polynomial of exp of degree ℓ − 1, φ_ℓ = (exp − T)/z^ℓ. So the start
X₁ = −A^ℓ·T(A)⁻¹ has the residual exp(A)·T(A)⁻¹. Only exp need be squared, and for a stiff A
the residual has small rank or vanishes. X₁ comes from sparse solves, by partial fractions.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial

from psimpi.array_types import UNIT_ROUNDOFF, Sparse
from psimpi.costs import RATES
from psimpi.dense import footprint
from psimpi.dense.chain import Phis, squaring_chain
from psimpi.dense.chain_pass import announce, sparse_plan
from psimpi.dense.chain_route import plan_in_passes, products_for, sparse_steps
from psimpi.dense.estimate import Approximation, phi_error
from psimpi.dense.evaluate import Run
from psimpi.dense.failures import GrowthError, NotConvergedError
from psimpi.dense.journal import Journal
from psimpi.dense.near_identity import invert_near_identity
from psimpi.dense.prepared import PreparedMatrix, structure_for, takes_shortcuts, tolerance_for
from psimpi.distributed.algebra import combine
from psimpi.distributed.lowrank import compress
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import gaussian
from psimpi.distributed.resolvents import Resolvents, factored, factors_fit, inverse_norm
from psimpi.distributed.sparse import abs_sums
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import NEWTON_PRODUCTS, lu_products
from psimpi.planning.planner import Offers
from psimpi.spectrum.gershgorin import scaled_discs
from psimpi.tasks import Level, Task

# Accuracy.
_MOST_ELL = 6  # beyond this the partial fractions of the start cancel
_SOLVE_ROUNDING = 4 * UNIT_ROUNDOFF  # of X₁; the solves are backward stable, and far from singular

# Speed. Decay rates γ to try, at one LU each. exp(−50) is below rounding with 10⁵ to spare for
# max v/min v, and the larger rates allow for more.
_DECAY_RATES = (50.0, 70.0, 100.0, 200.0)
_LOW_RANK_PRODUCTS = 2.5  # the time of banded levels, the factors and the passes over memory
_STIFF = 2.0**10  # below this norm few modes decay, so exp cannot have small rank
_LOW_RANK_SHARE = 1 / 32  # of the modes; so few slow ones always give low-rank levels
# (1 − z/160)⁻⁴ is at least 0.4 wherever exp(z) is above rounding, and falls quickly beyond.
_FILTER_POLE, _FILTER_POWER, _FILTER_LEAST = 160, 4, 0.4
_TRACE_PROBES = 8


def plans(operator: Operator, task: Task) -> Offers[Run]:
    """It suits a sparse, well scaled and stiff A with small factors and a small inverse.

    T's roots lie in |z| ≤ ℓ − 1, so ℓ·‖A⁻¹‖ ≤ 1 keeps every solve well away from singular.
    """
    is_served = task.method == "auto" and task.inverts and task.ell <= _MOST_ELL
    if task.lower or not (is_served and takes_shortcuts(task, operator.n)):
        return
    yield 4 * RATES.stored_entry * operator.n**2 / operator.ranks + RATES.search_call / 10
    structure = structure_for(operator, task)
    if (S := structure.sparse) is None or not structure.is_well_scaled:
        return

    def measure() -> float:
        pays = abs_sums(S, 1).max() >= _STIFF and factors_fit(S, operator.ranks)
        return inverse_norm(S) if pays else np.inf

    if not task.ell * operator.decide("norm of the inverse", measure) <= 1:
        return
    plan = None if _exp_vanishes(operator, task) else sparse_plan(operator, task, 0)
    steps = sparse_steps(structure, plan)
    if plan is None:
        steps.append("exp(A) is negligible, so sparse solves give the result")
        products, matrices = 1.0, footprint.SOLVES_ALONE + structure.copies
    else:
        steps[-1] += " of exp alone, Newton–Schulz from the rational start"
        products, matrices = 1.0 + plan.scaling + NEWTON_PRODUCTS, footprint.matrices_held(task)
        if operator.decide("few slow modes", lambda: _has_few_slow_modes(S)):
            products, matrices = _LOW_RANK_PRODUCTS, footprint.LOW_RANK + structure.copies
    # The count overstates banded and low-rank levels. Level by level, this route squares only
    # one of the chain's ℓ + 1 matrices.
    of_chain = products_for(task, 0, sparse_plan(operator, task, task.ell))
    forecast = min(products, of_chain / (task.ell + 1)), matrices, steps
    yield plan_in_passes(operator, task, "rational start", rational_pass, forecast)


def _exp_vanishes(operator: Operator, task: Task) -> bool:
    structure = structure_for(operator, task)
    prove = partial(_is_negligible, structure.sparse, tolerance_for(structure))
    return operator.decide("exp vanishes", prove)


def _has_few_slow_modes(S: Sparse) -> bool:
    """Guess whether exp(S) has small rank, by Hutchinson's estimate of the filter's trace."""
    n, lu = S.shape[0], factored(S, complex(_FILTER_POLE))
    if lu is None:
        return False
    image = v = gaussian(n, _TRACE_PROBES).astype(S.dtype)
    for _ in range(_FILTER_POWER):
        image = _FILTER_POLE * lu.solve(image)
    return bool(abs(np.vdot(v, image)) / _TRACE_PROBES < _FILTER_LEAST * _LOW_RANK_SHARE * n)


def _is_negligible(S: Sparse, tolerance: float) -> bool:
    """Try to prove ‖exp(S)‖∞ ≤ tolerance without forming it.

    If the discs of X⁻¹SX end at μ, then ‖exp(S)‖∞ ≤ exp(μ)·cond(X).
    """
    for rate in _DECAY_RATES:
        end, condition = scaled_discs(S, rate, partial(factored, shift=0j))
        if not end < math.inf or end + math.log(condition) <= math.log(tolerance):
            return end < math.inf
    return False


def rational_pass(prepared: PreparedMatrix, task: Task, journal: Journal) -> Approximation:
    """Return ψ_ℓ(A), or raise GrowthError if the whole chain is needed. Collective."""
    plan = journal.state.plan or sparse_plan(prepared.operator, task, 0)
    assert plan is not None
    announce(plan, task, journal, rational=True)
    ell, scaling, U, V = task.ell, plan.scaling, None, None
    if not _exp_vanishes(prepared.operator, task):
        U, V = _exp_factors(squaring_chain(prepared.A, prepared, 0, plan, journal), prepared)
    X1, Tinv = _rational_start(prepared, ell, with_inverse=U is not None)
    start_norm = X1.norm()
    error = _SOLVE_ROUNDING * start_norm
    if U is None:
        journal.levels.append(Level(scaling, "rational start", psi_norm=start_norm))
        return Approximation(X1, error)

    exp_norm = U.norm() if V is None else journal.levels[-1].exp_norm or 0.0
    # With the residual U·W, (I − U·W)⁻¹ = I + U·(I − W·U)⁻¹·W.
    if V is None:
        R = U = U if Tinv is None else U @ Tinv  # which frees exp(A)
    else:
        W = V if Tinv is None else V @ Tinv
        R = W @ U
    del Tinv
    by_lu = lu_products(R.shape[0], R.dtype.itemsize, R.grid.size) < NEWTON_PRODUCTS
    try:
        found = invert_near_identity(R, replace(prepared, may_factor=by_lu))
    except NotConvergedError:
        raise GrowthError from None
    psi = X1 @ found.value if V is None else (X1 @ U).times(found.value @ W, onto=1 * X1)
    last = Level(scaling, "rational start", psi_norm=psi.norm())
    journal.levels.append(replace(last, residuals=found.residuals, updates=found.updates))

    # As for the linear start, the residual's relative error applies to ψ − X₁.
    relative = phi_error(journal.levels, scaling, prepared.norm, 0) / max(exp_norm, UNIT_ROUNDOFF)
    inverse, correction = max(found.value.norm(), 1), (psi - X1).norm()
    return Approximation(psi, inverse * (error + correction * relative))


def _exp_factors(
    phis: Phis[DistMatrix], prepared: PreparedMatrix
) -> tuple[DistMatrix | None, DistMatrix | None]:
    """Return exp(A) as U·V. V is None if U is all of it, and both are if it vanishes."""
    if phis.low_rank is None:
        return phis.mix({0: 1}), None
    U, middle, V = phis.low_rank.exp_factors()
    small = compress([U, middle, V], prepared.tolerance, U.shape[1] // 2)
    if small is None:
        return U, middle @ V
    return (small.left, small.right) if small.rank else (None, None)


def _rational_start(
    prepared: PreparedMatrix, ell: int, *, with_inverse: bool
) -> tuple[DistMatrix, DistMatrix | None]:
    """Return X₁ = (ℓ−1)!·((ℓ−1)I − A) − Σ r^ℓ/T′(r)·(A − r)⁻¹ over T's roots, and T(A)⁻¹."""
    if ell == 1:
        return -prepared.A, None
    c = math.factorial(ell - 1)
    T = Polynomial([1 / math.factorial(k) for k in range(ell)])
    roots = prepared.A.grid.decide(T.roots).astype(complex)
    roots -= T(roots) / T.deriv()(roots)
    residues = 1 / T.deriv()(roots)
    weights = [-(roots**ell) * residues, residues][: 1 + with_inverse]
    fractions, *inverse = Resolvents(prepared.sparse, roots, prepared.A.grid).sums(
        weights, prepared.A
    )
    return combine([(1, fractions), (-c, prepared.A)], c * (ell - 1)), next(iter(inverse), None)
