"""The C kernels for arrays that one process holds: the squaring chain, and f from eigenvectors."""

import ctypes
import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from psimpi.array_types import Array
from psimpi.backends import blas, kernels

LARGEST_NORM = 2.0**36  # as in _small.c, like the next four
LAST_RESORT = 1e-15  # an estimate that stands, whatever was wanted
BLAS_FROM = 64  # the order from which products run on BLAS, and on its threads
_PRECISIONS = ("auto", "double", "extended")
_NOTES = 45
_Found = ctypes.c_double * (1 + _NOTES)


class _Fields(ctypes.Structure):
    _fields_ = (
        ("blas", ctypes.c_void_p),
        ("numbers", ctypes.c_double * 5),
        ("counts", ctypes.c_int32 * 5),
        ("orders", ctypes.c_int32 * 33),
    )


class HermitianForm(NamedTuple):
    """t·a is t·turn·(H + i·offset·I) and a `rest` of this norm. H is Hermitian, and |turn| = 1."""

    turn: complex
    offset: float
    rest: float
    is_real: bool


class Survey(NamedTuple):
    """The forecast of the squaring chain for t·a, in products, and any Hermitian form."""

    products: float
    form: HermitianForm | None


class Notes(NamedTuple):
    """How the squaring chain went. `exp_norms` has ‖φ_0‖ at each level that was doubled."""

    error: float
    products: float
    is_extended: bool
    divides: bool
    norm: float
    exp_norms: list[float]


def is_compiled() -> bool:
    """Say whether the kernel is there, on a processor that can run it at speed."""
    return kernels.library() is not None and _has_fma()


@cache
def _has_fma() -> bool:
    return bool(kernels.call("has_fma"))


class Job(NamedTuple):
    """The ascending `orders` of φ, or of its inverse, at t times contiguous arrays of one kind.

    `tol` is an error that the chain may spend, and `wanted` the estimate that it must reach. It
    leaves a matrix alone whose forecast is above `most_products`, or above `most_if_hermitian`.
    """

    n: int
    dtype: np.dtype[Any]
    orders: Sequence[int]
    inverts: bool
    t: float
    precision: str
    tol: float
    wanted: float
    most_products: float = math.inf
    most_if_hermitian: float = math.inf


class Kernel:
    """Runs a job. Each estimate is infinite if its matrix needs another route."""

    def __init__(self, job: Job) -> None:
        self.job, self._chain = job, kernels.function("small")
        self._at_times = kernels.function("small_at_times")
        dgemm = ctypes.cast(blas.routine("dgemm"), ctypes.c_void_p)  # type: ignore[arg-type]
        numbers = job.t, job.tol, job.wanted, job.most_products, job.most_if_hermitian
        parts, precision = job.dtype.itemsize // 8, _PRECISIONS.index(job.precision)
        counts = job.n, parts, job.inverts, precision, len(job.orders)
        self._fields = bytes(_Fields(dgemm, numbers, counts, tuple(job.orders)))

    def chain(self, a: Array, values: Array) -> Any:
        """Fill `values` for one matrix. Return its estimate and the other `notes`, in an array."""
        found = _Found()
        self._chain(self._fields, kernels.address(a), kernels.address(values), found, 1, None)
        return found

    def chains(self, members: Array, values: Array) -> Array:
        """Fill values[:, k] for member k, and return the estimates."""
        found, stride = np.empty(len(members) + _NOTES), ctypes.c_int64(values.strides[0] // 8)
        arrays = kernels.pointers([members, values, found])
        self._chain(self._fields, *arrays, len(members), ctypes.byref(stride))
        return found[: len(members)]

    def at_times(self, a: Array, times: Sequence[float]) -> tuple[Array, Array, Notes] | None:
        """Return the functions of each time·a by order and time, their bounds, and the last notes.

        The bounds are by time and order; see bound_columns in _small.c. None is for any failure.
        """
        count, orders, n = len(times), len(self.job.orders), self.job.n
        values, bounds = np.empty((orders, count, n, n), a.dtype), np.empty((count, orders, n))
        found, listed = (ctypes.c_double * (count + _NOTES))(), (ctypes.c_double * count)(*times)
        address = kernels.address
        self._at_times(
            self._fields, address(a), listed, count, address(values), found, address(bounds)
        )
        return (
            (values, bounds, self.notes(found[count - 1 :]))
            if found[count - 1] < math.inf
            else None
        )

    @staticmethod
    def notes(found: Any) -> Notes:
        """Read what `chain` returned."""
        error, products, scaling, is_extended, divides, norm, *norms = found
        return Notes(error, products, bool(is_extended), bool(divides), norm, norms[: int(scaling)])

    def survey(self, a: Array) -> Survey:
        """Measure t·a."""
        found = _Found()
        kernels.function("small_survey")(self._fields, kernels.address(a), found)
        products, real, imaginary, offset, rest, is_real = found[:6]
        form = HermitianForm(complex(real, imaginary), offset, rest, bool(is_real))
        return Survey(products, form if rest < math.inf else None)

    def from_eigenvectors(
        self, a: Array, parts: tuple[Array, Array, Array], values: Array, *, corrects: bool
    ) -> Array | None:
        """Fill `values` from Vᴴ, the scalars and the lines; see _small.c.

        Return their norms, G's norm and the number of products, or None if memory is short.
        """
        norms = np.zeros(len(self.job.orders) + 2)
        arguments = self._fields, a, *parts, corrects, values, norms
        return norms if kernels.call("small_eigenvectors", *arguments) else None
