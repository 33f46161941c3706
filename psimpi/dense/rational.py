"""ψ_ℓ(A) for a sparse A with no small eigenvalue, from a rational start.

With T the Taylor polynomial of exp of degree ℓ − 1, φ_ℓ = (exp − T)/z^ℓ. So the start
X₁ = −A^ℓ·T(A)⁻¹ has the residual exp(A)·T(A)⁻¹. Only exp need be squared, and for a stiff A
the residual has small rank or vanishes. X₁ comes from sparse solves, by partial fractions.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse

from psimpi.array_types import UNIT_ROUNDOFF, Sparse
from psimpi.dense.chain import Phis
from psimpi.dense.estimate import Approximation, phi_error
from psimpi.dense.failures import GrowthError, NotConvergedError
from psimpi.dense.journal import Journal
from psimpi.dense.near_identity import invert_near_identity
from psimpi.dense.prepared import PreparedMatrix
from psimpi.dense.task import Level
from psimpi.distributed.algebra import combine
from psimpi.distributed.lowrank import compress
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.resolvents import Resolvents, factored

# Accuracy.
_PROOF_ROUNDING = 128 * UNIT_ROUNDOFF  # of G·v: twice the bound for a row of 64 entries
_SOLVE_ROUNDING = 4 * UNIT_ROUNDOFF  # of X₁; the solves are backward stable, and far from singular

# Speed. Decay rates γ to try, at one LU each. exp(−50) is below rounding with 10⁵ to spare for
# max v/min v, and the larger rates allow for more.
_DECAY_RATES = (50.0, 70.0, 100.0, 200.0)


def exp_vanishes(S: Sparse, tolerance: float) -> bool:
    """Try to prove ‖exp(S)‖∞ ≤ tolerance without forming it.

    Let G be S with moduli off the diagonal and real parts on it, so that |exp(S)| ≤ exp(G).
    A positive v with G·v ≤ −γ·v gives ‖exp(G)‖∞ ≤ exp(−γ)·max v/min v.
    """
    diagonal = sparse.diags_array(S.diagonal())
    G = abs(S - diagonal) + diagonal.real
    for gamma in _DECAY_RATES:
        lu = factored(G, complex(-gamma))
        v = None if lu is None else -lu.solve(np.ones(S.shape[0]))
        if v is None or not v.min() > 0:
            return False
        rate = np.max((G @ v + _PROOF_ROUNDING * (abs(G) @ v)) / v)
        if rate + math.log(v.max() / v.min()) <= math.log(tolerance):
            return True
    return False


def psi_from_rational_start(
    prepared: PreparedMatrix,
    ell: int,
    scaling: int,
    chain: Callable[[], Phis[DistMatrix]] | None,
    journal: Journal,
) -> Approximation:
    """Return ψ_ℓ(A). `chain` gives exp(A), and is None if that is negligible. Collective."""
    U, V = (None, None) if chain is None else _exp_factors(chain(), prepared)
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
    try:
        found = invert_near_identity(R, prepared)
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
