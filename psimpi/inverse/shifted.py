"""Solves with shift − M⁻¹A for a real shift that may be an eigenvalue."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from psimpi.action import routes as vectors
from psimpi.action.gmres import error_from_residual, product_tol, solve_by_gmres
from psimpi.action.request import INNER_ENOUGH, Request
from psimpi.action.resolvent import refined_solve
from psimpi.array_types import TINY, UNIT_ROUNDOFF, Array
from psimpi.distributed.halo import Halo
from psimpi.distributed.krylov import power_method
from psimpi.distributed.lu import LU
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import PoleError, SingularError
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import dense_seconds, fill_of
from psimpi.scalar.phi import Phi
from psimpi.spectrum.findings import spectrum_of
from psimpi.tasks import Task

_ACTIONS = 30  # of exp, that GMRES takes in place of a factorisation
_QUICK = 1.0  # seconds
_ROUNDINGS = 200  # of the entries, within which the matrix counts as singular

Solve = Callable[[Array, float], tuple[Array, float]]  # to a relative error; gives the one reached


@dataclass(frozen=True)
class Inverse:
    """A solver, and about the norm of the inverse."""

    solve: Solve
    norm: float


def can_factor(operator: Operator, T: float) -> bool:
    """Say whether a factorisation is to be had, and beats an iteration with exp(TA). Collective."""
    if operator.is_sparse and not operator.has_user_solver:
        seconds = operator.grid.max(fill_of(operator, operator.ranks).factor_seconds)
        exp = Request.product(Task("phi", 0), [T], 1e-10)
        return seconds <= _QUICK or seconds <= _ACTIONS * vectors.forecast_seconds(operator, exp)
    # Entries from products, and their LU factors, take the time of some ten dense products.
    return operator.has_user_solver or operator.is_dense or dense_seconds(operator, 10) <= _QUICK


def factored(operator: Operator, shift: float) -> Inverse:
    """Factor, or raise SingularError if the last digits of A could make it singular. Collective."""
    layout, has_solver = operator.layout, operator.is_sparse or operator.has_user_solver
    solve = _by_solver(operator, shift) if has_solver else _by_dense_factors(operator, shift)

    def rough(v: Array) -> Array:
        if has_solver:
            return operator.solver(shift).solve(operator.multiply_mass(v))
        return solve(v, 1)[0]

    size, x = power_method(rough, layout.random(1).astype(operator.dtype), layout.length, 3)
    if operator.is_sparse:
        moduli = Halo(operator.rows().like(abs(operator.rows().local))).multiply(np.abs(x))
        terms = layout.norms(moduli)[0] / layout.length(operator.multiply_mass(x / size))
    elif has_solver:
        terms = spectrum_of(operator).radius * size
    else:
        a = operator.dense()
        terms = float(np.linalg.norm(a.like(np.abs(a.local)).apply(np.abs(layout.whole(x)))))
    if not operator.grid.max(terms + abs(shift) * size) * _ROUNDINGS * UNIT_ROUNDOFF < 1:
        raise SingularError("the shift is an eigenvalue")
    return Inverse(solve, operator.grid.max(size))


def stationary(operator: Operator, T: float) -> Inverse:
    """Return the inverse of −M⁻¹A, or raise SingularError. Collective.

    Without factors, GMRES solves (I − exp(TA))·x = T·φ₁(TA)·b, where only slow modes are hard.
    """
    if can_factor(operator, T):
        return factored(operator, 0.0)
    layout = operator.layout

    def times(ell: int, v: Array, tol: float) -> Array:
        request = Request(((Phi(ell, t=T, weight=T**ell),),), tol, enough=INNER_ENOUGH)
        return np.ascontiguousarray(vectors.compute(operator, request.on([v])).value[0, :, 0])

    def image(v: Array, tol: float) -> Array:
        return np.asarray(v - times(0, v, tol))

    def solve(b: Array, tol: float) -> tuple[Array, float]:
        target = times(1, b, 1e-13)
        try:
            x, gain = solve_by_gmres(layout, image, target, tol)
        except PoleError:
            raise SingularError("0 is an eigenvalue") from None
        gains.append(gain)
        residual = layout.norms(target - image(x, product_tol(tol / 20 / gain)))
        error = error_from_residual(layout, x, residual, gain) / np.maximum(layout.norms(x), TINY)
        return x, layout.largest(error) + 1e-13 * gain

    gains: list[float] = []
    solve(layout.random(1).astype(operator.dtype), 1e-11)  # a looser one would blur a zero
    return Inverse(solve, T * gains[0])


def _by_solver(operator: Operator, shift: float) -> Solve:
    return lambda b, tol: refined_solve(operator, shift, b, tol / 1e6)


def _by_dense_factors(operator: Operator, shift: float) -> Solve:
    layout, a = operator.layout, (-operator.dense()).shifted(shift)
    factors = LU(1 * a)

    def divided(b: Array) -> Array:
        if b.dtype.kind == "c" and a.dtype.kind != "c":
            return divided(b.real) + 1j * divided(b.imag)
        x = DistMatrix.zeros((len(b), 1), a.dtype, a.grid, a.block)
        x.local[...] = b[x.rows, np.newaxis][:, x.cols]
        return factors.solve(x).to_numpy(None)[:, 0]

    def solve(part: Array, _: float) -> tuple[Array, float]:
        b = layout.whole(part)
        x = divided(b)
        correction = divided(b - a.apply(x))
        error = a.grid.max(np.abs(correction).max() / max(np.abs(x).max(), 1e-300))
        return (x + correction)[layout.mine], 3 * error + UNIT_ROUNDOFF

    return solve
