"""C += A·B on rectangles inside larger arrays, and the threads that BLAS runs it on.

NumPy cannot accumulate, and scipy.linalg.blas copies whatever is not contiguous. The function
pointers that SciPy publishes for Cython take leading dimensions, so we call those.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas
from threadpoolctl import ThreadpoolController

from psimpi.array_types import Array

_ROUTINES = {"f": "sgemm", "d": "dgemm", "F": "cgemm", "D": "zgemm"}


def libraries() -> list[dict[str, Any]]:
    """Return threadpoolctl's description of each BLAS that is loaded."""
    return list(ThreadpoolController().select(user_api="blas").info())


def thread_count() -> int:
    """Return the most threads that any of them runs."""
    return max((pool["num_threads"] for pool in _controller().info()), default=1)


@cache
def _controller() -> Any:
    """Finding the libraries takes a millisecond, and NumPy's and SciPy's are loaded by now."""
    return ThreadpoolController().select(user_api="blas")


@cache
def routine(name: str) -> Callable[..., None]:
    """Return SciPy's gemm of this name."""
    capsule = cython_blas.__pyx_capi__[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(get_pointer(capsule, get_name(capsule)))


def _leading(matrix: Array) -> int:
    rows, cols = matrix.shape
    if cols > 1 and matrix.strides[1] != matrix.itemsize:
        raise ValueError("BLAS needs contiguous rows")
    return int(matrix.strides[0] // matrix.itemsize if rows > 1 else cols)


def accumulate(c: Array, a: Array, b: Array) -> None:
    """Add a·b to c. All three have one type and contiguous rows."""
    (m, k), n = a.shape, b.shape[1]
    if not (a.dtype == b.dtype == c.dtype and b.shape[0] == k and c.shape == (m, n)):
        raise ValueError("BLAS needs matching types and shapes")
    if 0 in (m, n, k):
        return
    one = np.ones(1, c.dtype)
    # Row-major C = A·B is column-major Cᵀ = Bᵀ·Aᵀ.
    sizes = [ctypes.byref(ctypes.c_int(size)) for size in (n, m, k)]
    ldb, lda, ldc = (ctypes.byref(ctypes.c_int(_leading(x))) for x in (b, a, c))
    routine(_ROUTINES[c.dtype.char])(
        b"N", b"N", *sizes, one.ctypes.data, b.ctypes.data, ldb, a.ctypes.data, lda,
        one.ctypes.data, c.ctypes.data, ldc,
    )  # fmt: skip
