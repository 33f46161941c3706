"""Aceto and Gemignani's method (arXiv 2501.10028), with the two chains interleaved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from psimpi.dense import pade
from psimpi.dense.chain import ExpOverflowError
from psimpi.dense.doubling import double
from psimpi.dense.journal import Journal
from psimpi.dense.newton import UNIT, Inverse, Pace, invert
from psimpi.dense.polynomials import polynomial
from psimpi.dense.tangent import Tangent
from psimpi.dense.task import Level, Task
from psimpi.distributed.algebra import I
from psimpi.distributed.entries import flush
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import probes

# The middle of 1/N̂_{d,1}'s range on |z| ≤ 4, which leaves a residual below 0.61.
_PSI1_START = 0.85
_NEGLIGIBLE = 2.0**-200  # far below rounding; such entries only turn subnormal and fill tiles


@dataclass(frozen=True)
class PaperPlan:
    """The number of doublings, and the Padé numerator and denominator of each φ_j."""

    scaling: int
    numerators: Sequence[Sequence[Fraction]]
    denominators: Sequence[Sequence[Fraction]]


def make_plan(norm: float, task: Task) -> PaperPlan:
    """Return s = max(⌈log₂(‖A‖∞/θ)⌉, 0) and the coefficients."""
    s = math.ceil(math.log2(norm) - math.log2(task.theta)) if norm > task.theta else 0
    orders = range(task.ell + 1)
    return PaperPlan(
        s,
        [pade.numerator(task.degree, j) for j in orders],
        [pade.denominator(task.degree, j) for j in orders],
    )


def phi_pade(B: DistMatrix, N: Sequence[Fraction], D: Sequence[Fraction]) -> DistMatrix:
    """Return N(B)·D(B)⁻¹. D(−B) is a good start for the inverse, so no LU is needed. Collective."""
    inverse = invert(polynomial(B, D), polynomial(-B, D), Pace(UNIT)).value
    return polynomial(B, N) @ inverse


def psi1_pade(B: DistMatrix, N: Sequence[Fraction], D: Sequence[Fraction]) -> DistMatrix:
    """Return ψ_1(B) from φ_1's approximant N/D, swapped: the paper's psi1eval. Collective."""
    inverse = invert(polynomial(B, N), 0 * B + _PSI1_START * I, Pace(UNIT)).value
    return polynomial(B, D) @ inverse


def paper(A: DistMatrix, task: Task, journal: Journal) -> tuple[DistMatrix, float]:
    """Return the task's function of A, not ψ_0, and its estimated relative error. Collective."""
    norm, ell, inverse = A.norm(), task.ell, task.function == "psi"
    plan = A.grid.decide(lambda: make_plan(journal.notes.get("norm", norm), task))
    journal.notes.setdefault("norm", norm)
    journal.notes["plan"] = {"scaling": plan.scaling}
    journal.total = plan.scaling + (ell if inverse else 1)
    psi: DistMatrix | None = None

    def record(level: int, kind: str, j: int, found: Inverse[DistMatrix] | None) -> None:
        entry = Level(level, kind, exp_norm=phis[0].norm(), phi_norm=phis[j].norm())
        if math.inf in (entry.exp_norm, entry.phi_norm):
            raise ExpOverflowError
        if psi is not None:
            entry = replace(entry, psi_norm=psi.norm())
        if found is not None:
            entry = replace(entry, residuals=found.residuals, updates=found.updates)
        journal.levels.append(entry)

    def save(label: str) -> None:
        state = {f"phi{j}": phi for j, phi in enumerate(phis)}
        state |= {} if psi is None else {"psi": psi}
        for matrix in state.values() if task.shortcuts and ell else ():
            flush(matrix, _NEGLIGIBLE * min(matrix.norm(), 1))
        errors = DistMatrix.from_numpy(A.grid.decide(lambda: tangent.errors), A.grid, A.block)
        journal.mark("paper", label, {**state, "tangent": errors})

    if saved := journal.resumed("paper"):
        phis = [saved.pop(f"phi{j}") for j in range(ell + 1)]
        psi, tangent = saved.pop("psi", None), Tangent(saved.pop("tangent").to_numpy(None))
    else:
        B = Fraction(1, 2**plan.scaling) * A
        phis = [phi_pade(B, N, D) for N, D in zip(plan.numerators, plan.denominators, strict=True)]
        tangent = Tangent.of_seed(B, phis)
        psi = psi1_pade(B, plan.numerators[1], plan.denominators[1]) if inverse else None
        del B
        record(0, "Padé seed", min(ell, 1), None)
        for j in range(2, ell + 1):
            if psi is None:
                break
            found = invert(phis[j], psi, Pace())
            psi = found.value
            record(0, f"root, ψ_{j - 1} to ψ_{j}", j, found)
        save("Padé seed")

    # Algorithm 2: each doubling of φ is followed by Algorithm 1 from the ψ before.
    for level in range(journal.levels[-1].level + 1, plan.scaling + 1):
        tangent = tangent.doubled(phis)
        double(phis)
        step = None if psi is None else invert(phis[ell], psi, Pace())
        psi = None if step is None else step.value
        record(level, "doubling", ell, step)
        save(f"doubling, level {level}")

    value, last = phis[ell] if psi is None else psi, journal.levels[-1]
    error = tangent.errors[:, ell]
    rounding = UNIT * math.sqrt(plan.scaling + task.degree)
    if psi is not None:
        error = psi.apply(psi.apply(error))
        rounding *= psi.norm() * phis[ell].norm()
        rounding += last.updates[-1] / psi.norm() if last.updates else 0
    size = np.abs(value.apply(probes(A.shape[0])[:, 1])).max()
    return value, A.grid.max(rounding + (np.abs(error).max() / size if size > 1e-300 else 0))
