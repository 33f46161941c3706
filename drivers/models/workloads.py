"""The matrices that the benchmark times, by class. A grid is mildly stiff at scale 0.01."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from models.references import Array, a1_dense, a2_dense
from models.sparse_models import second_difference


def _grid(n: int, dimensions: int, *, neumann: bool = False) -> Any:
    m = round(n ** (1 / dimensions))
    line = second_difference(m) + neumann * sparse.diags_array(np.r_[1.0, np.zeros(m - 2), 1])
    line = total = (m + 1) ** 2 * line
    for _ in range(dimensions - 1):
        total = sparse.kronsum(total, line)
    return total


def element_masses(n: int) -> Array:
    """The lumped masses of `_elements`, by which its matrix is similar to a symmetric one."""
    widths = _widths(math.isqrt(n))
    masses = (widths[1:] + widths[:-1]) / 2
    return np.kron(masses, masses)


def _widths(m: int) -> Array:
    widths = np.geomspace(1, 3, m + 1)
    return np.asarray(widths / widths.sum())


def _elements(n: int) -> Any:
    """M⁻¹K for bilinear elements with a lumped M, on a graded mesh of the unit square."""
    h = _widths(math.isqrt(n))
    inner = h[1:-1]
    stiffness = sparse.diags_array(
        [1 / inner, -1 / h[1:] - 1 / h[:-1], 1 / inner], offsets=[-1, 0, 1]
    )
    mass = sparse.diags_array([inner / 6, (h[1:] + h[:-1]) / 3, inner / 6], offsets=[-1, 0, 1])
    whole = sparse.kron(stiffness, mass) + sparse.kron(mass, stiffness)
    return sparse.diags_array(1 / element_masses(n)) @ whole


def _graph(n: int) -> Any:
    """−500 × the Laplacian of a random graph of mean degree 8."""
    ends = np.random.default_rng(1).integers(n, size=(2, 4 * n))
    edges = sparse.coo_array((np.ones(4 * n), tuple(ends)), (n, n))
    edges = edges + edges.T
    return 500 * (edges - sparse.diags_array(edges.sum(axis=1)))


def _fractional(n: int) -> Array:
    """−1000 × the power 3/4 of tridiag(−1, 2, −1)."""
    k = np.arange(1, n + 1)
    sines = np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.outer(k, k) / (n + 1))
    a = sines * (2 * np.sin(np.pi * k / (2 * n + 2))) ** 1.5 @ sines
    return np.asarray(-500 * (a + a.T))


def _dense(n: int, shift: float) -> Array:
    noise = np.random.default_rng(1).standard_normal((n, n))
    return np.asarray(30 * (noise / np.sqrt(n) - shift * np.eye(n)))


def _shuffled(n: int) -> Array:
    order = np.random.default_rng(1).permutation(n)
    return a2_dense(n)[np.ix_(order, order)]


CLASSES: dict[str, Callable[[int], Any]] = {
    "2-D": lambda n: _grid(n, 2),
    "3-D": lambda n: _grid(n, 3),
    "Neumann": lambda n: _grid(n, 2, neumann=True),
    "elements": _elements,
    "graph": _graph,
    "A1": a1_dense,
    "A2": a2_dense,
    "A2-small": lambda n: 0.01 * a2_dense(n),
    "A2-shuffled": _shuffled,
    "symmetric": _fractional,
    "dense": lambda n: _dense(n, 1.1),
    "dense-slow": lambda n: _dense(n, 1.0),
}


def build(name: str, n: int, scale: float = 1.0, files: Path | None = None) -> Array:
    """Return scale times the matrix of a class, or of a file in the directory `files`."""
    a = CLASSES[name](n) if name in CLASSES else scipy.io.mmread(Path(files or "", name))
    return np.asarray(scale * (a.toarray() if sparse.issparse(a) else a))
