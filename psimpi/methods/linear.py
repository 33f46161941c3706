"""ψ_ℓ(A) from the φ chain by one Newton–Schulz solve, from the linear start.

Since Aφ_ℓ = φ_{ℓ−1} − I/(ℓ−1)!, the start X₀ = (ℓ−1)!·(ℓI − A) has the residual

    R = I − X₀φ_ℓ = (ℓ−1)!·(φ_{ℓ−1} − ℓφ_ℓ),      so      ψ_ℓ = X₀·(I − R)⁻¹.

R costs no product, and I − R is well conditioned however stiff A is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from psimpi.dist.algebra import Algebra, I, M, combine
from psimpi.dist.matrix import DistMatrix
from psimpi.dist.probes import PowerNorms, log_spectral_radius, probes
from psimpi.dist.shifted import Shifted
from psimpi.methods.chain import ExpOverflowError, Phis
from psimpi.methods.estimate import phi_error
from psimpi.methods.journal import Journal
from psimpi.methods.newton import (
    UNIT,
    Inverse,
    NotConvergedError,
    Pace,
    adjoint_start,
    diagonal_start,
    invert,
    newton_schulz,
)
from psimpi.methods.problem import Problem
from psimpi.methods.task import Level


@dataclass(frozen=True)
class Approximation:
    """A computed matrix, and the absolute error in the ∞-norm that double would leave in it.

    `noise` is the relative error that the inversion was seen to leave, in the arithmetic used.
    """

    value: DistMatrix
    error: float
    noise: float = 0.0


def pace_for(problem: Problem) -> Pace:
    """Return the pace that brings the residual to rounding level."""
    return Pace(32 * problem.tolerance, problem.shortcuts and problem.spread == 1, problem.unit)


def invert_near_identity(
    R: M, pace: Pace, start: M | None = None, stepped: Callable[[M], None] = lambda _: None
) -> Inverse[M]:
    """Return (I − R)⁻¹, by Newton–Schulz from `start` or a multiple of I. Collective."""
    if not isinstance(R, DistMatrix):
        return newton_schulz(I - R, start or 0 * R + I, pace, stepped)
    centre, gain = _centre(R)
    # The sign goes with the shift, where it is free: we invert R − I.
    X = Shifted(-1 / (1 - centre), 0 * R) if start is None else Shifted(-1, I - start.dense())

    def plain(X: Shifted) -> Any:
        return combine([(-1, X.rest)], -X.shift)

    found = newton_schulz(Shifted(-1, R), X, replace(pace, gain=gain), lambda X: stepped(plain(X)))
    return Inverse(plain(found.value), found.residuals, found.updates, found.noise)


def _centre(R: DistMatrix) -> tuple[float, float]:
    """Return the middle c of R's spectrum, and by how much R shrinks the probes. Collective.

    The start I/(1 − c) has the residual (R − cI)/(1 − c). For a spectrum on one side of zero
    that is half of R, which saves a step. c makes the ninth power least on the probes.
    """
    powers = [probes(R.shape[0])]
    for _ in range(9):
        powers.append(R.apply(powers[-1]))

    def left(c: float) -> float:
        terms = (math.comb(9, k) * (-c) ** (9 - k) * v for k, v in enumerate(powers))
        return float(np.abs(sum(terms)).max() / (1 - c) ** 9)

    candidates = np.array(sorted(range(-16, 17), key=abs)) / 64
    return R.grid.decide(lambda: (float(min(candidates, key=left)), np.abs(powers[1]).max()))


def psi_from_linear_start(
    A: M, problem: Problem, ell: int, scaling: int, climb: Callable[[], Phis[M]], journal: Journal
) -> Approximation:
    """Return ψ_ℓ(A), for ℓ ≥ 1. `climb` runs the chain. Collective."""
    c = math.factorial(ell - 1)
    state = journal.resumed("inversion")
    if state is None:
        state = _residual(climb(), ell)
        journal.mark("inversion", "residual of the linear start", state)
    R: M = state["residual"]
    pace = pace_for(problem)

    def stepped(name: str, X: Algebra) -> None:
        journal.mark("inversion", "Newton–Schulz", {**state, name: X})

    def from_linear() -> tuple[float, Inverse[M], M]:
        found = invert_near_identity(
            R, pace, state.pop("linear", None), lambda W: stepped("linear", W)
        )
        return ell, found, combine([(-c, A)], c * ell) @ found.value

    def from_adjoint() -> tuple[float, Inverse[M], M]:
        # X₀ is singular where A has the eigenvalue ℓ; (ℓ−1)!·(σI − A) with σ beyond all is not.
        sigma = ell + (abscissa if abscissa > ell / 2 else 0)
        matrix = combine([(-1, R), (c * (sigma - ell), state.get("phi", R))], 1)
        start = state.pop("adjoint", None) or adjoint_start(matrix)
        plain = Pace(pace.tolerance, unit=pace.unit)
        found = newton_schulz(matrix, start, plain, lambda X: stepped("adjoint", X))
        return sigma, found, combine([(-c, A)], c * sigma) @ found.value

    abscissa = _real_eigenvalue_bound(state["phi"].dense(), ell) if "phi" in state else 0
    routes = [from_linear, from_adjoint]
    if "adjoint" in state or (abscissa > ell / 2 and "linear" not in state):
        routes.reverse()
    try:
        sigma, found, psi = routes[0]()
    except NotConvergedError:
        routes.pop(0)
    if len(routes) == 1:
        sigma, found, psi = routes[0]()

    kind = "linear start" if routes[0] is from_linear else "adjoint start"
    inverse, norm, start = found.value.norm(), psi.norm(), c * (sigma + problem.norm)
    noise = found.noise + pace.unit * start * inverse / max(norm, math.ulp(0))
    found = replace(found, value=psi, noise=noise)
    if c * inverse > 4 * norm and "phi" in state:
        # X₀⁻¹ is large, as it is for a very non-normal A, and so X₀·(I − R)⁻¹ has cancelled.
        kind, found = f"{kind}, corrected on φ", _corrected(state["phi"], found, pace.unit)
    value, noise = found.value.dense(), found.noise
    norm = value.norm()
    last = Level(scaling, kind, psi_norm=norm, residuals=found.residuals, updates=found.updates)
    journal.levels.append(last)
    del found, psi

    # ψR = ψ − X₀, so the chain's relative error in R costs that much of ψ − X₀, not of ψ.
    remainder = combine([(1, value), (c, A.dense())], -c * sigma).norm()
    below, top = (phi_error(journal.levels, scaling, problem.norm, j) for j in (ell - 1, ell))
    size = R.norm()
    relative = c * (below + sigma * top) / size if size > 64 * UNIT else 0.0
    local = 2 * UNIT * inverse * norm * (1 + size)
    return Approximation(value, remainder * inverse * relative + local + noise * norm, noise)


def _corrected(phi: M, psi: Inverse[M], unit: float) -> Inverse[M]:
    """Go on with Newton–Schulz on φ itself, and return the better of the two inverses."""
    start = psi.value if psi.noise < 1e-3 else diagonal_start(phi)
    try:
        direct = invert(phi, start, Pace(unit=unit))
    except NotConvergedError:
        return psi
    return min(direct, psi, key=lambda found: found.noise)


def _residual(phis: Phis[M], ell: int) -> dict[str, Any]:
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
