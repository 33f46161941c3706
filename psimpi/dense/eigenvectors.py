"""f(A) of an array c·H + s·I with a Hermitian H, from LAPACK's eigenvectors and one correction.

LAPACK's eigenvalues are off by a few units of ‖A‖, which would cost a stiff matrix as many digits.
The correction removes that to first order; backends/small_arrays/eigenvectors.h has its formula.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends.small import HermitianForm, Job, Kernel
from psimpi.costs import RATES
from psimpi.dense.precision import FEW_ROUNDINGS, WARN_ABOVE
from psimpi.planning.forecasts import array_product_seconds
from psimpi.scalar.function import Function
from psimpi.scalar.phi import Phi, Psi

# Accuracy.
_STEP = 2.0**-14  # of the central differences; it is more than a unit of any eigenvalue here
_RESOLVED = 1e-3  # a larger second difference, relative to f, shows a pole within 50 steps
_VANISHED = 1e-280  # as in estimate.h
# Speed.
_BLOCK = 64  # columns of LAPACK's workspace, without which it applies its reflectors one by one
_LAST_DIGIT_WORTH = 1.5  # a chain that rounds correctly may take so many times as long
_PLAIN_PRODUCTS, _CORRECTED_PRODUCTS = 2.5, 8.0  # LAPACK's share included


class Found(NamedTuple):
    """The relative error of each order, the products, and whether the correction was made."""

    errors: list[float]
    products: float
    is_corrected: bool


class _Scalars(NamedTuple):
    """f at the eigenvalues is a `line` a + b·z and these `values`. The others are largest moduli.

    `least_norm` is the largest |f| itself, which no norm of f(A) is below.
    """

    line: tuple[float, float]
    values: Array
    slopes: Array
    size: float
    slope: float
    bend: float
    least_norm: float


def seconds_for(job: Job) -> float:
    """Forecast the route, or return infinity if the job asks for another precision.

    The correction is seldom needed with a tolerance, or for ψ, whose asymptote is exact.
    """
    if job.precision != "auto" or 0 < job.tol < FEW_ROUNDINGS:
        return math.inf
    n, itemsize = job.n, job.dtype.itemsize
    products = _PLAIN_PRODUCTS if job.tol or job.inverts else _CORRECTED_PRODUCTS
    in_lapack = RATES.eigen_entry * n * n * itemsize / 8
    seconds = RATES.dense_call / 3 + in_lapack + products * array_product_seconds(n, itemsize)
    return seconds * (_LAST_DIGIT_WORTH if job.wanted < FEW_ROUNDINGS else 1)


def fill(kernel: Kernel, a: Array, form: HermitianForm, values: Array) -> Found | None:
    """Write the job's functions of a to `values`. Return None unless the errors are as wanted."""
    job = kernel.job
    if (pairs := _eigenpairs(a, form)) is None:
        return None
    z = job.t * form.turn * (pairs[0] + 1j * form.offset)
    radius = float(np.abs(z).max())
    with np.errstate(all="ignore"):
        tables = [_scalars(Psi(ell) if job.inverts else Phi(ell), z) for ell in job.orders]
    if not all(f.bend * _STEP**2 <= _RESOLVED * f.least_norm < math.inf for f in tables):
        return None
    plain = [_plain_error(f, radius, form.rest) for f in tables]
    enough = max(job.tol, min(FEW_ROUNDINGS, job.wanted))
    corrects = any(error > enough * f.least_norm for error, f in zip(plain, tables, strict=True))
    scalars = np.array([z, *(row for f in tables for row in (f.values, f.slopes))])
    parts = pairs[1], scalars, np.array([f.line for f in tables])
    if (found := kernel.from_eigenvectors(a, parts, values, corrects=corrects)) is None:
        return None
    *norms, residual, products = found.tolist()
    errors = [_corrected_error(f, residual) for f in tables] if corrects else plain
    if not all(_VANISHED < norm < math.inf for norm in norms):
        return None
    errors = [2 * UNIT_ROUNDOFF + error / norm for error, norm in zip(errors, norms, strict=True)]
    is_near_pole = job.inverts and any(
        UNIT_ROUNDOFF * norm > WARN_ABOVE * math.factorial(ell - 1) * (ell + radius)
        for ell, norm in zip(job.orders, norms, strict=True)
    )
    is_good = not is_near_pole and max(errors) <= max(job.wanted, FEW_ROUNDINGS)
    return Found(errors, products, corrects) if is_good else None


def _eigenpairs(a: Array, form: HermitianForm) -> tuple[Array, Array] | None:
    """Return H's eigenvalues, and Vᴴ in the type of a. LAPACK sees Hᵀ, which has conj(V)."""
    h, n = a * form.turn.conjugate() if a.dtype.kind == "c" else a.copy(), len(a)
    if form.is_real:
        w, u, failed = lapack.dsyevd(np.ascontiguousarray(h.real).T, overwrite_a=True)
    else:
        w, u, failed = lapack.zheevd(h.T, lwork=(n + _BLOCK) * (n + _BLOCK + 2), overwrite_a=True)
    return None if failed else (w, np.ascontiguousarray(u.T, a.dtype))


def _scalars(f: Function, z: Array) -> _Scalars:
    """Split off the linear asymptote if that leaves less, since it is applied without error."""
    n, (a, b) = len(z), f.asymptote
    points = np.concatenate([z, z - _STEP, z + _STEP])
    found, line = f.remainder_at(points), (a, b)
    size = least_norm = float(np.abs(found[:n]).max())
    if b:
        least_norm = float(np.abs(found[:n] + a + b * z).max())
        if not size < least_norm:
            found, line = f.at(points), (0.0, 0.0)
            size = least_norm = float(np.abs(found[:n]).max())
    values, below, above = found.reshape(3, n)
    slopes = (above - below) / (points[2 * n :] - points[n : 2 * n])
    bend = float(np.abs(above + below - 2 * values).max()) / _STEP**2
    return _Scalars(line, values, slopes, size, float(np.abs(slopes).max()), bend, least_norm)


def _plain_error(f: _Scalars, radius: float, rest: float) -> float:
    """LAPACK's pairs belong to A plus a few units of ‖A‖, and V is orthonormal to √n units.

    That is in the 2-norm. An error with no pattern is √n/2 times as large in the ∞-norm.
    """
    root = math.sqrt(len(f.values))
    moved = (4 * UNIT_ROUNDOFF * radius + rest) * f.slope
    return (moved + 2 * UNIT_ROUNDOFF * root * f.size) * root / 2


def _corrected_error(f: _Scalars, residual: float) -> float:
    """Left are the rounding of the last product and of the scalars, and two terms of second order.

    Those are in the residual, and in the step by which the slopes were found.
    """
    n, relative = len(f.values), np.abs(f.values) / max(f.size, _VANISHED)
    in_product = 0.4 * math.sqrt(n * float(relative @ relative)) * f.size
    in_slopes = f.bend * _STEP**2 * (f.bend / max(f.slope, f.size, _VANISHED))
    rounding = UNIT_ROUNDOFF * (in_product + 4 * f.size + f.slope)
    return rounding + (f.bend * residual + in_slopes) * residual
