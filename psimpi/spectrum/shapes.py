"""The shapes that hold a spectrum: rectangles and ellipses in the complex plane."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from psimpi.array_types import Array


@dataclass(frozen=True)
class Box:
    """A rectangle in the complex plane."""

    left: float
    right: float
    bottom: float = 0.0
    top: float = 0.0

    @property
    def width(self) -> float:
        """Along the real axis."""
        return self.right - self.left

    @property
    def height(self) -> float:
        """Along the imaginary axis."""
        return self.top - self.bottom

    @property
    def centre(self) -> complex:
        """The midpoint."""
        return complex(self.left + self.right, self.bottom + self.top) / 2

    @property
    def radius(self) -> float:
        """The largest modulus of a real or an imaginary part."""
        return max(-self.left, self.right, -self.bottom, self.top)

    def growth(self, t: float) -> float:
        """Return the largest real part of t·z."""
        return max(t * self.left, t * self.right)

    def within(self, other: "Box | None") -> "Box":
        """Return the box with its sides moved into another."""
        if other is None:
            return self
        x = (min(max(side, other.left), other.right) for side in (self.left, self.right))
        y = (min(max(side, other.bottom), other.top) for side in (self.bottom, self.top))
        return Box(*x, *y)

    def joined(self, other: "Box") -> "Box":
        """Return the least box that holds both."""
        x = min(self.left, other.left), max(self.right, other.right)
        return Box(*x, min(self.bottom, other.bottom), max(self.top, other.top))

    @property
    def is_flat(self) -> bool:
        """Whether it is no higher than wide. The margin lets an estimate of a square pass."""
        return self.height <= 1.05 * self.width

    def widened(self, x: float, y: float) -> "Box":
        """Return the box with x more to the left and the right, and y more below and above."""
        return Box(self.left - x, self.right + x, self.bottom - y, self.top + y)


@dataclass(frozen=True)
class Ellipse:
    """The centre, and the semi-axes along the real and the imaginary axis.

    It is the image of |w| = 1 under z = centre + capacity·(w + δ/w). δ = 1 is a real interval,
    δ = 0 a circle and δ = −1 a vertical interval.
    """

    centre: complex
    width: float
    height: float

    @classmethod
    def inside(cls, box: Box) -> "Ellipse":
        """Return the ellipse that touches the sides of a box."""
        return cls(box.centre, box.width / 2, box.height / 2)

    @classmethod
    def around(cls, box: Box) -> "Ellipse":
        """Return the ellipse of least capacity through the corners of a box."""
        x, y = (box.width / 2) ** (2 / 3), (box.height / 2) ** (2 / 3)
        return cls(box.centre, x * math.sqrt(x + y), y * math.sqrt(x + y))

    @classmethod
    def through(cls, points: Array) -> "Ellipse":
        """Return an ellipse of small capacity that holds the points."""
        centre = complex(*((x.min() + x.max()) / 2 for x in (points.real, points.imag)))
        offsets = points - centre
        aspects = np.geomspace(2.0**-8, 2.0**8, 257)
        widths = np.hypot(offsets.real, offsets.imag / aspects[:, np.newaxis]).max(axis=1)
        best = np.argmin(widths * (1 + aspects))
        return cls(centre, float(widths[best]), float(widths[best] * aspects[best]))

    @property
    def reach(self) -> float:
        """The largest modulus of an imaginary part."""
        return abs(self.centre.imag) + self.height

    @property
    def capacity(self) -> float:
        """The mean of the semi-axes."""
        return (self.width + self.height) / 2

    @property
    def delta(self) -> float:
        """The δ of the map."""
        return (self.width - self.height) / (self.width + self.height)

    def scaled(self, factor: float) -> "Ellipse":
        """Return the ellipse with the same foci, and `factor` times the capacity."""
        mean, gap = self.capacity * factor, self.capacity * self.delta / factor
        return Ellipse(self.centre, mean + gap, mean - gap)

    def levels(self, z: Array) -> Array:
        """Return the factor for `scaled` that puts each point on the ellipse."""
        half = (z - self.centre) / (2 * self.capacity)
        root = np.sqrt(half * half - self.delta + 0j)
        return np.asarray(np.maximum(np.abs(half + root), np.abs(half - root)))

    def points(self, count: int) -> Array:
        """Return the images of the roots of unity, without cancellation at either end."""
        turns = scipy.fft.fftfreq(count)
        is_left = abs(turns) > 0.25
        angles = np.pi * np.where(is_left, np.sign(turns) / 2 - turns, turns)
        to_end = np.where(is_left, -self.width, self.width)
        drop, rise = 2 * to_end * np.sin(angles) ** 2, self.height * np.sin(2 * angles)
        return np.asarray(self.centre + to_end - drop + 1j * rise)

    def exp_degree(self, t: float) -> float:
        """Return about how many terms exp(tz) takes to twelve digits."""
        x, y = abs(t) * self.width, abs(t) * self.height
        return y + math.sqrt(56 * x) + 8 * math.pow(y, 1 / 3) + 8
