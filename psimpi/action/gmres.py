"""ψ_ℓ(tA)·b with products alone, on any spectrum that does not grow: GMRES on φ_ℓ.

With the linear start X₀ = (ℓ−1)!·(ℓ − tA) and its residual R = (ℓ−1)!·(φ_{ℓ−1} − ℓ·φ_ℓ),

    ψ_ℓ·b = X₀·b + d,      where      (I − R)·d = R·X₀·b.

I − R is well conditioned unless an eigenvalue is near a pole or near ℓ/t.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import svdvals

from psimpi.action.columns import Meter, Part
from psimpi.action.functions import Function
from psimpi.action.request import combination
from psimpi.action.resolvent import line_part
from psimpi.action.substeps import Propagator
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends.mpi import on_root
from psimpi.distributed.basis import Basis
from psimpi.distributed.rows import RowLayout
from psimpi.errors import PoleError, StalledError
from psimpi.operators.operator import Operator

MOST_ITERATIONS = 1000
_SINGULAR, _NEARLY_SINGULAR = 1e-14, 1e-11  # least singular values; the second for inexact products
_INNER_TOLERANCE = 1e3  # times ours, since a propagator itself leaves a wide margin


def psi_by_gmres(
    operator: Operator,
    f: Function,
    propagator: Propagator,
    b: Array,
    tol: float,
    meter: Meter,
    go_on: Callable[[int], None],
) -> Part:
    """Return f(A)·b for f = weight·ψ_ℓ(tz). `go_on` is told the iterations. Collective."""
    layout, outputs = operator.layout, (combination(f.t, f.ell),)

    def sources(v: Array) -> list[Array]:
        lower = math.factorial(f.ell - 1) / f.t ** (f.ell - 1) * v
        return [*[0 * v] * (f.ell - 1), lower, -f.ell / f.t * lower]

    go_on(0)
    line = line_part(operator, [f], b)
    start = line.values[0]
    scale = layout.norms(start)[0]
    rhs = propagator.run(outputs, sources(start), tol, meter).values[0]
    goal = max(tol / 20, 4 * operator.unit) * scale

    def image(v: Array, error: float) -> Array:
        inner = min(_INNER_TOLERANCE * error, 1e-2)
        return np.asarray(v - propagator.run(outputs, sources(v), inner, meter).values[0])

    d, inverse_norm = _iterate(layout, image, rhs, lambda _: goal, go_on, _SINGULAR)
    # The true residual, from other substeps than the iteration's, measures all errors at once.
    y = start + d
    left = propagator.run(outputs, sources(y), tol, meter, varied=True).values[0] - d
    error = 2 * inverse_norm * (layout.norms(left) + UNIT_ROUNDOFF * layout.norms(y))
    return Part(y[np.newaxis], error[np.newaxis], line.rounding * inverse_norm)


def solve_by_gmres(
    layout: RowLayout,
    image: Callable[[Array, float], Array],
    b: Array,
    tol: float,
    go_on: Callable[[int], None] = lambda _: None,
) -> tuple[Part, float]:
    """Solve with a matrix whose norm is about 1. Return x, and about ‖matrix⁻¹‖. Collective.

    `image(v, tol)` multiplies by it to that relative error.
    """

    def inexact(v: Array, error: float) -> Array:
        return image(v, 10.0 ** max(math.floor(math.log10(min(error, 1e-6))), -14))

    def goal(size: float) -> float:
        return max(tol / 20, 4 * UNIT_ROUNDOFF) * size

    x, inverse_norm = _iterate(layout, inexact, b, goal, go_on, _NEARLY_SINGULAR)
    residual = layout.norms(b - inexact(x, tol / 20 / inverse_norm))
    error = 2 * inverse_norm * (residual + UNIT_ROUNDOFF * layout.norms(x))
    return Part(x[np.newaxis], error[np.newaxis], np.zeros((1, 2))), inverse_norm


def _iterate(
    layout: RowLayout,
    image: Callable[[Array, float], Array],
    b: Array,
    goal: Callable[[float], float],
    go_on: Callable[[int], None],
    singular: float,
) -> tuple[Array, float]:
    """Return the solution, to the error `goal` of its norm, and about the inverse's norm."""
    beta = layout.norms(b)[0]
    if beta == 0:
        return b, 1.0
    basis = Basis(layout, b / beta, MOST_ITERATIONS)
    residual, inverse_norm, weights, allowed = beta, 1.0, np.zeros(0), goal(beta)
    while layout.largest(np.array(residual * inverse_norm > allowed)) and not basis.is_invariant:
        if basis.steps == MOST_ITERATIONS:
            raise StalledError("many eigenvalues lie near the poles of the function")
        go_on(basis.steps + 1)
        for _ in range(min(1 + basis.steps // 8, MOST_ITERATIONS - basis.steps)):
            # Later vectors have small weights, and so may be less exact (Bouras and Frayssé).
            basis.extend(image(basis.newest, allowed / (inverse_norm * residual)))
            if basis.is_invariant:
                break
        weights, residual, inverse_norm = on_root(
            layout.comm, lambda: _least_squares(basis.hessenberg, beta, singular)
        )
        allowed = goal(float(np.linalg.norm(weights)))
    return (basis.combine(weights) if basis.steps else 0 * b), inverse_norm


def _least_squares(hessenberg: Array, beta: float, singular: float) -> tuple[Array, float, float]:
    """Return the weights, the residual's norm, and an estimate of the inverse's norm."""
    least = float(svdvals(hessenberg)[-1]) if np.isfinite(hessenberg).all() else 0.0
    if not least > singular:
        raise PoleError("to working precision an eigenvalue is at a pole of ψ; scale A differently")
    q, r = np.linalg.qr(hessenberg, "complete")
    weights = np.linalg.solve(r[:-1], beta * q[0, :-1].conj())
    return weights, float(beta * abs(q[0, -1])), max(1 / least, 1.0)
