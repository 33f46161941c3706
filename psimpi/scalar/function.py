"""The protocol for scalar functions: all that a route may ask of the function that it applies."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psimpi.array_types import Array
from psimpi.scalar.transforms import Transform
from psimpi.spectrum.shapes import Ellipse

# An entire function that we can compute of a matrix: φ_ℓ by its order, or a transform. None is 1.
Factor = int | Transform | None


class Recipe(NamedTuple):
    """A function as the quotient of two that we can compute of any matrix."""

    numerator: Factor = None
    denominator: Factor = None

    @property
    def has_transforms(self) -> bool:
        """Whether either part is a transform."""
        return isinstance(self.numerator, Transform) or isinstance(self.denominator, Transform)


class Limit(NamedTuple):
    """Polynomials P and Q, lowest first: where exp(x) has decayed, a remainder is P(1/x)/Q(1/x)."""

    numerator: Array
    denominator: Array

    def reduced(self) -> "Limit":
        """Return the quotient without the powers of 1/x that are common to both."""
        p, q = self
        if not p.any():
            return Limit(np.zeros(1), np.ones(1))
        common = min(np.flatnonzero(p)[0], np.flatnonzero(q).min(initial=len(p)))
        return Limit(p[common:], np.append(q, np.zeros(common))[common:])


@dataclass(frozen=True, kw_only=True)
class Function(ABC):
    """z ↦ weight·f(t·z), for an f that is analytic but for simple poles.

    A subclass describes f in the variable x = t·z. It must give `values`, and `poles` and
    `residues` if f has any. The rest is optional, and opens quicker routes. For a real matrix, f
    must be real on the real axis.
    """

    t: complex = 1.0
    weight: complex = 1.0

    @abstractmethod
    def values(self, x: Array) -> Array:
        """Return f at complex points."""

    def poles(self, reach: float) -> Array | None:
        """Return the poles up to a little beyond |Im x| = reach, and always the nearest ones.

        None says that there are poles, but at unknown places. Override `clearance` then.
        """
        return np.zeros(0, complex)

    def residues(self, poles: Array) -> Array:
        """Return the residue at each of these poles."""
        raise NotImplementedError

    @property
    def asymptote(self) -> tuple[float, float]:
        """The a and b of f's linear asymptote a + b·x at −∞. It is applied exactly."""
        return 0.0, 0.0

    def remainder(self, x: Array) -> Array:
        """Return f less its asymptote. Override this where the difference would cancel."""
        a, b = self.asymptote
        return self.values(x) - (a + b * x) if a or b else self.values(x)

    @property
    def limit(self) -> Limit | None:
        """The remainder far to the left, if it is rational there. Stiff matrices need that."""
        return None

    @property
    def time_scale(self) -> float:
        """The least s for which exp(s·x) is part of f. The limit holds once that has decayed."""
        return 1.0

    def growth_order(self, reach: float) -> int:
        """Return the power of x that the remainder grows like, on the way to x = −reach."""
        return 0

    @property
    def facing_right(self) -> "Function | None":
        """The same function with its asymptote and its limit at +∞, if it has them there."""
        return None

    @property
    def recipe(self) -> Recipe | None:
        """How f is computed of a matrix. Without a recipe, that takes the eigenvectors."""
        return None

    def conjugate(self) -> "Function":
        """Return z ↦ conj f(conj z). Override this unless f is real on the real axis."""
        return replace(self, t=self.t.conjugate(), weight=self.weight.conjugate())

    # The rest follows from the above. It includes the weight, and is in the variable z.

    @property
    def is_real(self) -> bool:
        """Whether t and the weight are, so that a real matrix has a real function."""
        return not (self.t.imag or self.weight.imag)

    def at(self, z: Array) -> Array:
        """Return the values."""
        return np.asarray(self.weight * self.values(self.t * np.asarray(z, complex)))

    def remainder_at(self, z: Array) -> Array:
        """Return the values less the asymptote."""
        return np.asarray(self.weight * self.remainder(self.t * np.asarray(z, complex)))

    @property
    def linear_part(self) -> tuple[complex, complex]:
        """The asymptote's value at z = 0, and its slope."""
        a, b = self.asymptote
        return self.weight * a, self.weight * b * self.t

    def poles_near(self, ellipse: Ellipse, margin: float = 0.0) -> Array | None:
        """Return the poles in an ellipse and up to `margin`/|t| beyond it, if they are known."""
        poles = self.poles(ellipse.reach(self.t) + margin) if self.t else np.zeros(0, complex)
        return None if poles is None else poles / self.t

    def residues_at(self, poles: Array) -> Array:
        """Return the residues."""
        return np.asarray(self.weight / self.t * self.residues(self.t * poles))

    def clearance(self, ellipse: Ellipse, degree: float) -> float:
        """Return a factor by which the ellipse can grow before it meets a pole, or 0 if unknown.

        A factor that would leave a series shorter than `degree` need not be looked for.
        """
        poles = self.poles_near(ellipse)
        return 0.0 if poles is None else float(ellipse.levels(poles).min(initial=np.inf))

    @property
    def is_entire(self) -> bool:
        """Whether f has no poles."""
        poles = self.poles(0)
        return poles is not None and not len(poles)

    @property
    def is_damped(self) -> bool:
        """Whether the remainder falls like exp on the left."""
        return (limit := self.limit) is not None and not limit.numerator.any()

    @property
    def phi_order(self) -> int | None:
        """ℓ if the recipe is φ_ℓ alone. That solves a differential equation, step by step."""
        numerator, denominator = self.recipe or Recipe()
        return numerator if denominator is None and isinstance(numerator, int) else None
