"""Arnoldi's process on S = (I − A/σ)⁻¹, which maps a stiff spectrum into the unit disc."""

from dataclasses import dataclass

import numpy as np

from psimpi.action.backend import Backend, Solve
from psimpi.action.enclosure import Enclosure
from psimpi.action.functions import LARGEST_EXPONENT
from psimpi.array_types import UNIT_ROUNDOFF as UNIT
from psimpi.array_types import Array
from psimpi.errors import NumericalError

MOST_STEPS = 400
# ‖S‖ multiplies the rounding errors. Above this the shift is too near an eigenvalue.
_LARGEST_RESOLVENT = 300.0
_SHIFT_FACTORS = (1, 1.37, 2.3, 5.9, 23, 170)
# A solve may have this many roundings of backward error before its solver is blamed.
_ROUNDINGS = 1e4


@dataclass(frozen=True)
class Resolvent:
    """S for one matrix, factored once for all vectors."""

    backend: Backend
    enclosure: Enclosure
    shift: float
    solve: Solve


def first_shift(enclosure: Enclosure, ell: int) -> float:
    """Return the σ that should need the fewest steps.

    The negative axis takes about 5√σ steps. Ruling out an undamped eigenvalue at the distance ω
    takes about 16√(ω/σ). Where nothing is stiffer than the oscillation, σ = ω is best.
    """
    right = max(enclosure.right, 0)
    clears = right <= LARGEST_EXPONENT
    reach = max(enclosure.height, 0 if clears else right)
    balance = reach if clears and enclosure.norm <= 4 * reach else 3.4 * np.sqrt(reach)
    return float(max(8 + ell, balance) + (right if clears else 0))


def factor_resolvent(backend: Backend, enclosure: Enclosure, ell: int) -> Resolvent:
    """Factor σI − A for a shift σ that keeps clear of the eigenvalues. Collective."""
    for factor in _SHIFT_FACTORS:
        shift = factor * first_shift(enclosure, ell)
        solve = backend.factor(shift)
        if solve is None:
            continue
        resolvent = Resolvent(backend, enclosure, shift, solve)
        if shift > enclosure.right or _norm_estimate(resolvent) <= _LARGEST_RESOLVENT:
            return resolvent
    raise NumericalError(
        f"σI − A is nearly singular, or cannot be factored, for every shift σ up to {shift:.3g}; "
        "check the sign of A or scale it down, and with PETSc see -ksp_converged_reason"
    )


def _norm_estimate(resolvent: Resolvent) -> float:
    """‖S‖ by three steps of the power method. Collective."""
    rows = resolvent.backend.rows
    x = np.random.default_rng(rows.layout.comm.rank).standard_normal(rows.local.shape[0])
    for _ in range(3):
        x = resolvent.shift * resolvent.solve(
            (x / rows.layout.norms(x)[0]).astype(rows.local.dtype)
        )
    return float(rows.layout.norms(x)[0])


class Arnoldi:
    """S·V_m = V_{m+1}·H, with orthonormal columns that start at a unit vector. Collective."""

    def __init__(self, resolvent: Resolvent, start: Array, tol: float) -> None:
        self.resolvent, self._tol = resolvent, tol
        self.steps = 0
        self.invariant = False
        self.newest = start
        self._h = np.zeros((MOST_STEPS + 1, MOST_STEPS), start.dtype)
        self._residual = self._image = 0.0
        resolvent.backend.basis.clear()
        resolvent.backend.basis.append(start)

    @property
    def hessenberg(self) -> Array:
        """H, of m + 1 rows and m columns."""
        return self._h[: self.steps + 1, : self.steps]

    @property
    def backward_error(self) -> float:
        """The change in A that the residuals of the solves amount to, on its slow modes."""
        return self.resolvent.shift * self._residual / self._image

    def step(self) -> None:
        """Add a column, or find that the space is invariant. Collective."""
        backend, m = self.resolvent.backend, self.steps
        w, size = self._image_of(self.newest)
        self.steps += 1
        # Gram–Schmidt is repeated until it cancels no more. What still cancels on the third
        # pass is rounding noise within the space.
        for turn in range(3):
            dots = backend.basis.dots(w)
            w -= backend.basis.combine(dots)
            self._h[: m + 1, m] += dots
            before, size = size, backend.rows.layout.norms(w)[0]
            if turn and size > before / 2:
                break
        else:
            self.invariant = True
        if self.invariant or self.steps == backend.rows.layout.n:
            self.invariant = True
            return
        self._h[m + 1, m] = size
        self.newest = w / size
        backend.basis.append(self.newest)

    def _image_of(self, v: Array) -> tuple[Array, float]:
        """Return S·v and its norm, once the residual shows that the solver is sound. Collective."""
        backend, shift = self.resolvent.backend, self.resolvent.shift
        x = shift * self.resolvent.solve(v)
        size = backend.rows.layout.norms(x)[0]
        residual = backend.rows.layout.norms(v - x + backend.multiply(x) / shift)[0]
        rounding = UNIT * (1 + size * self.resolvent.enclosure.norm / shift)
        if not residual <= max(self._tol, _ROUNDINGS * rounding) < np.inf:
            cause = f"a solve with σI − A left the relative residual {residual:.1e}"
            if backend.solver.fall_back(cause):
                return self._image_of(v)
            raise NumericalError(
                f"{cause}, above the tolerance {self._tol:g}; with PETSc, lower -psimpi_ksp_rtol, "
                "or use a direct solver that exchanges rows, such as MUMPS"
            )
        self._residual, self._image = max(self._residual, residual), max(self._image, size)
        return x, size
