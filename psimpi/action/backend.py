"""What the Krylov method needs from a sparse library, and SciPy's way to give it."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from mpi4py import MPI

from psimpi.action.rows import Rows
from psimpi.array_types import Array
from psimpi.backends.superlu import has_positive_pivots, lu_factors

Solve = Callable[[Array], Array]

# A basis grows by this many vectors at a time; most runs need no more than the first lot.
LOT = 32
_PIVOT_THRESHOLD = 0.01  # the default of MUMPS


class Basis(Protocol):
    """The columns of a tall matrix V. All methods are collective."""

    def clear(self) -> None:
        """Drop all columns."""

    def append(self, vector: Array) -> None:
        """Add a column."""

    def dots(self, vector: Array) -> Array:
        """Return Vᴴ·vector."""

    def combine(self, weights: Array) -> Array:
        """Return the first columns of V times `weights`."""


class Backend(Protocol):
    """A matrix A with its solvers. All methods are collective, and vectors have A's type."""

    rows: Rows
    basis: Basis

    def multiply(self, vector: Array) -> Array:
        """Return A·vector."""

    def factor(self, matrix: Rows) -> Solve | None:
        """Return a solver, or None for a singular matrix. It lasts until the next call."""

    def is_definite(self, matrix: Rows) -> bool:
        """Say whether a Hermitian matrix is positive definite."""


class ArrayBasis:
    """A basis in NumPy arrays."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._lots: list[Array] = []
        self._count = 0

    def clear(self) -> None:
        """Drop all columns."""
        self._count = 0

    def append(self, vector: Array) -> None:
        """Add a column."""
        lot, place = divmod(self._count, LOT)
        if lot == len(self._lots):
            self._lots.append(np.empty((LOT, len(vector)), self._rows.local.dtype))
        self._lots[lot][place] = vector
        self._count += 1

    def dots(self, vector: Array) -> Array:
        """Return Vᴴ·vector. Collective."""
        conjugate = vector.conj()
        values = np.concatenate([lot @ conjugate for lot in self._first(self._count)]).conj()
        self._rows.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def combine(self, weights: Array) -> Array:
        """Return the first columns of V times `weights`."""
        lots = enumerate(self._first(len(weights)))
        return np.asarray(sum(weights[k * LOT : (k + 1) * LOT] @ lot for k, lot in lots))

    def _first(self, count: int) -> list[Array]:
        return [self._lots[start // LOT][: count - start] for start in range(0, count, LOT)]


class ScipyBackend:
    """SuperLU and NumPy, on one process."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.basis: Basis = ArrayBasis(rows)

    def multiply(self, vector: Array) -> Array:
        """Return A·vector."""
        return np.asarray(self.rows.local @ vector)

    def factor(self, matrix: Rows) -> Solve | None:
        """Return a solver, or None for a singular matrix."""
        a = matrix.local
        # A symmetric ordering halves the fill of a stencil, but only while pivots stay in place.
        stays = (np.abs(a.diagonal()) >= 10 * _PIVOT_THRESHOLD * abs(a).sum(axis=0)).all()
        factors = lu_factors(a, _PIVOT_THRESHOLD if stays else None)
        return None if factors is None else factors.solve

    def is_definite(self, matrix: Rows) -> bool:
        """Say whether a Hermitian matrix is positive definite."""
        return has_positive_pivots(matrix.local)
