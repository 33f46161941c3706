"""Figures 3 and 5: the Newton–Schulz history of every squaring step, for 𝒜₁ and for 𝒜₂."""

import warnings
from typing import Any

import psimpi
from experiments.matrices import A1_ORDER, a2
from experiments.result import Result
from models.references import a1_dense
from psimpi.plot.figures import convergence
from psimpi.plot.history import Run, history_csv


def figure3(grid: psimpi.Grid, n: int = A1_ORDER) -> Result:
    """Make the figure for 𝒜₁. Collective."""
    return _history(a1_dense(n), grid, "Figure 3, A₁")


def figure5(grid: psimpi.Grid, n: int) -> Result:
    """Make the figure for 𝒜₂. Collective."""
    return _history(a2(n), grid, "Figure 5, A₂")


def _history(a: Any, grid: psimpi.Grid, name: str) -> Result:
    with warnings.catch_warnings():
        # The paper's seeds give about nine digits, and the title states the estimate.
        warnings.simplefilter("ignore", psimpi.AccuracyWarning)
        _, report = psimpi.psi(psimpi.DistMatrix.from_numpy(a, grid), 2, "paper", report=True)
    run = Run.model_validate_json(report.to_json())
    steps = sum(len(level.updates) for level in report.levels)
    return Result(
        lambda: convergence(run, f"{name}: {run.title}"),
        history_csv(run),
        f"n = {report.n}, s = {report.scaling}, {steps} steps in all, "
        f"{report.products:.0f} products, estimated error {report.error_estimate:.0e}",
    )
