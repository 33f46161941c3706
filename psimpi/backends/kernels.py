"""Our C kernels. They are optional, and loaded by ctypes, which releases the GIL while they run."""

import ctypes
from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from psimpi.array_types import Array


@cache
def library() -> ctypes.CDLL | None:
    """Return the quickest kernels that this processor runs, or None if none were compiled."""
    plain = _loaded("_kernels")
    return (_loaded("_avx2") or plain) if plain and plain.psimpi_runs_avx2() else plain


def _loaded(name: str) -> ctypes.CDLL | None:
    spec = find_spec(f"psimpi.backends.{name}")
    return ctypes.CDLL(spec.origin) if spec and spec.origin else None


def function(name: str) -> Any:
    """Return the kernel psimpi_`name`."""
    return getattr(library(), f"psimpi_{name}")


def call(name: str, *arguments: Any) -> Any:
    """Call the kernel psimpi_`name`. Contiguous arrays go as pointers, integers as int32."""
    return function(name)(*pointers(arguments))


def pointers(arguments: Iterable[Any]) -> list[Any]:
    """Convert arguments once for many calls. The arrays must outlive the result."""
    return [address(x) if isinstance(x, np.ndarray) else x for x in arguments]


def address(array: Array) -> ctypes.c_void_p:
    """Return a pointer to an array. The quickest way needs leave to write, and C's order."""
    try:
        return ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(array)))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return ctypes.c_void_p(array.ctypes.data)
