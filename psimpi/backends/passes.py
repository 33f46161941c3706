"""Sums, norms and products with vectors, each in one pass over memory: in C, or else in NumPy."""

from collections.abc import Iterator, Sequence

import numpy as np

from psimpi.array_types import Array
from psimpi.backends import kernels

_CACHE_BYTES = 128 << 10  # a few slabs of this size fit a core's second-level cache
_LEAST_ENTRIES = 64 * 64  # NumPy is done with fewer before a call through ctypes has begun


def slabs(a: Array) -> Iterator[slice]:
    """Split the rows into slabs small enough to stay in the cache."""
    step = max(_CACHE_BYTES // (a.itemsize * max(a.shape[1], 1)), 1)
    return (slice(start, start + step) for start in range(0, len(a), step))


def combine(
    out: Array, terms: Sequence[tuple[complex, Array]], lengths: Array | None = None
) -> None:
    """Set `out` to Σ c·x over the pairs (c, x). The first x may be `out` itself.

    Given `lengths`, only so many entries at the start of each row are sure to be set.
    """
    weights = np.array([c for c, _ in terms])
    if weights.dtype.kind != "c" and _suit_kernels(out, *(x for _, x in terms)):
        rows, width, doubles = *out.shape, out.itemsize // 8
        counts = doubles * (np.full(rows, width) if lengths is None else lengths).astype(np.int64)
        parts = np.array([x.ctypes.data for _, x in terms], np.uintp)
        weights = weights.astype(float)
        kernels.call("combine", rows, width * doubles, counts, len(terms), weights, parts, out)
        return
    for rows_here in slabs(out):
        slab = rows_here, slice(None if lengths is None else lengths[rows_here].max())
        target = out[slab]
        np.multiply(terms[0][1][slab], terms[0][0], out=target)
        for c, x in terms[1:]:
            target += x[slab] if c == 1 else c * x[slab]


def abs_sums(a: Array, axis: int) -> Array:
    """Return the sums of |entries| along `axis` (1: row sums)."""
    sums = np.zeros(a.shape[1 - axis])
    if a.dtype == float and _suit_kernels(a):
        kernels.call("abs_sums", *a.shape, a, axis, sums)
        return sums
    with np.errstate(over="ignore"):
        for slab in slabs(a):
            sums[slab if axis else ...] += np.abs(a[slab]).sum(axis=axis)
    return sums


def times_vectors(a: Array, vectors: Array) -> Array:
    """Return a·vectors. For one or two of them gemm would first copy the whole matrix."""
    if vectors.ndim == 1 or not 0 < vectors.shape[1] <= 2:
        return np.asarray(a @ vectors)
    rows = vectors.T.copy()
    if len(rows) == 2 and a.dtype == float and _suit_kernels(a, rows):
        out = np.empty((len(a), 2))
        kernels.call("times_pair", *a.shape, a, rows, out)
        return out
    return np.transpose([a @ v for v in rows])


def _suit_kernels(first: Array, *others: Array) -> bool:
    if first.size < _LEAST_ENTRIES or first.dtype not in (float, complex):
        return False
    alike = all(x.dtype == first.dtype and x.flags.c_contiguous for x in (first, *others))
    return alike and kernels.library() is not None
