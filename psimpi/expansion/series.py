"""The expansion of any function on a region: linear asymptote, Chebyshev series and poles.

An ellipse is the image of |w| = 1 under z = centre + capacity·(w + δ/w). Its scaled Chebyshev
polynomials, or Faber polynomials, are F_0 = 1 and F_k(z) = wᵏ + (δ/w)ᵏ. They are at most 2 on it,
and ‖F_k(A)‖₂ ≤ 2 if it holds the numerical range of A (Beckermann, 2005).

The coefficients come from one FFT, which is Cauchy's integral over the ellipse. So the series is
that of the function without the poles inside, and each of those adds residue/(z − pole).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dnrm2

from psimpi.array_types import TINY, UNIT_ROUNDOFF, Array
from psimpi.errors import StalledError
from psimpi.expansion.region import Region
from psimpi.scalar.function import Function
from psimpi.spectrum.shapes import Ellipse

_MOST_DOUBLINGS = 5  # of the samples, where the guess of the degree was too low
_MOST_NOISE = 30.0  # times the model's; larger coefficients are still falling
_SUBNORMAL = 1e-315  # a value this small has few digits
_NOISE = 2 * UNIT_ROUNDOFF  # of a coefficient, relative to the function's mean size


@dataclass(frozen=True)
class Expansion:
    """a + b·z + Σ c_k·F_k(z) + Σ residue/(z − pole), for each of some functions.

    `asymptotes` (a, b), `coefficients` and `residues` have a row for each function. `errors` has
    the rounding in a coefficient, or after `truncated` the error of the whole sum.
    """

    ellipse: Ellipse
    asymptotes: Array
    coefficients: Array
    errors: Array
    poles: Array = field(default_factory=lambda: np.zeros(0, complex))
    residues: Array = field(default_factory=lambda: np.zeros((1, 0), complex))

    @cached_property
    def polynomials(self) -> Array:
        """The coefficients with the asymptotes added in, up to a degree that 3 divides."""
        (rows, length), centre = self.coefficients.shape, self.ellipse.centre
        table = np.zeros((rows, -(-length // 3) * 3 + 1), self.coefficients.dtype)
        table[:, :length] = self.coefficients
        if self.asymptotes.any():
            a, b = self.asymptotes.T
            table[:, 0] += a + b * (centre if table.dtype.kind == "c" else centre.real)
            table[:, 1] += b * self.ellipse.capacity
        return table

    def truncated(self, tolerance: float, shrink: float = 1.0) -> "Expansion":
        """Return the first series without the terms that add up to less than `tolerance`.

        The spectrum lies in the ellipse with `shrink` times the capacity, where F_k is that much
        smaller at each degree. An error in step j of the recurrence grows linearly in the steps
        after it, for up to 1/(1 − |δ|) of them.
        """
        row, k = self.coefficients[0], np.arange(self.coefficients.shape[1])
        sizes = 2 * np.abs(row) * shrink**k
        length = max(int(np.count_nonzero(np.cumsum(sizes[::-1])[::-1] > tolerance)), 2)
        memory = 1 / max(1 - abs(self.ellipse.delta), 1 / length)
        rounding = UNIT_ROUNDOFF * sizes @ (1 + k * np.minimum(k, memory)) / 4
        noise = 2 * self.errors[0] * np.linalg.norm(shrink ** k[:length])
        error = np.array([tolerance + rounding + noise])
        return replace(self, coefficients=row[np.newaxis, :length], errors=error)


def expand(functions: Sequence[Function], region: Region, *, real: bool) -> Expansion:
    """Return the expansions down to rounding, for a matrix that is `real` or not.

    The functions must share the region's poles.
    """
    ellipse, known = region.ellipse, {}

    def samples(count: int) -> tuple[Array, Array]:
        if count not in known:
            z = ellipse.points(count)
            known[count] = z, np.abs(z[1:]) / np.maximum(np.abs(z[1:] - z[:-1]), TINY)
        return known[count]

    # On the left the remainder is smaller than the function, so its coefficients have less noise.
    lines = [f.linear_part if (f.t * ellipse.centre).real < 0 else (0.0, 0.0) for f in functions]
    found = [
        _coefficients(f.remainder_at if any(line) else f.at, region.length, samples)
        for f, line in zip(functions, lines, strict=True)
    ]
    rows, noise = zip(*found, strict=True)
    table = np.zeros((len(rows), max(map(len, rows))), complex)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    table = table.real if real and all(f.is_real for f in functions) else table
    expansion = Expansion(ellipse, np.array(lines), table, np.array(noise))
    if not len(region.poles):
        return expansion
    residues = np.array([f.residues_at(region.poles) for f in functions])
    return replace(expansion, poles=region.poles, residues=residues)


def _coefficients(
    values_at: Callable[[Array], Array],
    degree: float,
    samples: Callable[[int], tuple[Array, Array]],
) -> tuple[Array, float]:
    """`samples` gives points on the ellipse, and the ratio of their size to their spacing."""
    count = 1 << math.ceil(math.log2(2.7 * degree + 24))
    for _ in range(_MOST_DOUBLINGS):
        z, ratios = samples(count)
        values = values_at(z)
        sizes = np.abs(values)
        if not (total := float(sizes.sum())) < 1e305:
            raise StalledError("the function is not finite on the region round the spectrum")
        # Each value is that at a point which is off by its own rounding.
        errors = sizes[1:] + np.abs(values[1:] - values[:-1]) * np.minimum(ratios, 1e15)
        noise = max(_NOISE * max(total / 4, dnrm2(errors)) / count, _SUBNORMAL)
        row = np.fft.fft(values, norm="forward")[: count // 2]
        moduli = np.abs(row)
        # Rounding that this model misses shows as a plateau in the last coefficients.
        plateau = float(moduli[3 * count // 8 :].sum()) / (count // 8)
        noise = max(noise, 1.5 * plateau) if plateau < _MOST_NOISE * noise else noise
        above = (moduli > 4 * noise).nonzero()[0]
        length = max(int(above[-1]) + 1, 2) if len(above) else 2
        if length < 0.45 * count:
            return row[: length + 1 + length // 16], noise
        count *= 2
    raise StalledError("a pole lies too near the spectrum for a series")
