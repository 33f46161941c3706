"""Table 1: the error of the [d/d] Padé approximant of ψ₁(𝒜₁/2¹⁹), and the bound on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from math import comb, factorial
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

import psimpi
from experiments.matrices import A1_ORDER, THETA, a1_root
from experiments.result import Result, csv_of
from models.references import Array
from psimpi.plot.figures import new_figure

DEGREES = (6, 7, 8, 9)
PRINTED_ERRORS = (7.9e-8, 1.1e-9, 9.7e-11, 9.7e-11)
PRINTED_BOUNDS = (1.9e-6, 3.4e-8, 4.8e-10, 5.4e-12)
# At |z| = 4 the terms of ψ₁'s series fall like (4/2π)ᵏ, so this many leave 10⁻²¹.
_TERMS = 110


@cache
def _series() -> tuple[Fraction, ...]:
    """The coefficients B_k/k! of ψ₁, from φ₁·ψ₁ = 1."""
    c = [Fraction(1)]
    for k in range(1, _TERMS):
        c.append(-sum((c[j] / factorial(k - j + 1) for j in range(k)), Fraction(0)))
    return tuple(c)


def bound(d: int) -> float:
    """Return s(d, θ)/min|𝒟_d(z)| over |z| ≤ θ, from the paper's Theorem 2.2."""
    c, scale = _series(), Fraction(factorial(d), factorial(2 * d + 1))

    def gamma(i: int) -> Fraction:
        terms = (c[m] * comb(i - m - d - 1, d) / factorial(1 + i - m) for m in range(i - 2 * d))
        return factorial(d + 1) * abs(sum(terms, Fraction(0)))

    def coefficient(i: int) -> float:
        terms = (
            Fraction((-1) ** j * factorial(2 * d + 1 - j), factorial(j) * factorial(d - j))
            / factorial(1 + i - j)
            for j in range(i + 1)
        )
        return float(scale * sum(terms))

    s = scale * sum(gamma(i) * THETA**i for i in range(2 * d + 1, _TERMS))
    # 𝒟's zeros are near or beyond ψ₁'s poles at ±2πi, so its least modulus is on the circle.
    circle = THETA * np.exp(1j * np.linspace(0, np.pi, 2001))
    least = np.abs(np.polyval([coefficient(i) for i in range(d, -1, -1)], circle)).min()
    return float(s) / float(least)


def accurate_psi1(B: Any) -> Array:
    """Return ψ₁(B) for a sparse B with ‖B‖∞ ≤ θ, by its series in long double."""
    B = B.astype(np.longdouble)
    identity = sparse.eye_array(B.shape[0], dtype=np.longdouble, format="csr")
    total = 0 * identity
    for c in reversed(_series()):
        high = float(c)
        total = B @ total + (np.longdouble(high) + float(c - Fraction(high))) * identity
    return np.asarray(total.toarray())


def papers_psi1(B: Array) -> Array:
    """Return ψ₁(B) by the paper's route. exp(B) − I cancels at B's eigenvalues near zero."""
    return np.asarray(np.linalg.solve(scipy.linalg.expm(B) - np.eye(len(B)), B))


@dataclass(frozen=True)
class Errors:
    """∞-norms of differences: of each approximant from both references, and between those."""

    against_papers: Sequence[float]
    against_accurate: Sequence[float]
    of_papers_reference: float


def measure(grid: psimpi.Grid) -> Errors:
    """Compute the approximants on the grid, and compare them on rank 0. Collective."""
    B, _ = a1_root(A1_ORDER)
    distributed = psimpi.DistMatrix.from_numpy(B, grid)
    # With ‖B‖∞ ≤ θ there is no doubling, so this is the swapped approximant itself.
    gathered = [psimpi.psi(distributed, 1, "paper", d).to_numpy() for d in DEGREES]
    approximants = [X for X in gathered if X is not None]  # on rank 0 only

    def compare() -> Errors:
        papers, accurate = papers_psi1(B.toarray()), accurate_psi1(B)
        return Errors(
            [_distance(X, papers) for X in approximants],
            [_distance(X, accurate) for X in approximants],
            _distance(papers, accurate),
        )

    errors: Errors = grid.comm.bcast(compare() if grid.rank == 0 else None)
    return errors


def _distance(X: Array, Y: Array) -> float:
    return float(np.abs(X - Y).sum(axis=1).max())


def run(grid: psimpi.Grid) -> Result:
    """Make the table. Collective."""
    errors, bounds = measure(grid), [bound(d) for d in DEGREES]
    rows = {
        "printed_error": PRINTED_ERRORS,
        "error_against_expm": errors.against_papers,
        "error_against_series": errors.against_accurate,
        "printed_bound": PRINTED_BOUNDS,
        "bound": bounds,
        "error_of_expm": [errors.of_papers_reference] * len(DEGREES),
    }

    def draw() -> Any:
        figure = new_figure(7, 4)
        axes = figure.subplots()
        styles = ("ko", "C0.-", "C1.-", "ks", "C2.-", "C0:")
        for (name, values), style in zip(rows.items(), styles, strict=True):
            hollow = {"fillstyle": "none", "markersize": 9} if name.startswith("printed") else {}
            axes.semilogy(DEGREES, values, style, label=name.replace("_", " "), **hollow)
        axes.set(title="Table 1: Padé approximants of ψ₁(A₁/2¹⁹)", xlabel="d", xticks=DEGREES)
        axes.legend()
        return figure

    lines = [f"{'d':21}" + "".join(f"{d:10}" for d in DEGREES)]
    lines += [f"{name:21}" + "".join(f"{x:10.2e}" for x in row) for name, row in rows.items()]
    return Result(draw, csv_of({"d": DEGREES, **rows}), "\n".join(lines))
