"""ψ_ℓ(A) from the φ chain by one Newton–Schulz solve, from the linear start.

Since Aφ_ℓ = φ_{ℓ−1} − I/(ℓ−1)!, the start X₀ = (ℓ−1)!·(ℓI − A) has the residual

    R = I − X₀φ_ℓ = (ℓ−1)!·(φ_{ℓ−1} − ℓφ_ℓ),      so      ψ_ℓ = X₀·(I − R)⁻¹.

R costs no product, and I − R is well conditioned however stiff A is.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Generic

from psimpi.dense.chain import ExpOverflowError, Phis
from psimpi.dense.estimate import Approximation, phi_error
from psimpi.dense.journal import Journal
from psimpi.dense.near_identity import invert_near_identity, pace_for
from psimpi.dense.newton import (
    UNIT,
    Inverse,
    NotConvergedError,
    Pace,
    adjoint_start,
    diagonal_start,
    invert,
    newton_schulz,
)
from psimpi.dense.prepared import Problem
from psimpi.dense.task import Level
from psimpi.distributed.algebra import Algebra, M, combine
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import PowerNorms, log_spectral_radius

# What a restart needs: "residual", perhaps "phi", and the iterate "linear" or "adjoint".
State = dict[str, Any]


@dataclass(frozen=True)
class _Solution(Generic[M]):
    """ψ_ℓ as (ℓ−1)!·(σI − A)·W, with the history and the norm of the inverse W."""

    kind: str
    sigma: float
    psi: Inverse[M]
    inverse_norm: float


def psi_from_linear_start(
    A: M, problem: Problem, ell: int, scaling: int, climb: Callable[[], Phis[M]], journal: Journal
) -> Approximation:
    """Return ψ_ℓ(A), for ℓ ≥ 1. `climb` runs the chain. Collective."""
    state = journal.resumed("inversion")
    if state is None:
        state = _residual(climb(), ell)
        journal.mark("inversion", "residual of the linear start", state)
    found = _checked(_solve(A, ell, state, pace_for(problem), journal), problem, ell, state)
    value, psi, sigma, inverse = found.psi.value.dense(), found.psi, found.sigma, found.inverse_norm
    norm, noise = value.norm(), psi.noise
    journal.levels.append(
        Level(scaling, found.kind, psi_norm=norm, residuals=psi.residuals, updates=psi.updates)
    )
    del found, psi

    # ψR = ψ − X₀, so the chain's relative error in R costs that much of ψ − X₀, not of ψ.
    c = math.factorial(ell - 1)
    remainder = combine([(1, value), (c, A.dense())], -c * sigma).norm()
    below, top = (phi_error(journal.levels, scaling, problem.norm, j) for j in (ell - 1, ell))
    size = state["residual"].norm()
    relative = c * (below + sigma * top) / size if size > 64 * UNIT else 0.0
    local = 2 * UNIT * inverse * norm * (1 + size)
    return Approximation(value, remainder * inverse * relative + local + noise * norm, noise)


def _solve(A: M, ell: int, state: State, pace: Pace, journal: Journal) -> _Solution[M]:
    """Invert from the start that suits A's real eigenvalues, or else from the other."""
    c = math.factorial(ell - 1)
    R: M = state["residual"]
    abscissa = _real_eigenvalue_bound(state["phi"].dense(), ell) if "phi" in state else 0

    def stepped(name: str, X: Algebra) -> None:
        journal.mark("inversion", "Newton–Schulz", {**state, name: X})

    def solution(kind: str, sigma: float, W: Inverse[M]) -> _Solution[M]:
        psi = combine([(-c, A)], c * sigma) @ W.value
        return _Solution(kind, sigma, replace(W, value=psi), W.value.norm())

    def from_linear() -> _Solution[M]:
        W = invert_near_identity(R, pace, state.pop("linear", None), lambda X: stepped("linear", X))
        return solution("linear start", ell, W)

    def from_adjoint() -> _Solution[M]:
        # X₀ is singular where A has the eigenvalue ℓ; (ℓ−1)!·(σI − A) with σ beyond all is not.
        sigma = ell + (abscissa if abscissa > ell / 2 else 0)
        matrix = combine([(-1, R), (c * (sigma - ell), state.get("phi", R))], 1)
        start = state.pop("adjoint", None) or adjoint_start(matrix)
        plain = Pace(pace.tolerance, unit=pace.unit)
        W = newton_schulz(matrix, start, plain, lambda X: stepped("adjoint", X))
        return solution("adjoint start", sigma, W)

    first, second = from_linear, from_adjoint
    if "adjoint" in state or (abscissa > ell / 2 and "linear" not in state):
        first, second = second, first
    with suppress(NotConvergedError):  # leaving the block frees the failed iterates
        return first()
    return second()


def _checked(found: _Solution[M], problem: Problem, ell: int, state: State) -> _Solution[M]:
    """Count the rounding of the product X₀·W as noise, and correct on φ if it has cancelled."""
    c, psi = math.factorial(ell - 1), found.psi
    norm, start = psi.value.norm(), c * (found.sigma + problem.norm)
    rounding = problem.unit * start * found.inverse_norm / max(norm, math.ulp(0))
    psi = replace(psi, noise=psi.noise + rounding)
    if c * found.inverse_norm > 4 * norm and "phi" in state:
        # X₀⁻¹ is large, as it is for a very non-normal A.
        kind = f"{found.kind}, corrected on φ"
        return replace(found, kind=kind, psi=_corrected(state["phi"], psi, problem.unit))
    return replace(found, psi=psi)


def _corrected(phi: M, psi: Inverse[M], unit: float) -> Inverse[M]:
    """Go on with Newton–Schulz on φ itself, and return the better of the two inverses."""
    start = psi.value if psi.noise < 1e-3 else diagonal_start(phi)
    try:
        direct = invert(phi, start, Pace(unit=unit))
    except NotConvergedError:
        return psi
    return min(direct, psi, key=lambda found: found.noise)


def _residual(phis: Phis[M], ell: int) -> State:
    """Return R, and φ_ℓ too unless R clearly contracts. The chain can then be freed."""
    c = math.factorial(ell - 1)
    R = phis.mix({ell - 1: c, ell: -c * ell})
    plain = R.dense()
    norm = plain.norm()
    if norm == math.inf:
        raise ExpOverflowError
    if norm < 0.5 or (norm < 4 and PowerNorms.of(plain, norm)[8] < -8):
        return {"residual": R}
    return {"residual": R, "phi": phis.mix({ell: 1})}


def _real_eigenvalue_bound(phi: DistMatrix, ell: int) -> int:
    """Bound A's real eigenvalues by φ_ℓ's spectral radius: ℓ!·φ_ℓ(x) ≥ exp(x/(ℓ + 1))."""
    return round((ell + 1) * (log_spectral_radius(phi) * math.log(2) + math.lgamma(ell + 1)))
