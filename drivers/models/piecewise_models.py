"""Profiles in pieces, and the states that they leave, in closed form and with 60 digits.

A profile here is a sum of terms c·(t − start)^power·exp(rate·(t − start)), each on an interval.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mpmath
import numpy as np

from models.references import Array


@dataclass(frozen=True)
class Term:
    """The real part of height·(t − start)^power·exp(rate·(t − start)), from `start` to `stop`."""

    start: float
    stop: float
    height: complex = 1.0
    power: int = 0  # or 1
    rate: complex = 0.0

    def response(self, z: Any, t: Any) -> Any:
        """Return ∫ term(s)·exp((t − s)·z) ds from 0 to t."""
        first, last = mpmath.mpf(self.start), min(mpmath.mpf(self.stop), t)
        if first >= last:
            return 0
        total = 0
        for c, rate in ((self.height, self.rate), (self.height.conjugate(), self.rate.conjugate())):
            w = rate - z + mpmath.mpf(10) ** -18 * (rate == z)
            for s, sign in ((last, 1), (first, -1)):
                factor = (s - self.start) / w - 1 / w**2 if self.power else 1 / w
                total += sign * c / 2 * factor * mpmath.exp(rate * (s - self.start) + (t - s) * z)
        return total


@dataclass(frozen=True)
class Schedule:
    """The sum of some terms. Each holds at its start, or if `holds_at_stop` at its stop."""

    terms: Sequence[Term]
    holds_at_stop: bool = False

    def __call__(self, t: float) -> float:
        """Return g(t)."""
        total = 0.0
        for term in self.terms:
            if term.start < t < term.stop or t == (term.stop if self.holds_at_stop else term.start):
                s = t - term.start
                total += (term.height * s**term.power * cmath.exp(term.rate * s)).real
        return total

    def breaks(self, T: float) -> list[float]:
        """Return the ends of the terms that lie in [0, T]."""
        return [t for term in self.terms for t in (term.start, term.stop) if 0 <= t <= T]

    def response(self, rates: Array, t: float) -> Array:
        """Return u(t) for u′ = rate·u + g, from u(0) = 0."""
        with mpmath.workdps(60):
            return _rounded([self._response(z, t) for z in map(mpmath.mpmathify, rates)], rates)

    def periodic(self, rates: Array, T: float, t: float = 0.0) -> Array:
        """Return u(t) for u′ = rate·u + g, with u(T) = u(0)."""
        with mpmath.workdps(60):
            states = [
                self._response(z, t)
                - mpmath.exp(t * z) * self._response(z, T) / mpmath.expm1(T * z)
                for z in map(mpmath.mpmathify, rates)
            ]
            return _rounded(states, rates)

    def _response(self, z: Any, t: float) -> Any:
        return sum(term.response(z, mpmath.mpf(t)) for term in self.terms)


def _rounded(values: Sequence[Any], rates: Array) -> Array:
    array = np.array([complex(value) for value in values])
    return array if np.iscomplexobj(rates) else array.real


def square_wave(T: float, periods: int, low: float = 0.0, duty: float = 0.4) -> Schedule:
    """Return a wave that is `low` at the start of each period, and `low` + 1 at its end."""
    pulses = [Term(T * (k + 1 - duty) / periods, T * (k + 1) / periods) for k in range(periods)]
    return Schedule([Term(0, 2 * T, low), *pulses])


def random_schedule(random: np.random.Generator, T: float) -> Schedule:
    """Return steps, ramps, waves and pulses down to T/10000, on a background or on none."""
    terms = [Term(0, 2 * T, random.uniform(0.1, 2))] if random.random() < 0.5 else []
    for _ in range(random.choice([1, 2, 4, 12])):
        length = T * 10 ** random.uniform(-4, 0)
        start = random.choice([0, T - length, *random.uniform(0, T - length, 6)])
        height = random.uniform(0.2, 2) * (T / length) ** random.random()
        shapes: list[tuple[complex, int, complex]] = [
            (height, 0, 0),
            (height / length, 1, 0),
            (height, 0, complex(-random.uniform(0, 3), random.uniform(0, 3)) / length),
        ]
        terms.append(Term(float(start), float(start + length), *shapes[random.integers(3)]))
    return Schedule(terms, holds_at_stop=bool(random.integers(2)))
