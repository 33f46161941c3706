"""A function as a Chebyshev series in M⁻¹A, or in its resolvent, as derivatives need it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from psimpi.action.recurrence import Ring, Sources
from psimpi.action.resolvent import inexact_solve, refined_solve, refinement_converges
from psimpi.action.series import series_of
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.distributed.krylov import Basis
from psimpi.errors import StalledError
from psimpi.expansion.region import Region
from psimpi.operators.operator import Operator
from psimpi.scalar.function import Function
from psimpi.spectrum.enclosure import enclose
from psimpi.spectrum.findings import spectrum_of
from psimpi.spectrum.shapes import Ellipse

_SHIFT = 20.0  # times 1/t; the series of exp is shortest about there
_RESOLVENT_DEGREE = 60.0  # a first guess
_MOST_RESOLVENT_DEGREE = 600
_INFINITELY_STIFF = 1e-100
_RADIUS_STEPS, _RADIUS_MARGIN = 14, 1e-2  # Arnoldi's process is about that near after so many


@dataclass(frozen=True)
class Resolvent:
    """S = (I − M⁻¹A/shift)⁻¹, whose derivative in the direction E is S·M⁻¹E·S/shift."""

    shift: float
    is_iterative: bool
    accuracy: float

    def times(self, operator: Operator, errors: list[float], v: Array) -> Array:
        """Return S·v, and note its relative error. Collective."""
        if v.dtype.kind == "c" != operator.dtype.kind:
            real, imaginary = (
                self.times(operator, errors, part.copy()) for part in (v.real, v.imag)
            )
            return real + 1j * imaginary
        if not operator.layout.largest(np.abs(v)):
            return v.copy()
        if self.is_iterative:
            solver = operator.iterative_solver(
                self.shift, is_hermitian=spectrum_of(operator).is_real
            )
            image, error = inexact_solve(
                operator, solver, self.shift, self.shift * v, self.accuracy
            )
        else:
            image, error = refined_solve(operator, self.shift, self.shift * v, self.accuracy)
        errors.append(error)
        return image

    def radius(self, operator: Operator) -> float:
        """Return a little more than S's largest eigenvalue. A bound on it may be far too large."""
        layout, rough = operator.layout, replace(self, accuracy=_RADIUS_MARGIN**2)
        start = layout.random(0).astype(operator.dtype)
        basis = Basis(layout, start / layout.length(start), _RADIUS_STEPS)
        while basis.steps < min(_RADIUS_STEPS, operator.n) and not basis.is_invariant:
            basis.extend(rough.times(operator, [], basis.newest))
        if not layout.largest(np.abs(square := basis.hessenberg[:-1])) < math.inf:
            raise StalledError("a solve has overflowed")
        return (1 + _RADIUS_MARGIN) * layout.largest(np.abs(np.linalg.eigvals(square)))


@dataclass(frozen=True)
class Series:
    """slope·z + Σ c_k·F_k + Σ residue/(z − pole), with a row in each array for each function.

    The polynomials F_k of the ellipse are in M⁻¹A, or in a `resolvent`. `left_out` is the error in
    a row's slope, in the variable of the polynomials, and `errors` gathers those of the solves.
    """

    ellipse: Ellipse
    table: Array
    slopes: Array
    left_out: Array
    poles: Array
    residues: Array
    resolvent: Resolvent | None = None
    errors: list[float] = field(default_factory=list)

    @classmethod
    def on_region(
        cls, operator: Operator, functions: Sequence[Function], region: Region
    ) -> "Series":
        """Return the series that an action would sum. Collective."""
        found = series_of(operator, functions, region)
        # The slope of F_k is up to 2k² on the ellipse, and the coefficients' errors add at random.
        noise = found.errors * found.coefficients.shape[1] ** 2.5 / 2
        parts = found.coefficients, found.asymptotes[:, 1], noise
        return cls(region.ellipse, *parts, found.poles, found.residues)

    @classmethod
    def in_resolvent(
        cls,
        operator: Operator,
        functions: Sequence[Function],
        t: complex,
        solves: tuple[bool, float],
        stretch: float,
    ) -> "Series":
        """Return one whose degree does not grow with the stiffness. Collective.

        It suits a spectrum near the real axis, whose stiff end decays at the time t. `solves` says
        whether those are iterative, and how exact they are to be.
        """
        if not t.real:
            raise StalledError("at an imaginary time nothing decays")
        t, shortest = math.copysign(abs(t), t.real), min(abs(f.t / t) for f in functions)
        right = enclose(operator, t, shortest, factors=not solves[0]).right
        shift = operator.grid.max(_SHIFT / math.sqrt(shortest) + max(right, 0))
        if not shift - right >= _SHIFT / 2:
            raise StalledError("the spectrum has no useful bound on its right")
        if not (solves[0] or refinement_converges(operator, shift / t)):
            raise StalledError("huge rates cancel in the factors of σM − A")
        resolvent = Resolvent(shift / t, *solves)
        largest = operator.remember(("resolvent", shift / t), partial(resolvent.radius, operator))
        half = (1 + stretch) * operator.grid.max(min(shift / (shift - right), largest)) / 2
        region = Region(Ellipse(half, half, 0), *[_RESOLVENT_DEGREE / shortest**0.25] * 2)
        turned = [f if (f.t * t).real > 0 else f.facing_right or f for f in functions]
        series = cls.on_region(operator, [_OfResolvent(f, shift / t) for f in turned], region)
        if series.degree > _MOST_RESOLVENT_DEGREE:
            raise StalledError("its series in the resolvent would be too long")
        slopes = np.array([f.linear_part[1] for f in turned])
        return replace(series, slopes=slopes, resolvent=resolvent)

    @property
    def degree(self) -> int:
        """The highest of the polynomials."""
        return int(self.table.shape[1] - 1)

    @property
    def scale(self) -> float:
        """The factor of each term E·F_k in the recurrence's derivative."""
        return 1 / self.ellipse.capacity / (self.resolvent.shift if self.resolvent else 1)

    @property
    def floor(self) -> float:
        """The relative error of a slope, from what the coefficients have left out."""
        steepest = 2 * np.abs(self.table) @ np.arange(self.degree + 1) ** 2 + np.abs(
            self.slopes / self.scale
        )
        return float((self.left_out / np.where(steepest, steepest, np.inf)).max())

    def truncated(self, share: float) -> "Series":
        """Return it without so small a share of each row's slope."""
        tails = np.cumsum(
            2 * np.abs(self.table[:, ::-1]) * np.arange(self.degree, -1, -1) ** 2, axis=1
        )
        tails = np.pad(tails[:, ::-1], ((0, 0), (0, 1)))
        length = max(int((tails > share * tails[:, :1]).sum(axis=1).max()), 2)
        return replace(
            self, table=self.table[:, :length], left_out=self.left_out + tails[:, length]
        )

    def ring(
        self,
        operator: Operator,
        slots: int,
        dtype: np.dtype[np.generic],
        sources: Sources | None = None,
        *,
        is_adjoint: bool = False,
    ) -> Ring:
        """Return room for the vectors of the recurrence, for this operator or for its adjoint."""
        centre = self.ellipse.centre.conjugate() if is_adjoint else self.ellipse.centre
        multiply: Callable[[Array], Array] | None = None
        if self.resolvent:
            multiply = partial(self.resolvent.times, operator, self.errors)
        shape = slots, self.degree + 1
        return Ring(operator, replace(self.ellipse, centre=centre), shape, dtype, sources, multiply)

    def unit(self, operator: Operator) -> float:
        """Return the relative error of a product so far."""
        if self.resolvent:
            return max(self.errors, default=UNIT_ROUNDOFF)
        return operator.unit * (operator.mass.condition if operator.mass else 1)


@dataclass(frozen=True)
class _OfResolvent(Function):
    """f's remainder, as a function of s = 1/(1 − z/shift)."""

    f: Function
    shift: float

    def values(self, x: Array) -> Array:
        return self.f.remainder_at(self.shift * (1 - 1 / np.maximum(x.real, _INFINITELY_STIFF)))

    @property
    def is_real(self) -> bool:
        return self.f.is_real
