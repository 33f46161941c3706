"""Sums of shifted inverses of a sparse matrix, from sparse LU factors that every rank makes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import Array, Sparse
from psimpi.backends.superlu import lu_factors
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import probes
from psimpi.distributed.sparse import bandwidth, from_columns

_SMALL_FACTORS = 1 << 21  # factors with this many entries fit on any rank


def factors_fit(a: Sparse, ranks: int) -> bool:
    """Say whether LU factors, which fill at most the band, need little of a rank's memory."""
    n = a.shape[0]
    return bool(n * bandwidth(a) <= max(min(n * n // (4 * ranks), n * n // 16), _SMALL_FACTORS))


def factored(a: Sparse, shift: complex) -> Any:
    """Return SuperLU's factors of A − shift·I, or None if it is singular."""
    shifted = a - (shift if shift.imag else shift.real) * sparse.identity(a.shape[0])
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


def resolvent_sums(
    a: Sparse, poles: Array, weights: Sequence[Array], like: DistMatrix
) -> list[DistMatrix]:
    """Return Σ_i w_i·(A − poles_i·I)⁻¹ for each w in `weights`. Collective.

    Complex poles come in conjugate pairs, with conjugate weights, and none is an eigenvalue.
    """
    real = like.dtype.kind != "c"
    used = [i for i, pole in enumerate(poles) if pole.imag >= 0 or not real]
    factors = [factored(a, complex(poles[i])) for i in used]

    def columns(indices: Array) -> list[tuple[int, Array]]:
        units = np.zeros((a.shape[0], len(indices)), order="F")
        units[indices, np.arange(len(indices))] = 1
        sums = [np.zeros(units.shape, like.dtype, order="F") for _ in weights]
        for i, lu in zip(used, factors, strict=True):
            solved = lu.solve(units)
            like.grid.meter.flops += 2.0 * lu.nnz * len(indices) * (solved.itemsize / 8) ** 2
            for total, w in zip(sums, weights, strict=True):
                term = (w[i] if poles[i].imag else w[i].real) * solved
                total[...] += 2 * term.real if real and poles[i].imag else term
        return [(0, total) for total in sums]

    return from_columns(like, len(weights), columns)
