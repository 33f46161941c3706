"""Norms of a matrix's powers, estimated from products with a fixed pair of vectors."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import cycle

import numpy as np
import scipy.linalg

from psimpi.array_types import Array
from psimpi.distributed.grid import Grid
from psimpi.distributed.krylov import Product, power_method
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
    start, norm = gaussian(factors[0].shape[0], 1)[:, 0], partial(length, factors[0].grid)
    return singular_value(
        lambda v: reduce(lambda x, factor: factor.apply(x), reversed(factors), v),
        lambda v: reduce(lambda x, factor: factor.apply_adjoint(x), factors, v),
        start,
        norm,
    )


def singular_value(
    multiply: Product, adjoint: Product, start: Array, norm: Callable[[Array], float]
) -> float:
    """Estimate a map's 2-norm from below, by applying it and its adjoint twice each."""
    turns = cycle([multiply, adjoint])
    return power_method(lambda v: next(turns)(v), start, norm, 4)[0]  # noqa: PLW0108


def length(grid: Grid, v: Array) -> float:
    """Return the 2-norm of a vector that every rank holds, free of overflow. Collective."""
    return grid.max(scipy.linalg.norm(v, check_finite=False))
