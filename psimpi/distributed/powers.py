"""A polynomial of high degree in a sparse matrix, as a dense distributed matrix."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import Array, Sparse
from psimpi.backends import blas, kernels
from psimpi.costs import RATES
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.sparse import bandwidth, from_columns


def flop_cost() -> float:
    """Return the time of one flop of `polynomial`, in flops of BLAS."""
    return (RATES.strip_entry if kernels.library() else RATES.array_entry) / RATES.flop


def polynomial(
    c: Sparse,
    coefficients: Array,
    like: DistMatrix,
    delta: float = 0.0,
    factor: Sparse | None = None,
) -> DistMatrix:
    """Return Σ coefficients[k]·Cᵏ, in the layout of `like`. Collective.

    With `delta`, Cᵏ becomes the Chebyshev polynomial F_k, where F_{k+1} = C·F_k − δ·F_{k−1} and
    F_2 = C² − 2δ. The sum is multiplied by the sparse `factor`, if there is one.
    """
    if coefficients.dtype.kind == "c":
        real, imaginary = (
            polynomial(c, x, like, delta, factor) for x in (coefficients.real, coefficients.imag)
        )
        return real + 1j * imaginary
    # A complex matrix becomes a real one of twice the order, with real and imaginary parts
    # interleaved.
    width = 2 if like.dtype.kind == "c" else 1
    if width == 2:
        c = sparse.kron(c.real, np.eye(2)) + sparse.kron(c.imag, [[0, -1], [1, 0]])
    c = sparse.csr_array(c, dtype=float)
    c.eliminate_zeros()
    degree, n, band = len(coefficients) - 1, c.shape[0], bandwidth(c)
    # Use as many threads as BLAS does.
    threads = blas.thread_count()

    def columns(indices: Array) -> list[tuple[int, Array]]:
        unit_rows = width * indices
        first = max(int(unit_rows[0]) - band * degree, 0) // width * width
        last = min(-(-(int(unit_rows[-1]) + band * degree + 1) // width) * width, n)
        part = c if last - first == n else c[first:last, first:last]
        like.grid.meter.flops += 2.0 * part.nnz * degree * len(unit_rows)
        if kernels.library():
            map_strips = workers.map if threads > 1 else map
            values = _horner_compiled(
                part, band, coefficients, delta, unit_rows - first, map_strips
            )
        else:
            values = _horner_scipy(part, coefficients, delta, unit_rows - first)
        values = values[::2] + 1j * values[1::2] if width == 2 else values
        if factor is None:
            return [(first // width, values)]
        return [(0, factor[:, first // width : last // width] @ values)]

    with ThreadPoolExecutor(threads) as workers:
        return from_columns(like, 1, columns)[0]


def _horner_scipy(c: Sparse, coefficients: Array, delta: float, unit_rows: Array) -> Array:
    x: Array = np.zeros((c.shape[0], len(unit_rows)))
    ones = unit_rows, np.arange(len(unit_rows))
    x[ones] = coefficients[-1]
    before = 0 * x
    for k in reversed(range(len(coefficients) - 1)):
        before, x = x, c @ x - (1 + (k == 0)) * delta * before if delta else c @ x
        x[ones] += coefficients[k]
    return x


def _horner_compiled(
    c: Sparse,
    band: int,
    coefficients: Array,
    delta: float,
    unit_rows: Array,
    map_strips: Callable[..., Any],
) -> Array:
    lanes, n = kernels.call("lanes"), c.shape[0]
    starts, columns = (np.ascontiguousarray(k, np.int32) for k in (c.indptr, c.indices))
    values, coefficients = (np.ascontiguousarray(v, float) for v in (c.data, coefficients))
    padded = np.pad(unit_rows, (0, -len(unit_rows) % lanes), mode="edge").astype(np.int32)
    result = np.empty((n, len(padded)))

    def strip(start: int) -> None:
        # Align the rows with cache lines, so that each takes a single load.
        buffer = np.zeros((2 * n + 1) * lanes)
        offset = -buffer.ctypes.data // buffer.itemsize % lanes
        x, y = buffer[offset : offset + 2 * n * lanes].reshape(2, n, lanes)
        series = len(coefficients) - 1, coefficients, np.array([delta], float)
        kernels.call("horner", n, starts, columns, values, band, *series, padded[start:], x, y)
        result[:, start : start + lanes] = x

    list(map_strips(strip, range(0, len(padded), lanes)))
    return result[:, : len(unit_rows)]
