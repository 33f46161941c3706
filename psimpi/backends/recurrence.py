"""The Python side of _recurrence.c: a fused Chebyshev step, and a plain product."""

import ctypes
from ctypes import c_double, c_int64, c_void_p
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from psimpi.array_types import Array, Sparse
from psimpi.backends import blas, kernels

LANES = 8  # doubles in a chunk of rows, and zeros on either side of a vector that a chunk may read
_MOST_DIAGONALS = 128
_ENTRIES_A_THREAD = 150_000  # fewer are done before threads have met,
_ENTRIES_A_NEW_THREAD = 1_000_000  # or before threads have started for a single step
_MOST_PADDING = 2.5  # zeros and entries for each entry, up to which diagonals beat CSR


class _Matrix(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("rows", "parts", "first_column")),
        *((name, c_void_p) for name in ("starts", "columns", "values")),
        ("chunks", c_int64),
        *((name, c_void_p) for name in ("spans", "offsets", "packed", "diagonal")),
        ("common_diagonal", c_double * 2),
        ("order", c_void_p),
    )


class Recurrence(ctypes.Structure):
    """The `recurrence` of the C file. Its arrays must outlive it."""

    _fields_ = (
        *((name, c_double) for name in ("scale", "centre_real", "centre_imag", "delta")),
        ("ring", c_void_p),
        *((name, c_int64) for name in ("stride", "slots")),
        *((name, c_void_p) for name in ("coefficients", "sum")),
        ("source_count", c_int64),
        *((name, c_void_p) for name in ("sources", "weights", "squares", "image")),
    )


def is_compiled_for(a: Sparse) -> bool:
    """Say whether the kernels take this CSR matrix."""
    fits = max(len(a.data), *a.shape) < 2**31 - 9
    return fits and kernels.library() is not None and a.dtype in (float, complex)


def csr_arrays(a: Sparse) -> list[Array]:
    """Return the starts, the columns and the values, as the kernels take them."""
    indices = (np.ascontiguousarray(k, np.int32) for k in (a.indptr, a.indices))
    return [*indices, np.ascontiguousarray(a.data)]


class PackedMatrix:
    """A rank's rows, whose first diagonal entry is in the column `first_column`."""

    def __init__(self, a: Sparse, first_column: int) -> None:
        (self._rows, self._columns), self.dtype = a.shape, a.dtype
        self._first, parts = first_column, a.dtype.itemsize // 8
        self._arrays, self._entries = csr_arrays(a), parts * len(a.data)
        self._fields = _Matrix(self._rows, parts, first_column, *kernels.pointers(self._arrays))
        room, chunks = int(_MOST_PADDING * self._entries / LANES), self._rows * parts // LANES
        spans, diagonal = np.empty(2 * chunks, np.int32), np.empty(chunks * LANES)
        # Only the pages that are written take memory.
        offsets = np.empty(room + _MOST_DIAGONALS, np.int32)
        packed = np.empty(LANES * (len(offsets) + 1))
        arrays = [spans, offsets, packed[_to_cache_line(packed) :], diagonal]
        kernels.call("pack", ctypes.byref(self._fields), room, *arrays)
        if not self.is_by_diagonals:
            arrays = [np.empty(self._rows, np.int32)]
            kernels.call("order_rows", ctypes.byref(self._fields), *arrays)
        self._arrays += arrays
        self._squares = np.zeros(2)

    def steps(self, recurrence: Recurrence, first: int, last: int) -> None:
        """Go from F_first to F_last. A process whose BLAS has several threads may use as many."""
        threads = self._entries // (
            _ENTRIES_A_THREAD if last > first + 1 else _ENTRIES_A_NEW_THREAD
        )
        threads = min(threads, blas.thread_count()) if threads > 1 else 1
        fields = ctypes.byref(self._fields), ctypes.byref(recurrence)
        kernels.function("steps")(*fields, first, last, threads)

    def ring(self, slots: int) -> Array:
        """Return so many padded vectors of zeros."""
        return aligned_rows(slots, self._columns, self._first, self.dtype)

    @cached_property
    def factor(self) -> Array:
        """The padded vector that `product` multiplies."""
        return np.asarray(self.ring(1)[0])

    def product(self) -> tuple[Array, float]:
        """Return the matrix times `factor`, and the real part of these rows' quadratic form."""
        image, fields = np.empty(self._rows, self.dtype), self._product_fields
        fields.image = kernels.address(image)
        self.steps(fields, 0, 1)
        return image, float(self._squares[1])

    @property
    def is_by_diagonals(self) -> bool:
        """Whether the matrix has been repacked, as one from a grid is."""
        return bool(self._fields.chunks)

    @cached_property
    def _product_fields(self) -> Recurrence:
        ring = kernels.address(self.factor)
        return Recurrence(scale=1, ring=ring, slots=1, squares=kernels.address(self._squares))


def aligned_rows(count: int, length: int, lead: int = 0, dtype: DTypeLike = float) -> Array:
    """Return rows of zeros with LANES more on either side; entry `lead` begins a cache line."""
    parts = np.dtype(dtype).itemsize // 8
    stride = -(-(length * parts + LANES) // LANES) * LANES
    room = np.zeros(count * stride + 3 * LANES)
    start = LANES + (_to_cache_line(room) - lead * parts) % LANES
    return room[start : start + count * stride].view(dtype).reshape(count, -1)[:, :length]


def _to_cache_line(doubles: Array) -> int:
    return -((kernels.address(doubles).value or 0) // doubles.itemsize) % LANES
