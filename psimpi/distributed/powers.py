"""A polynomial of high degree in a sparse matrix, as a dense distributed matrix."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import Array, Sparse
from psimpi.backends import blas, kernels
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.sparse import bandwidth, from_columns


def flop_cost() -> float:
    """Return the time of one flop of `polynomial`, in flops of BLAS. Measured on AVX2."""
    return 2.5 if kernels.library() else 15.0


def polynomial(c: Sparse, coefficients: Array, like: DistMatrix) -> DistMatrix:
    """Return Σ coefficients[k]·Cᵏ for real coefficients, in the layout of `like`. Collective."""
    # The real and imaginary parts of an unknown become neighbours in a real matrix.
    fold = 2 if like.dtype.kind == "c" else 1
    if fold == 2:
        c = sparse.kron(c.real, np.eye(2)) + sparse.kron(c.imag, [[0, -1], [1, 0]])
    c = sparse.csr_array(c, dtype=float)
    c.eliminate_zeros()
    degree, n, band = len(coefficients) - 1, c.shape[0], bandwidth(c)
    # A process that BLAS may run on several cores may use them here too.
    threads = blas.thread_count()

    def columns(indices: Array) -> list[tuple[int, Array]]:
        units = fold * indices
        first = max(int(units[0]) - band * degree, 0) // fold * fold
        last = min(-(-(int(units[-1]) + band * degree + 1) // fold) * fold, n)
        part = c if last - first == n else c[first:last, first:last]
        like.grid.meter.flops += 2.0 * part.nnz * degree * len(units)
        if kernels.library():
            spread = workers.map if threads > 1 else map
            values = _compiled(part, band, coefficients, units - first, spread)
        else:
            values = _interpreted(part, coefficients, units - first)
        return [(first // fold, values[::2] + 1j * values[1::2] if fold == 2 else values)]

    with ThreadPoolExecutor(threads) as workers:
        return from_columns(like, 1, columns)[0]


def _interpreted(c: Sparse, coefficients: Array, units: Array) -> Array:
    x: Array = np.zeros((c.shape[0], len(units)))
    ones = units, np.arange(len(units))
    x[ones] = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        x = c @ x
        x[ones] += coefficient
    return x


def _compiled(c: Sparse, band: int, coefficients: Array, units: Array, spread: Any) -> Array:
    lanes, n = kernels.call("lanes"), c.shape[0]
    starts, columns = (np.ascontiguousarray(k, np.int32) for k in (c.indptr, c.indices))
    values, coefficients = (np.ascontiguousarray(v, float) for v in (c.data, coefficients))
    padded = np.pad(units, (0, -len(units) % lanes), mode="edge").astype(np.int32)
    result = np.empty((n, len(padded)))

    def strip(start: int) -> None:
        # Rows that begin on a cache line are loaded in one piece.
        room = np.zeros((2 * n + 1) * lanes)
        offset = -room.ctypes.data // room.itemsize % lanes
        x, y = room[offset : offset + 2 * n * lanes].reshape(2, n, lanes)
        series = len(coefficients) - 1, coefficients
        kernels.call("horner", n, starts, columns, values, band, *series, padded[start:], x, y)
        result[:, start : start + lanes] = x

    list(spread(strip, range(0, len(padded), lanes)))
    return result[:, : len(units)]
