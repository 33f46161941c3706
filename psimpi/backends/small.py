"""The C kernel that runs the whole chain of a small array in double-double arithmetic."""

from collections.abc import Sequence
from ctypes import c_double
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np

from psimpi.array_types import Array
from psimpi.backends import blas, kernels

REACH = 2.0  # the norm up to which the kernel's series is long enough
_ROWS_A_THREAD = 64  # a product with fewer is done before a thread has started


class Kind(IntEnum):
    """What the kernel delivers, numbered as in _small.c."""

    PHI = 0
    PSI = 1
    PHI_BY_DIVISION = 2  # from a chain of exp alone, by φ_{j+1} = A⁻¹·(φ_j − I/j!)


class Member(NamedTuple):
    """One function, its norm, its distance from the result in double, and the norm of its φ."""

    value: Array
    norm: float
    gap: float
    phi_norm: float


class Chain(NamedTuple):
    """A run of the kernel. `exp_norms` has ‖φ_0‖ at each level that was doubled."""

    members: list[Member]
    exp_norms: list[float]
    products: int


def is_compiled() -> bool:
    """Say whether the kernel is there, on a processor that can run it at speed."""
    return kernels.library() is not None and _has_fma()


@cache
def _has_fma() -> bool:
    return bool(kernels.call("has_fma"))


def real_order(n: int, dtype: np.dtype[np.generic]) -> int:
    """Return the order of the real matrix that the kernel works on."""
    return 2 * n if dtype.kind == "c" else n


def real_form(a: Array) -> Array:
    """Return a real matrix as it is, and X + iY as [[X, −Y], [Y, X]]."""
    if a.dtype.kind != "c":
        return np.ascontiguousarray(a)
    n = len(a)
    form = np.empty((2 * n, 2 * n))
    form[:n, :n] = form[n:, n:] = a.real
    form[n:, :n], form[:n, n:] = a.imag, -a.imag
    return form


def inverse_norm(a: Array) -> float:
    """Return ‖a⁻¹‖∞ of the real form, or NaN. LAPACK's threads would slow the kernel's."""
    form, norm = real_form(a), np.full(1, np.nan)
    kernels.call("small_inverse_norm", len(form), form, norm)
    return float(norm[0])


def chain(a: Array, t: float, scaling: int, orders: Sequence[int], kind: Kind) -> Chain | None:
    """Return φ_j(t·a) or its inverse for the ascending `orders`, or None if memory is short.

    The norm of t·a/2^scaling must be within REACH, and the kernel may take fewer doublings.
    """
    form, n, count = real_form(a), len(a), len(orders)
    values = np.zeros((count, *form.shape))
    norms, wanted = np.empty(3 * count + 1 + scaling), np.array(orders, np.int32)
    threads = len(form) // _ROWS_A_THREAD
    threads = min(threads, blas.thread_count()) if threads > 1 else 1
    options = count, wanted, int(kind), threads
    products = kernels.call(
        "small_chain", len(form), form, c_double(t), scaling, *options, values, norms
    )
    if products < 0:
        return None
    if len(form) > n:
        halves, values = values, np.empty((count, n, n), complex)
        values.real, values.imag = halves[:, :n, :n], halves[:, n:, :n]
    sizes = norms.tolist()
    members = [Member(values[k].copy(), *sizes[3 * k : 3 * k + 3]) for k in range(count)]
    return Chain(members, sizes[3 * count + 1 :][: int(sizes[3 * count])], products)
