"""Aceto and Gemignani's method (arXiv 2501.10028).

The paper stores φ at every level before it updates ψ. Here the levels are made as they are needed.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.dense import pade
from psimpi.dense.doubling import double
from psimpi.dense.journal import Journal
from psimpi.dense.newton import Inverse, invert
from psimpi.dense.newton_rules import VariableOrder
from psimpi.dense.paper_observer import Observer
from psimpi.dense.polynomials import polynomial
from psimpi.distributed.algebra import I
from psimpi.distributed.matrix import DistMatrix, M
from psimpi.tasks import Task

# The middle of 1/N̂_{d,1}'s range on |z| ≤ 4, which leaves a residual below 0.61.
_PSI1_START = 0.85
_TO_ROUNDING = VariableOrder(UNIT_ROUNDOFF)  # for the inverses that the paper takes by LU


def scaling_for(norm: float, theta: float) -> int:
    """Return s = max(⌈log₂(‖A‖∞/θ)⌉, 0)."""
    return math.ceil(math.log2(norm) - math.log2(theta)) if norm > theta else 0


def phi_pade(B: M, d: int, j: int) -> M:
    """Return φ_j(B) ≈ N(B)·D(B)⁻¹. D(−B) is a good start for the inverse. Collective."""
    N, D = pade.numerator(d, j), pade.denominator(d, j)
    inverse = invert(polynomial(B, D), polynomial(-B, D), _TO_ROUNDING).value
    return polynomial(B, N) @ inverse


def psi1_pade(B: M, d: int) -> M:
    """Return ψ_1(B) ≈ D(B)·N(B)⁻¹, from φ_1's approximant: the paper's psi1eval. Collective."""
    N, D = pade.numerator(d, 1), pade.denominator(d, 1)
    inverse = invert(polynomial(B, N), 0 * B + _PSI1_START * I, _TO_ROUNDING).value
    return polynomial(B, D) @ inverse


def doublings(phis: list[M], count: int, watch: Callable[[list[M]], None]) -> Iterator[list[M]]:
    """Double φ_0..φ_ℓ in place `count` times. `watch` sees them before each time. Collective."""
    for _ in range(count):
        watch(phis)
        double(phis)
        yield phis


def update_matrix(psi: M, phis: Iterable[M]) -> Iterator[Inverse[M]]:
    """Algorithm 2: yield the inverse of each φ, by Algorithm 1 from the ψ before. Collective."""
    for phi in phis:
        found = invert(phi, start=psi)
        psi = found.value
        del phi  # or the next doubling could not free it
        yield found


def paper(A: DistMatrix, task: Task, journal: Journal) -> tuple[DistMatrix, float]:
    """Return the task's function of A, not ψ_0, and its estimated relative error. Collective."""
    norm = journal.state.norm = journal.state.norm or A.norm()
    s = journal.state.scaling = A.grid.decide(lambda: scaling_for(norm, task.theta))
    observer = Observer(task, journal)
    phis, psi = observer.resumed() or _root(A, s, task, observer)
    levels = doublings(phis, s - observer.level, observer.before_doubling)
    if psi is None:
        for level in levels:
            observer.after_doubling(level, None)
        return phis[-1], observer.error(phis[-1], None)
    for found in update_matrix(psi, (level[-1] for level in levels)):
        psi = found.value
        observer.after_doubling(phis, found)
    return psi, observer.error(phis[-1], psi)


def _root(
    A: DistMatrix, s: int, task: Task, observer: Observer
) -> tuple[list[DistMatrix], DistMatrix | None]:
    """Return φ_0..φ_ℓ at B = A/2^s, and ψ_ℓ(B) if ψ is wanted: from ψ_1, each from the last."""
    B = Fraction(1, 2**s) * A
    phis = [phi_pade(B, task.degree, j) for j in range(task.ell + 1)]
    psi = psi1_pade(B, task.degree) if task.function == "psi" else None
    observer.seeded(B, phis, psi)
    del B
    if psi is not None:
        for j, found in enumerate(update_matrix(psi, phis[2:]), start=2):
            psi = found.value
            observer.record(0, f"root, ψ_{j - 1} to ψ_{j}", phis[: j + 1], psi, found)
    observer.save("Padé seed", phis, psi)
    return phis, psi
