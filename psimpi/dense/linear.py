"""ψ_ℓ(A) from the φ chain by one Newton–Schulz solve, from the linear start.

Since Aφ_ℓ = φ_{ℓ−1} − I/(ℓ−1)!, the start X₀ = (ℓ−1)!·(ℓI − A) has the residual

    R = I − X₀φ_ℓ = (ℓ−1)!·(φ_{ℓ−1} − ℓφ_ℓ),      so      ψ_ℓ = X₀·(I − R)⁻¹.

R costs no product, and I − R is well conditioned however stiff A is.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.dense.chain import Phis
from psimpi.dense.division import factored_start
from psimpi.dense.estimate import Approximation, hump_error, phi_error
from psimpi.dense.failures import NotConvergedError, finite_norm
from psimpi.dense.journal import Journal
from psimpi.dense.near_identity import invert_near_identity
from psimpi.dense.newton import Inverse, adjoint_start, diagonal_start, invert, newton_schulz
from psimpi.dense.newton_rules import StoppingRule, VariableOrder
from psimpi.dense.prepared import PreparedMatrix
from psimpi.distributed.algebra import combine
from psimpi.distributed.matrix import DistMatrix, M
from psimpi.distributed.probes import PowerNorms, log_spectral_radius
from psimpi.tasks import Level

# Accuracy.
_ROUNDING_LEVEL = 64 * UNIT_ROUNDOFF  # a smaller R is all rounding, and has no relative error
_MOST_CANCELLATION = 4.0  # of (ℓ−1)!·‖W‖/‖ψ‖, which is near 1 unless X₀ is nearly singular
_USABLE_NOISE = 1e-3  # a noisier ψ is no start for the iteration on φ

# Speed: φ_ℓ serves only the fallbacks, so it is not formed where R clearly contracts.
_CONTRACTS = 0.5  # ‖R‖ below this, which is the bound for a normal A in the left half-plane,
_MODERATE = 4.0  # or below this, so that R's powers cannot cancel much,
_TESTED_POWER = 8  # with this power as small as if ‖R‖ were 1/2


@dataclass(frozen=True)
class _Solution(Generic[M]):
    """ψ_ℓ as (ℓ−1)!·(σI − A)·W, with the history and the norm of the inverse W."""

    kind: str
    sigma: float
    psi: Inverse[M]
    inverse_norm: float


def psi_from_linear_start(
    A: M,
    prepared: PreparedMatrix,
    ell: int,
    scaling: int,
    chain: Callable[[], Phis[M]],
    journal: Journal,
) -> Approximation:
    """Return ψ_ℓ(A), for ℓ ≥ 1. `chain` is run unless a checkpoint lies beyond it. Collective."""
    # Their names in a checkpoint: "residual", perhaps "phi", and an iterate "linear" or "adjoint".
    matrices: dict[str, M] = journal.resumed("inversion")
    if not matrices:
        matrices = _residual(chain(), ell)
        journal.mark("inversion", "residual of the linear start", matrices)
    found = _refined(
        _solve(A, prepared, ell, matrices, journal), prepared, ell, matrices.get("phi")
    )
    value, psi, sigma, inverse = found.psi.value.dense(), found.psi, found.sigma, found.inverse_norm
    norm, noise = value.norm(), psi.noise
    journal.levels.append(
        Level(scaling, found.kind, psi_norm=norm, residuals=psi.residuals, updates=psi.updates)
    )
    del found, psi

    # ψR = ψ − X₀, so the chain's relative error in R applies to ψ − X₀, not to all of ψ.
    c = math.factorial(ell - 1)
    remainder = combine([(1, value), (c, A.dense())], -c * sigma).norm()
    # For a very stiff A that difference is mostly the rounding of ψ, which is counted below.
    remainder = max(remainder - 4 * UNIT_ROUNDOFF * norm, min(remainder, c * sigma * inverse))
    below, own = (phi_error(journal.levels, scaling, prepared.norm, j) for j in (ell - 1, ell))
    size = matrices["residual"].norm()
    relative = c * (below + sigma * own) / size if size > _ROUNDING_LEVEL else 0.0
    rounding = 2 * UNIT_ROUNDOFF * inverse * norm * (1 + size)
    rounding += inverse * norm * hump_error(journal.levels, scaling, value.shape[0])
    return Approximation(value, remainder * inverse * relative + rounding + noise * norm, noise)


def _residual(phis: Phis[M], ell: int) -> dict[str, M]:
    """Return R, and φ_ℓ too unless R clearly contracts. The chain can then be freed."""
    c, k = math.factorial(ell - 1), _TESTED_POWER
    R = phis.mix({ell - 1: c, ell: -c * ell})
    norm = finite_norm(R.dense())
    if norm < _CONTRACTS or (norm < _MODERATE and PowerNorms.of(R.dense(), norm)[k] < -k):
        return {"residual": R}
    return {"residual": R, "phi": phis.mix({ell: 1})}


def _solve(
    A: M, prepared: PreparedMatrix, ell: int, matrices: dict[str, M], journal: Journal
) -> _Solution[M]:
    """Invert from the start that suits A's real eigenvalues, or else from the other."""
    c, R = math.factorial(ell - 1), matrices["residual"]
    abscissa = _real_eigenvalue_bound(matrices["phi"].dense(), ell) if "phi" in matrices else 0
    # X₀ is singular where A has the eigenvalue ℓ; (ℓ−1)!·(σI − A) with σ beyond them all is not.
    may_be_singular = abscissa > ell / 2

    def save(name: str, X: M) -> None:
        journal.mark("inversion", "Newton–Schulz", {**matrices, name: X})

    def solution(kind: str, sigma: float, W: Inverse[M]) -> _Solution[M]:
        psi = combine([(-c, A)], c * sigma) @ W.value
        return _Solution(kind, sigma, replace(W, value=psi), W.value.norm())

    def from_linear() -> _Solution[M]:
        W = invert_near_identity(R, prepared, matrices.pop("linear", None), partial(save, "linear"))
        return solution("linear start", ell, W)

    def from_factors() -> _Solution[M]:
        sigma = ell + (abscissa if may_be_singular else 0)
        matrix = combine([(-1, R), (c * (sigma - ell), matrices.get("phi", R))], 1)
        steps, stop = VariableOrder(prepared.residual_tolerance), StoppingRule(prepared.unit)
        iterate = partial(
            newton_schulz, matrix, steps=steps, stop=stop, watch=partial(save, "adjoint")
        )
        with suppress(NotConvergedError):
            start = matrices.pop("adjoint", None) or factored_start(matrix)
            return solution("factored start", sigma, iterate(start))
        return solution("adjoint start", sigma, iterate(adjoint_start(matrix)))

    first, second = from_linear, from_factors
    if "adjoint" in matrices or (may_be_singular and "linear" not in matrices):
        first, second = second, first
    with suppress(NotConvergedError):  # leaving the block frees the failed iterates
        return first()
    return second()


def _refined(
    found: _Solution[M], prepared: PreparedMatrix, ell: int, phi: M | None
) -> _Solution[M]:
    """Count the rounding of the product X₀·W as noise, and iterate on φ if it has cancelled."""
    c, psi = math.factorial(ell - 1), found.psi
    norm, start = psi.value.norm(), c * (found.sigma + prepared.norm)
    rounding = prepared.unit * start * found.inverse_norm / max(norm, math.ulp(0))
    psi = replace(psi, noise=psi.noise + rounding)
    if c * found.inverse_norm > _MOST_CANCELLATION * norm and phi is not None:
        # X₀⁻¹ is large, as it is for a very non-normal A.
        kind = f"{found.kind}, corrected on φ"
        return replace(found, kind=kind, psi=_corrected(phi, psi, prepared.unit))
    return replace(found, psi=psi)


def _corrected(phi: M, psi: Inverse[M], unit: float) -> Inverse[M]:
    """Go on with Newton–Schulz on φ itself, and return the better of the two inverses."""
    start = psi.value if psi.noise < _USABLE_NOISE else diagonal_start(phi)
    try:
        direct = invert(phi, start, stop=StoppingRule(unit))
    except NotConvergedError:
        return psi
    return min(direct, psi, key=lambda found: found.noise)


def _real_eigenvalue_bound(phi: DistMatrix, ell: int) -> int:
    """Bound A's real eigenvalues by φ_ℓ's spectral radius: ℓ!·φ_ℓ(x) ≥ exp(x/(ℓ + 1))."""
    return round((ell + 1) * (log_spectral_radius(phi) * math.log(2) + math.lgamma(ell + 1)))
