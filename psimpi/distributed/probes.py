"""Norms of a matrix's powers, estimated from products with a fixed pair of vectors."""

from collections.abc import Callable, Sequence

import numpy as np

from psimpi.array_types import Array
from psimpi.distributed.grid import Grid
from psimpi.distributed.matrix import DistMatrix


def gaussian(n: int, count: int) -> Array:
    """Return normal random vectors, the same on every rank and in every run."""
    return np.random.default_rng(2501_10028).standard_normal((n, count))


def probes(n: int) -> Array:
    """Return two vectors of ∞-norm 1: ones, best for entries of one sign, and a random one."""
    random = gaussian(n, 1)[:, 0]
    return np.column_stack([np.ones(n), random / np.abs(random).max()])


class PowerNorms:
    """Estimates of log₂‖Mᵏ‖∞, made as they are asked for. Collective.

    Products with probe vectors give lower bounds, so all are scaled up to make k = 1 exact.
    """

    def __init__(self, apply: Callable[[Array], Array], n: int, norm: float, grid: Grid) -> None:
        self._apply, self._norm, self._grid = apply, norm, grid
        self._vectors = probes(n)
        self._logs = [0.0]

    @classmethod
    def of(cls, matrix: DistMatrix, norm: float) -> "PowerNorms":
        """Return the estimates for a matrix whose ∞-norm is known."""
        return cls(matrix.apply, matrix.shape[0], norm, matrix.grid)

    def __getitem__(self, k: int) -> float:
        if self._norm == 0:
            return -np.inf if k else 0.0
        while len(self._logs) <= k:
            self._vectors = self._apply(self._vectors)
            size = self._grid.max(np.abs(self._vectors).max())
            if size < np.finfo(float).tiny:
                self._logs.append(-np.inf)
                continue
            self._vectors /= size
            self._logs.append(self._logs[-1] + float(np.log2(size)))
        if k == 0 or self._logs[k] == -np.inf:
            return self._logs[k]
        first = float(np.log2(self._norm))
        return min(self._logs[k] + first - self._logs[1], k * first)


def log_spectral_radius(matrix: DistMatrix) -> float:
    """Estimate log₂ of the largest modulus of an eigenvalue, by the power method. Collective."""
    logs = PowerNorms.of(matrix, matrix.norm())
    return min((logs[32] - logs[16]) / 16, 1023.0) if logs[32] > -np.inf else -1074.0


def two_norm(factors: Sequence[DistMatrix]) -> float:
    """Estimate the 2-norm of a product, from below, by two power steps. Collective."""
    grid, v = factors[0].grid, gaussian(factors[0].shape[0], 1)[:, 0]
    forwards = [factor.apply for factor in reversed(factors)]
    size = 1.0
    for steps in (forwards, [factor.apply_adjoint for factor in factors]) * 2:
        v = v / np.abs(v).max()
        v /= np.linalg.norm(v)
        for step in steps:
            v = step(v)
        top = grid.max(np.abs(v).max())
        if not 0 < top < np.inf:
            return top
        size = top * np.linalg.norm(v / top)
    return grid.max(size)
