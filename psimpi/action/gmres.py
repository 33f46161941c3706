"""GMRES with inexact products, each only as accurate as its step needs."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import svdvals

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends.mpi import on_root
from psimpi.distributed.krylov import Basis
from psimpi.distributed.rows import RowLayout
from psimpi.errors import PoleError, StalledError

MOST_ITERATIONS = 1000
_SINGULAR = 1e-11  # the least singular value that inexact products can tell from 0
_LOOSEST, _TIGHTEST = 1e-6, 1e-14  # tolerances of a product

Image = Callable[[Array, float], Array]  # multiplies by the matrix, to a relative error


def solve_by_gmres(
    layout: RowLayout,
    image: Image,
    b: Array,
    tol: float,
    go_on: Callable[[int], None] = lambda _: None,
) -> tuple[Array, float]:
    """Solve with a matrix whose norm is about 1. Return x, and about ‖matrix⁻¹‖. Collective.

    `go_on` is told the iterations before they are taken.
    """
    beta, share = layout.norms(b)[0], max(tol / 20, 4 * UNIT_ROUNDOFF)
    if beta == 0:
        return b, 1.0
    basis = Basis(layout, b / beta, MOST_ITERATIONS)
    residual, inverse_norm, weights, allowed = beta, 1.0, np.zeros(0), share * beta
    while layout.largest(np.array(residual * inverse_norm > allowed)) and not basis.is_invariant:
        if basis.steps == MOST_ITERATIONS:
            raise StalledError("many eigenvalues lie near the poles of the function")
        go_on(basis.steps + 1)
        for _ in range(min(1 + basis.steps // 8, MOST_ITERATIONS - basis.steps)):
            # Later vectors have small weights, and so may be less exact (Bouras and Frayssé).
            basis.extend(image(basis.newest, product_tol(allowed / (inverse_norm * residual))))
            if basis.is_invariant:
                break
        weights, residual, inverse_norm = on_root(
            layout.comm, lambda: _least_squares(basis.hessenberg, beta)
        )
        allowed = share * float(np.linalg.norm(weights))
    return (basis.combine(weights) if basis.steps else 0 * b), inverse_norm


def product_tol(error: float) -> float:
    """Return a round tolerance for a product, so that few plans are made."""
    return float(10.0 ** math.floor(math.log10(min(max(error, _TIGHTEST), _LOOSEST))))


def error_from_residual(layout: RowLayout, x: Array, residual: Array, inverse_norm: float) -> Array:
    """Return a solution's error in both norms, from those of its true residual.

    The factor 2 allows for `inverse_norm`, which GMRES finds from below.
    """
    return np.asarray(2 * inverse_norm * (residual + UNIT_ROUNDOFF * layout.norms(x)))


def _least_squares(hessenberg: Array, beta: float) -> tuple[Array, float, float]:
    """Return the weights, the residual's norm, and an estimate of the inverse's norm."""
    least = float(svdvals(hessenberg)[-1]) if np.isfinite(hessenberg).all() else 0.0
    if not least > _SINGULAR:
        raise PoleError("to working precision an eigenvalue is at a pole of ψ; scale A differently")
    q, r = np.linalg.qr(hessenberg, "complete")
    weights = np.linalg.solve(r[:-1], beta * q[0, :-1].conj())
    return weights, float(beta * abs(q[0, -1])), max(1 / least, 1.0)
