"""Sums of shifted inverses of a sparse matrix, from sparse LU factors that every rank makes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import UNIT_ROUNDOFF, Array, Sparse
from psimpi.backends import kernels
from psimpi.backends.mpi import unlimited
from psimpi.backends.recurrence import LANES, aligned_rows
from psimpi.backends.superlu import lu_factors
from psimpi.distributed.grid import Grid, own_grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import gaussian, length, probes, singular_value
from psimpi.distributed.sparse import bandwidth, from_columns
from psimpi.errors import SingularError

_SMALL_FACTORS = 1 << 21  # factors with this many entries fit on any rank
_U_VALUES = 7  # their place among the kernel's arrays


def factors_fit(a: Sparse, ranks: int) -> bool:
    """Say whether LU factors, which fill at most the band, need little of a rank's memory."""
    n = a.shape[0]
    return bool(n * bandwidth(a) <= max(min(n * n // (4 * ranks), n * n // 16), _SMALL_FACTORS))


def factored(a: Sparse, shift: complex) -> Any:
    """Return SuperLU's factors of A − shift·I, or None if it is singular."""
    shifted = a - (shift if shift.imag else shift.real) * sparse.eye_array(a.shape[0])
    return lu_factors(shifted, diagonal_threshold=1.0)


def inverse_norm(a: Sparse) -> float:
    """Estimate ‖A⁻¹‖∞ by Hager's method, from fixed starting vectors so that every run agrees."""
    lu = factored(a, 0)
    if lu is None:
        return np.inf
    largest = 0.0
    for start in probes(a.shape[0]).T.astype(a.dtype):
        signs = start
        for _ in range(3):
            unit = np.zeros_like(signs)
            unit[np.argmax(np.abs(lu.solve(signs)))] = 1
            row = lu.solve(unit, trans="H")
            if not np.isfinite(row).all():
                return np.inf
            largest = max(largest, float(np.abs(row).sum()))
            signs = row / np.maximum(np.abs(row), np.finfo(float).tiny)
    return largest


class Resolvents:
    """The LU factors of A − pole·I for some poles, on every rank. All methods are collective.

    Complex poles come in conjugate pairs. A pole that is an eigenvalue raises SingularError.
    """

    def __init__(self, a: Sparse, poles: Array, grid: Grid) -> None:
        self._a, self._poles, self._grid = a, np.asarray(poles, complex), grid
        self._is_real = a.dtype.kind != "c"
        self._used = [
            i for i, pole in enumerate(self._poles) if pole.imag >= 0 or not self._is_real
        ]
        self._is_compiled = self._is_real and kernels.library() is not None
        # The kernel's arrays can be sent, so then each rank factors only its share.
        mine = self._used[grid.rank :: grid.size] if self._is_compiled else self._used
        self._factors = {i: factored(a, complex(self._poles[i])) for i in mine}
        if grid.max(None in self._factors.values()):
            raise SingularError("a pole is an eigenvalue")

    def sums(self, weights: Sequence[Array], like: DistMatrix) -> list[DistMatrix]:
        """Return Σ_i w_i·(A − poles_i·I)⁻¹ for each w. Conjugate poles have conjugate weights."""
        n, table = self._a.shape[0], np.array(weights, complex)
        if self._is_real:
            table *= np.where(self._poles.imag > 0, 2, 1)
        if not self._is_compiled:
            return from_columns(like, len(table), partial(self._by_superlu, table))
        mine = {i: _kernel_arrays(lu) for i, lu in self._factors.items()}
        parts = unlimited(self._grid.comm).allgather(mine)
        factors = sorted((i, arrays) for part in parts for i, arrays in part.items())
        entries = sum(len(arrays[_U_VALUES]) + n for _, arrays in factors)
        scratch = aligned_rows(1, 2 * LANES * n), np.empty(n, np.uint8)
        calls = [(kernels.pointers(arrays), table[:, i].copy()) for i, arrays in factors]

        def columns(indices: Array) -> list[tuple[int, Array]]:
            units = np.pad(indices, (0, -len(indices) % LANES), mode="edge").astype(np.int32)
            sums = aligned_rows(1, len(table) * n * len(units)).reshape(len(table), n, -1)
            width, at, *rest = kernels.pointers([len(units), units, sums, *scratch])
            for arrays, w in calls:
                kernels.call("resolvent", n, *arrays, width, at, len(table), w, *rest)
            self._grid.meter.flops += 8.0 * entries * len(indices)
            return [(0, total[:, : len(indices)]) for total in sums]

        return from_columns(like, len(table), columns)

    def rounding(self, weights: Array) -> float:
        """Estimate the error of a sum. A solve moves A by its rounding, between two resolvents."""
        norm, squares = float(abs(self._a).sum(axis=1).max()), 0.0
        for i in self._used[self._grid.rank :: self._grid.size]:
            lu, pole = self._factors[i], self._poles[i]
            start, adjoint = gaussian(self._a.shape[0], 1)[:, 0], partial(lu.solve, trans="H")
            size = singular_value(lu.solve, adjoint, start, partial(length, own_grid()))
            squares += (abs(weights[i]) * size * (1 + size * (norm + abs(pole)) / 2)) ** 2
        return UNIT_ROUNDOFF * float(np.sqrt(self._grid.total(squares)))

    def _by_superlu(self, table: Array, indices: Array) -> list[tuple[int, Array]]:
        units = np.zeros((self._a.shape[0], len(indices)), order="F")
        units[indices, np.arange(len(indices))] = 1
        sums = [np.zeros(units.shape, self._a.dtype, order="F") for _ in table]
        for i, lu in self._factors.items():
            solved = lu.solve(units)
            self._grid.meter.flops += 2.0 * lu.nnz * len(indices) * (solved.itemsize / 8) ** 2
            for total, w in zip(sums, table[:, i], strict=True):
                total[...] += (w * solved).real if self._is_real else w * solved
        return [(0, total) for total in sums]


def _kernel_arrays(lu: Any) -> list[Array]:
    """Return the factors in the order and the types of psimpi_resolvent's arguments."""
    arrays = [lu.perm_r.astype(np.int32), lu.perm_c.astype(np.int32)]
    upper = lu.U.tocsr()
    for part in (lu.L, upper):
        lines = np.arange(len(part.indptr), dtype=np.int32)  # each has one diagonal entry
        off_diagonal = part.indices != np.repeat(lines[:-1], np.diff(part.indptr))
        arrays += [
            part.indptr.astype(np.int32) - lines,
            part.indices[off_diagonal].astype(np.int32),
        ]
        arrays.append(part.data[off_diagonal].astype(complex, copy=False))
    return [*arrays, (1 / upper.diagonal()).astype(complex)]
