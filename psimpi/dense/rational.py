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

from psimpi.array_types import Sparse
from psimpi.dense.chain import GrowthError, Phis
from psimpi.dense.estimate import Approximation, phi_error
from psimpi.dense.journal import Journal
from psimpi.dense.near_identity import invert_near_identity, pace_for
from psimpi.dense.newton import UNIT, NotConvergedError
from psimpi.dense.prepared import Problem
from psimpi.dense.task import Level
from psimpi.distributed.algebra import combine
from psimpi.distributed.lowrank import compress
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.resolvents import factored, factors_fit, inverse_norm, resolvent_sums
from psimpi.distributed.sparse import abs_sums

_MOST_ELL = 6  # beyond this T's partial fractions cancel
_STIFF = 2.0**10  # below this norm few modes decay, so exp cannot have small rank


def suits(problem: Problem, ell: int) -> bool:
    """Say whether the rational start applies to a problem. Collective."""
    S, grid = problem.sparse, problem.A.grid
    if S is None or not problem.shortcuts or problem.spread > 1:
        return False
    return grid.decide(lambda: applies(S, ell, grid.size))


def applies(S: Sparse, ell: int, ranks: int) -> bool:
    """Say whether the start is safe and pays, for a well-scaled sparse matrix.

    T's roots lie in |z| ≤ ℓ − 1, so ℓ·‖A⁻¹‖ ≤ 1 keeps every solve well away from singular.
    """
    stiff = abs_sums(S, 1).max() >= _STIFF
    return bool(ell <= _MOST_ELL and stiff and factors_fit(S, ranks) and ell * inverse_norm(S) <= 1)


def exp_vanishes(S: Sparse, tolerance: float) -> bool:
    """Try to prove ‖exp(S)‖∞ ≤ tolerance without forming it.

    Let G be S with moduli off the diagonal and real parts on it, so that |exp(S)| ≤ exp(G).
    A positive v with G·v ≤ −γ·v gives ‖exp(G)‖∞ ≤ exp(−γ)·max v/min v.
    """
    diagonal = sparse.diags(S.diagonal())
    G = abs(S - diagonal) + diagonal.real
    for gamma in (50.0, 70.0, 100.0, 200.0):
        lu = factored(G, complex(-gamma))
        v = None if lu is None else -lu.solve(np.ones(S.shape[0]))
        if v is None or not v.min() > 0:
            return False
        rate = np.max((G @ v + 128 * UNIT * (abs(G) @ v)) / v)  # with room for its own rounding
        if rate + math.log(v.max() / v.min()) <= math.log(tolerance):
            return True
    return False


def psi_from_rational_start(
    problem: Problem,
    ell: int,
    scaling: int,
    climb: Callable[[], Phis[DistMatrix]],
    journal: Journal,
) -> Approximation:
    """Return ψ_ℓ(A). `climb` runs the chain for exp alone. Collective."""
    vanishes = problem.A.grid.decide(lambda: exp_vanishes(problem.sparse, problem.tolerance))
    U, V = (None, None) if vanishes else _exp_factors(climb(), problem)
    X1, Tinv = _rational_start(problem, ell, with_inverse=U is not None)
    start_norm = X1.norm()
    # The solves are backward stable: they move A by its rounding, between two resolvents.
    error = 4 * UNIT * start_norm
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
        found = invert_near_identity(R, pace_for(problem))
    except NotConvergedError:
        raise GrowthError from None
    psi = X1 @ found.value if V is None else (X1 @ U).times(found.value @ W, onto=1 * X1)
    last = Level(scaling, "rational start", psi_norm=psi.norm())
    journal.levels.append(replace(last, residuals=found.residuals, updates=found.updates))

    # As for the linear start, the residual's relative error costs that much of ψ − X₁.
    relative = phi_error(journal.levels, scaling, problem.norm, 0) / max(exp_norm, UNIT)
    inverse, correction = max(found.value.norm(), 1), (psi - X1).norm()
    return Approximation(psi, inverse * (error + correction * relative))


def _exp_factors(
    phis: Phis[DistMatrix], problem: Problem
) -> tuple[DistMatrix | None, DistMatrix | None]:
    """Return exp(A) as U·V. V is None if U is all of it, and both are if it vanishes."""
    if phis.low_rank is None:
        return phis.mix({0: 1}), None
    U, middle, V = phis.low_rank.exp_factors()
    small = compress([U, middle, V], problem.tolerance, U.shape[1] // 2)
    if small is None:
        return U, middle @ V
    return (small.left, small.right) if small.rank else (None, None)


def _rational_start(
    problem: Problem, ell: int, *, with_inverse: bool
) -> tuple[DistMatrix, DistMatrix | None]:
    """Return X₁ = (ℓ−1)!·((ℓ−1)I − A) − Σ r^ℓ/T′(r)·(A − r)⁻¹ over T's roots, and T(A)⁻¹."""
    if ell == 1:
        return -problem.A, None
    c = math.factorial(ell - 1)
    T = Polynomial([1 / math.factorial(k) for k in range(ell)])
    roots = problem.A.grid.decide(T.roots).astype(complex)
    roots -= T(roots) / T.deriv()(roots)
    residues = 1 / T.deriv()(roots)
    weights = [-(roots**ell) * residues, residues][: 1 + with_inverse]
    fractions, *inverse = resolvent_sums(problem.sparse, roots, weights, problem.A)
    return combine([(1, fractions), (-c, problem.A)], c * (ell - 1)), next(iter(inverse), None)
