"""The function that an inverse problem applies: one transform over another."""

import math
from dataclasses import dataclass

import numpy as np

from psimpi.array_types import Array
from psimpi.scalar.function import Factor, Function, Limit, Recipe
from psimpi.scalar.phi import Phi, Psi
from psimpi.scalar.transforms import ONE, PHI_1, Transform
from psimpi.spectrum.shapes import Ellipse

_MOST_GROWTH_ORDER = 4
_LARGEST_TURN = 2.5  # of the phase between two samples; more, and a zero may have slipped through
_MOST_SAMPLES = 1 << 17


@dataclass(frozen=True)
class Ratio(Function):
    """numerator(x)/denominator(x), for t > 0."""

    numerator: Transform = ONE
    denominator: Transform = ONE

    def values(self, x: Array) -> Array:
        if self.denominator == ONE:
            return np.asarray(self.numerator.damped(x) * np.exp(np.where(x.real > 0, x, 0)))
        return np.asarray(self.numerator.damped(x) / self.denominator.damped(x))

    def poles(self, reach: float) -> Array | None:
        """The zeros of a profile's transform are not known."""
        if self.denominator == ONE:
            return super().poles(reach)
        return Psi(1).poles(reach) if self.denominator == PHI_1 else None

    def residues(self, poles: Array) -> Array:
        return np.asarray(Ratio(self.numerator).values(poles) * Psi(1).residues(poles))

    def clearance(self, ellipse: Ellipse, degree: float) -> float:
        """Where the poles are unknown, the argument principle counts them."""
        if self.poles(0) is not None:
            return super().clearance(ellipse, degree)
        for room in min(40 / degree, 1) / 1.6 ** np.arange(9):
            edge = ellipse.scaled(math.exp(room))
            count = 8 * abs(self.t) * edge.height + 16 / room + 256
            if count < _MOST_SAMPLES and self._has_no_zero(self.t * edge.points(int(count))):
                return math.exp(room)
        return 0.0

    @property
    def limit(self) -> Limit:
        p, q = self.numerator.limit(), self.denominator.limit()
        return Limit(p, q).reduced()

    @property
    def time_scale(self) -> float:
        return min(self.numerator.time_scale, self.denominator.time_scale)

    def growth_order(self, reach: float) -> int:
        """It is measured: a profile that ends near 0 acts like one that ends at 0."""
        if self.is_entire or self.numerator.is_damped or reach < 50:
            return 0
        near, far = np.abs(self.values(np.array([-reach / 8, -reach], complex)))
        order = math.log(far / near, 8) if 0 < near < far < math.inf else 0
        return min(math.ceil(order - 0.25), _MOST_GROWTH_ORDER)

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.numerator, None if self.denominator == ONE else self.denominator)

    def conjugate(self) -> "Ratio":
        parts = self.numerator.conjugate(), self.denominator.conjugate()
        return Ratio(*parts, t=self.t, weight=self.weight)

    def _has_no_zero(self, x: Array) -> bool:
        values = self.denominator.damped(x) * np.exp(1j * np.where(x.real > 0, x.imag, 0))
        turns = np.angle(np.roll(values, -1) / values)
        return bool(np.abs(turns).max() < _LARGEST_TURN and abs(turns.sum()) < math.pi)


def function_from(factor: Factor, t: complex) -> Function:
    """Return one part of a recipe as a function, in the form that most routes can take."""
    if isinstance(factor, int):
        return Phi(factor, t=t)
    factor = factor or ONE
    return Ratio(factor, t=t) if factor.kernel else Phi(0, t=factor.delay * t)


def reciprocal_of(factor: int | Transform, t: complex) -> Function:
    """Return 1 over a recipe's denominator, likewise."""
    if isinstance(factor, int):
        return Psi(factor, t=t)
    return Psi(1, t=t) if factor == PHI_1 else Ratio(ONE, factor, t=t)
