"""The function that a problem applies: one transform over another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from psimpi.action.ellipse import Ellipse
from psimpi.action.functions import Function
from psimpi.action.transform_matrices import Square, transform_times
from psimpi.action.transforms import ONE, PHI_1, Transform
from psimpi.array_types import Array
from psimpi.errors import StalledError

_MOST_GROWTH_ORDER = 4
_LARGEST_TURN = 2.5  # of the phase between two samples; more, and a zero may have slipped through
_MOST_SAMPLES = 1 << 17


@dataclass(frozen=True)
class Ratio(Function):
    """weight·top(x)/bottom(x)/(1 − x/shift)^damping at x = t·z, for t > 0."""

    kind: str = "ratio"
    ell: int = 1
    top: Transform = ONE
    bottom: Transform = ONE
    damping: int = 0
    shift: float = 1.0

    @property
    def is_entire(self) -> bool:
        """Whether there is no divisor."""
        return self.bottom == ONE

    @property
    def is_damped(self) -> bool:
        """Whether it falls like exp on the left."""
        return self.top.is_damped

    @property
    def finest(self) -> float:
        """The shortest time that it resolves, as a share of t."""
        return min(self.top.finest, self.bottom.finest)

    def at(self, z: Array, *, remainder: bool = False) -> Array:  # noqa: ARG002 (it has no line)
        """Return the values at complex points."""
        x = self.t * np.asarray(z, complex)
        if self.is_entire:
            values = self.top.damped(x) * np.exp(np.where(x.real > 0, x, 0))
        else:
            values = self.top.damped(x) / self.bottom.damped(x)
        return np.asarray(self.weight * values / (1 - x / self.shift) ** self.damping)

    def asymptote(self) -> tuple[Array, Array]:
        """Return polynomials P and Q, lowest first: without exp, the function is P/Q at 1/x."""
        top = np.append(np.zeros(self.damping), self.weight * self.top.asymptote())
        if not top.any():
            return np.zeros(1), np.ones(1)
        factor = polynomial.polypow([-1 / self.shift, 1], self.damping)
        bottom = polynomial.polymul(self.bottom.asymptote(), factor)
        common = min(np.flatnonzero(top)[0], np.flatnonzero(bottom).min(initial=len(top)))
        return top[common:], np.append(bottom, np.zeros(common))[common:]

    def growth_order(self, reach: float) -> int:
        """Return the power of z that the function grows like, on the way to z = −reach."""
        if self.is_entire or self.is_damped or reach * self.t < 50:
            return 0
        near, far = np.abs(self.at(np.array([-reach / 8, -reach])))
        order = math.log(far / near, 8) if 0 < near < far < math.inf else 0
        return min(math.ceil(order - 0.25), _MOST_GROWTH_ORDER)

    def damped_by(self, order: int, shift: float) -> "Ratio":
        """Return the function over (1 − z/shift)^order."""
        return replace(self, damping=order, shift=shift * self.t)

    def pole_level(self, ellipse: Ellipse, degree: float) -> float:
        """Return a factor by which the ellipse can grow before it meets a pole, or 0.

        A profile's zeros are not known, so the argument principle counts them. A factor that
        would leave a series shorter than `degree` is not looked for.
        """
        if self.bottom == PHI_1:
            reach = abs(ellipse.centre.imag) + ellipse.height
            return float(ellipse.levels(Function("psi", 1, self.t).poles(reach)[0]).min())
        for room in min(40 / degree, 1) / 1.6 ** np.arange(9):
            edge = ellipse.scaled(math.exp(room))
            count = 8 * self.t * edge.height + 16 / room + 256
            if count < _MOST_SAMPLES and self._has_no_zero(self.t * edge.points(int(count))):
                return math.exp(room)
        return 0.0

    def _has_no_zero(self, x: Array) -> bool:
        values = self.bottom.damped(x) * np.exp(1j * np.where(x.real > 0, x.imag, 0))
        turns = np.angle(np.roll(values, -1) / values)
        return bool(np.abs(turns).max() < _LARGEST_TURN and abs(turns.sum()) < math.pi)


def ratios_times(functions: Sequence[Ratio], a: Array, v: Array) -> Array:
    """Return f(a)·v in a row for each f, for a small array. They differ in top and weight alone."""
    first = functions[0]
    square, column = Square.of_array(first.t * a), v[:, np.newaxis]
    try:
        for _ in range(first.damping):
            column = np.linalg.solve(square.eye - square.a / first.shift, column)
        if not first.is_entire:
            divisor = transform_times(first.bottom, square, square.eye, a.size)
            column = np.linalg.solve(divisor, column)
    except np.linalg.LinAlgError:
        raise StalledError("the Krylov space has a Ritz value at a pole") from None
    rows = (f.weight * transform_times(f.top, square, column, len(v)) for f in functions)
    return np.array([row[:, 0] for row in rows])
