"""Figure 1: h_ℓ(z) = |C_ℓ(iz)| − 2·|C_ℓ(−z)|, with C_ℓ(z) = 1 − φ_ℓ(2z)/φ_ℓ(z).

For ℓ ≥ 2 and complex eigenvalues, the paper's proof of convergence rests on h_ℓ ≤ 0.
"""

from typing import Any

import numpy as np

import psimpi
from experiments.result import Result, csv_of
from models.references import Array
from psimpi.plot.figures import new_figure

ORDERS = (2, 3, 4, 16)
POINTS = 80 * np.linspace(0, 1, 300) ** 1.5  # closest where the curves bend


def h(ell: int, z: Array, grid: psimpi.Grid) -> Array:
    """Return h_ℓ at each z. Collective."""

    # The library's seed is a series, so unlike the closed formula it does not cancel near zero.
    def phi(w: Array) -> Array:
        diagonal = psimpi.DistMatrix.from_numpy(np.diag(w), grid)
        return np.asarray(psimpi.phi(diagonal, ell, precision="double").diagonal())

    def residual(w: Array) -> Array:
        return np.asarray(1 - phi(2 * w) / phi(w))

    return np.asarray(abs(residual(1j * z)) - 2 * abs(residual(-z)))


def run(grid: psimpi.Grid) -> Result:
    """Make the figure. Collective."""
    # A few short diagonals cost less than one long one.
    parts = np.array_split(POINTS, 5)
    curves = {ell: np.concatenate([h(ell, z, grid) for z in parts]) for ell in ORDERS}

    def draw() -> Any:
        figure = new_figure(8, 5)
        figure.suptitle("Figure 1: h(z) = |C(iz)| − 2·|C(−z)|")
        panels = figure.subplots(2, 2, sharex=True, sharey=True).flat
        for axes, (ell, values) in zip(panels, curves.items(), strict=True):
            axes.plot(POINTS, values)
            axes.set_title(f"ℓ = {ell}")
            axes.grid(alpha=0.3)
        figure.supxlabel("z")
        return figure

    largest = max(values[1:].max() for values in curves.values())
    return Result(
        draw,
        csv_of({"z": POINTS, **{f"h_{ell}": values for ell, values in curves.items()}}),
        f"the largest h at {len(POINTS) - 1} points of 0 < z ≤ {POINTS[-1]:g} is {largest:.1e}",
    )
