"""The shapes that hold a spectrum: rectangles and ellipses in the complex plane."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Array

_KEPT_POINTS = 1 << 13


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

    def growth(self, t: complex) -> float:
        """Return the largest real part of t·z."""
        along = max(t.real * self.left, t.real * self.right) if t.real else 0.0
        return along + max(-t.imag * self.bottom, -t.imag * self.top) if t.imag else along

    def times(self, t: complex) -> "Box":
        """Return the least box that holds t·z."""
        return Box(-self.growth(-t), self.growth(t), -self.growth(1j * t), self.growth(-1j * t))

    @property
    def reach(self) -> float:
        """The largest modulus of an imaginary part."""
        return max(self.top, -self.bottom)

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

    def growth(self, t: complex) -> float:
        """Return the largest real part of t·z."""
        return (t * self.centre).real + math.hypot(t.real * self.width, t.imag * self.height)

    def overshoot(self, box: Box, t: complex) -> float:
        """Return by how much that exceeds the growth on a box with the same centre."""
        on_box = abs(t.real) * box.width / 2 + abs(t.imag) * box.height / 2
        return math.hypot(t.real * self.width, t.imag * self.height) - on_box

    def reach(self, t: complex) -> float:
        """Return the largest modulus of the imaginary part of t·z."""
        return max(self.growth(1j * t), self.growth(-1j * t))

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
        mean, gap = self.capacity * factor, (self.width - self.height) / 2 / factor
        return Ellipse(self.centre, mean + gap, mean - gap)

    def levels(self, z: Array) -> Array:
        """Return the factor for `scaled` that puts each point on the ellipse."""
        half = (z - self.centre) / (2 * self.capacity)
        root = np.sqrt(half * half - self.delta + 0j)
        return np.asarray(np.maximum(np.abs(half + root), np.abs(half - root)))

    def points(self, count: int) -> Array:
        """Return the images of the roots of unity, without cancellation at either end."""
        ends, drops, rises = _unit_circle(count) if count > _KEPT_POINTS else _kept_circle(count)
        return np.asarray(
            self.centre + self.width * ends - self.width * drops + self.height * rises
        )

    def exp_degree(self, t: complex) -> float:
        """Return about how many terms exp(tz) takes to twelve digits, or e⁻²⁸.

        By Cauchy's bound, term k is below exp(G − k·r), where exp(tz) is exp(G) times larger on
        the ellipse with exp(r) times the capacity. The best r has a closed form unless t is
        oblique.
        """
        x, y = abs(t) * self.width, abs(t) * self.height
        if not (t.real and t.imag):
            x, y = (y, x) if t.imag else (x, y)
            return y + math.sqrt(56 * x) + 8 * math.pow(y, 1 / 3) + 8
        shape, steps = Ellipse(0, self.width, self.height), (0.5**k for k in range(-1, 20))
        return 8 + min(
            (28 + shape.scaled(math.exp(r)).growth(t) - shape.growth(t)) / r for r in steps
        )


def rays(times: Sequence[complex]) -> list[tuple[complex, list[int]]]:
    """Group times that are positive multiples of each other, to rounding, and 0 with the first.

    Return each group's longest time, and the places of its members from the longest on.
    """
    groups: list[tuple[complex, list[int]]] = []
    for i in sorted(range(len(times)), key=lambda i: -abs(times[i])):
        for longest, places in groups:
            ratio = times[i] / longest if times[i] else 0
            if abs(ratio.imag) <= 4 * UNIT_ROUNDOFF * ratio.real:
                places.append(i)
                break
        else:
            groups.append((times[i], [i]))
    return groups


def _unit_circle(count: int) -> tuple[Array, Array, Array]:
    """Return the roots of unity as the nearer of ±1, less a real drop, plus an imaginary rise."""
    turns = np.fft.fftfreq(count)
    is_left = abs(turns) > 0.25
    angles = np.pi * np.where(is_left, np.sign(turns) / 2 - turns, turns)
    ends = np.where(is_left, -1.0, 1.0)
    return ends, 2 * ends * np.sin(angles) ** 2, 1j * np.sin(2 * angles)


_kept_circle = cache(_unit_circle)
