"""The Python side of _recurrence.c: a fused Chebyshev step."""

import ctypes
from ctypes import c_double, c_int64, c_void_p

import numpy as np

from psimpi.array_types import Array, Sparse
from psimpi.backends import blas, kernels

LANES = 8  # a chunk of rows, and the zeros on either side of a vector that a chunk may read
_MOST_DIAGONALS = 128
_ENTRIES_A_THREAD = 150_000  # fewer are done before threads have met
_MOST_PADDING = 2.5  # zeros and entries for each entry, up to which diagonals beat CSR


class _Matrix(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("rows", "first_column")),
        *((name, c_void_p) for name in ("starts", "columns", "values")),
        ("chunks", c_int64),
        *((name, c_void_p) for name in ("spans", "offsets", "packed", "diagonal")),
        ("common_diagonal", c_double),
    )


class Recurrence(ctypes.Structure):
    """The `recurrence` of the C file. Its arrays must outlive it."""

    _fields_ = (
        *((name, c_double) for name in ("scale", "centre", "delta")),
        ("ring", c_void_p),
        *((name, c_int64) for name in ("stride", "slots")),
        *((name, c_void_p) for name in ("coefficients", "sum")),
        ("source_count", c_int64),
        *((name, c_void_p) for name in ("sources", "weights", "squares")),
    )


def is_compiled_for(a: Sparse) -> bool:
    """Say whether the kernels take this CSR matrix."""
    return kernels.library() is not None and a.dtype == float and max(a.nnz, *a.shape) < 2**31 - 9


def csr_arrays(a: Sparse) -> list[Array]:
    """Return the starts, the columns and the values, as the kernels take them."""
    indices = (np.ascontiguousarray(k, np.int32) for k in (a.indptr, a.indices))
    return [*indices, np.ascontiguousarray(a.data)]


class PackedMatrix:
    """A rank's real rows, whose first diagonal entry is in the column `first_column`."""

    def __init__(self, a: Sparse, first_column: int) -> None:
        rows = a.shape[0]
        self._arrays = csr_arrays(a)
        self._fields = _Matrix(rows, first_column, *(x.ctypes.data for x in self._arrays))
        room = int(_MOST_PADDING * a.nnz / LANES)
        spans, diagonal = np.empty(2 * (rows // LANES), np.int32), np.empty(rows // LANES * LANES)
        # Only the pages that are written take memory.
        offsets = np.empty(room + _MOST_DIAGONALS, np.int32)
        packed = aligned_rows(1, LANES * len(offsets))[0]
        arrays = [spans, offsets, packed, diagonal]
        if len(spans) and kernels.call("pack", ctypes.byref(self._fields), room, *arrays) >= 0:
            self._arrays += arrays
            fields = self._fields
            fields.spans, fields.offsets, fields.packed = (x.ctypes.data for x in arrays[:3])
            fields.chunks, fields.common_diagonal = rows // LANES, diagonal[0]
            fields.diagonal = None if (diagonal == diagonal[0]).all() else diagonal.ctypes.data

    def steps(self, recurrence: Recurrence, first: int, last: int) -> None:
        """Go from F_first to F_last. A process whose BLAS has several threads may use as many."""
        threads = len(self._arrays[2]) // _ENTRIES_A_THREAD if last - first > 1 else 1
        threads = min(threads, blas.thread_count()) if threads > 1 else 1
        fields = ctypes.byref(self._fields), ctypes.byref(recurrence)
        kernels.call("steps", *fields, first, last, threads)

    @property
    def is_by_diagonals(self) -> bool:
        """Whether the matrix has been repacked, as one from a grid is."""
        return bool(self._fields.chunks)


def aligned_rows(count: int, length: int, lead: int = 0) -> Array:
    """Return rows of zeros with LANES more on either side; entry `lead` begins a cache line."""
    stride = -(-(length + LANES) // LANES) * LANES
    room = np.zeros(count * stride + 3 * LANES)
    start = LANES + -(room.ctypes.data // room.itemsize + lead) % LANES
    return room[start : start + count * stride].reshape(count, stride)[:, :length]
