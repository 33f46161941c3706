"""Figure 4: the spectrum of 𝒜₂ from its Kronecker structure, with both ends found by SLEPc too."""

from typing import Any

import numpy as np

import psimpi
from experiments.matrices import A2_ORDER, a2_spectrum
from experiments.result import Result, csv_of
from models.references import Array
from psimpi.backends.petsc import destroying, start_slepc
from psimpi.operators.assembly import operator_mat
from psimpi.plot.figures import new_figure

AT_EACH_END = 3
_BASIS = 60
# SLEPc's residuals, relative to the spectral radius: a few dozen roundings.
_RESIDUAL = 1e-14
_RESTARTS = 2000


def slepc_ends(grid: psimpi.Grid, n: int, radius: float) -> Array:
    """Return the eigenvalues at both ends, rightmost first, by Krylov–Schur. Collective."""
    modules = start_slepc(grid.comm)
    if modules is None:
        raise psimpi.InputError("Figure 4 needs petsc4py and slepc4py; `make paper` sets them up")
    petsc, EPS = modules[0], modules[1].EPS
    found = []
    # The matrix that the program computes with, so that its assembly is checked as well.
    with destroying(operator_mat(petsc, "A2", n, grid)) as mat:
        for end in (EPS.Which.LARGEST_REAL, EPS.Which.SMALLEST_REAL):
            with destroying(EPS().create(grid.comm)) as eps:
                eps.setOperators(mat)
                eps.setProblemType(EPS.ProblemType.NHEP)
                eps.setWhichEigenpairs(end)
                eps.setDimensions(AT_EACH_END, _BASIS)
                eps.setConvergenceTest(EPS.Conv.ABS)
                eps.setTolerances(_RESIDUAL * radius, _RESTARTS)
                eps.solve()
                if eps.getConverged() < AT_EACH_END:
                    raise psimpi.NumericalError("SLEPc did not converge at an end of the spectrum")
                found += [eps.getEigenvalue(i) for i in range(AT_EACH_END)]
    return np.sort(np.array(found, complex))[::-1]


def run(grid: psimpi.Grid, n: int = A2_ORDER) -> Result:
    """Make the figure. Collective."""
    values, conditions = a2_spectrum(n)
    radius, ends = -values[-1], [*range(AT_EACH_END), *range(n - AT_EACH_END, n)]
    found = slepc_ends(grid, n, radius)
    gaps = np.abs(found - values[ends])
    # To first order, a residual moves an eigenvalue by its condition number times as much.
    allowed = _RESIDUAL * radius * conditions[ends]
    if not (gaps <= 10 * allowed).all():
        raise psimpi.NumericalError(f"SLEPc's eigenvalues are up to {gaps.max():.0e} from ours")

    def draw() -> Any:
        figure = new_figure(8, 5)
        above, below = figure.subplots(2, sharex=True, height_ratios=[1, 2])
        above.plot(values, 0 * values, ".", markersize=2, label="Kronecker structure")
        above.plot(found.real, found.imag, "C3o", fillstyle="none", label="SLEPc")
        above.set(title=f"Figure 4: the spectrum of A₂, n = {n}", ylabel="Im λ", ylim=(-1, 1))
        above.legend(ncols=2, loc="upper center")
        below.semilogy(values, conditions, ".", markersize=2)
        below.set(xlabel="Re λ", ylabel="condition number of λ")
        return figure

    by_slepc = dict(zip(ends, found.real, strict=True))
    slepc = map(by_slepc.get, range(n))
    csv = csv_of({"eigenvalue": values, "condition": conditions, "slepc": slepc})
    lines = [
        f"λ = {values[k]:.8f}, condition {conditions[k]:.1f}, SLEPc's is {gap:.0e} away"
        for k, gap in zip(ends, gaps, strict=True)
    ]
    lines.append(f"the largest condition number is {conditions.max():.0e}")
    return Result(draw, csv, "\n".join(lines))
