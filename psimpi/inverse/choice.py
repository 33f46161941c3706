"""The filter that regularises, and the choice of its parameter α.

A mode that the forward map shrinks by σ is divided by σ, and kept with the weight σ⁴/(σ⁴ + α⁴).
Tikhonov's weight is σ²/(σ² + α²), whose slower rise blurs a smooth answer more.

The discrepancy principle asks for a residual as large as the noise. But the noise's norm is known
only to a few percent, and the residual hardly moves while noise floods the answer. So it gives a
range, and in that range we take the α at which the answer is steadiest (quasi-optimality).

A mildly ill-posed problem fits most of the noise as well, and a residual as large as the noise
would then be lost signal. There the goal is twice the residual that pure noise leaves.

The filter may work in a weighted inner product. Residuals and drifts are measured in the plain norm
all the same, since that is the one in which the noise is given.
"""

import math
from dataclasses import dataclass

import numpy as np

from psimpi.action.projection import lengths
from psimpi.array_types import Array

_STEPS_A_DECADE = 16
DEVIATIONS = 3.0  # standard deviations, within which a random error is expected
_LEAST_UNCERTAINTY = 0.01  # of the noise's norm, besides those
_SETTLED = 0.02  # the change in the answer at which a search space is large enough
OVER_PURE_NOISE, LEAST_GOAL = 2.0, 0.1  # the second is a share of the noise's norm
LARGEST_GAIN = 0.57  # of σ³/(σ⁴ + α⁴), times α


def answer_factors(values: Array, alpha: Array | float) -> Array:
    """Return the filtered inverse of each of the forward map's values."""
    q = _squares(values, alpha)
    return np.asarray(values.conj() / alpha / alpha / (q + 1 / q))


def residual_factors(values: Array, alpha: Array | float) -> Array:
    """Return the share of each mode that stays in the residual."""
    return np.asarray(1 / (1 + _squares(values, alpha) ** 2))


def drift_factors(values: Array, alpha: Array | float) -> Array:
    """Return how each mode of Tikhonov's answer changes with α; it peaks where σ = α."""
    return np.asarray(4 * values.conj() / alpha / alpha / (1 + _squares(values, alpha)) ** 2)


def _squares(values: Array, alpha: Array | float) -> Array:
    return np.asarray(np.clip(np.abs(values / alpha), 1e-70, 1e70) ** 2)


def parameters(largest: float, least: float) -> Array:
    """Return the descending α's to weigh. They are round numbers, so all rank counts agree."""
    ends = (round(_STEPS_A_DECADE * math.log10(x)) for x in (largest, least))
    return np.asarray(10.0 ** (np.arange(next(ends), next(ends) - 1, -1) / _STEPS_A_DECADE))


@dataclass(frozen=True)
class Noise:
    """The 2-norm of the error in a vector of n entries, and the relative error of our own work.

    `pure`, where it was needed, has the residuals of white noise of norm 1. With `alpha`, that
    parameter is taken and none is chosen.

    A weighted filter passes the noise of heavy unknowns on to light ones, which can lift the plain
    residual above the noise. It may be `lift` times the goal, if the weighted residual meets that.
    """

    norm: float
    n: int
    accuracy: float
    pure: "Choice | None" = None
    alpha: float | None = None
    lift: float = 1.0

    def goals(self, alphas: Array) -> Array:
        """Return the residual to aim for at each parameter."""
        if self.pure is None:
            return np.full(len(alphas), self.norm)
        left = self.pure.residuals_at(alphas)
        return np.asarray(self.norm * np.clip(OVER_PURE_NOISE * left, LEAST_GOAL, 1))

    @property
    def uncertainty(self) -> float:
        """The share by which the true norm may differ."""
        return DEVIATIONS / math.sqrt(2 * self.n) + _LEAST_UNCERTAINTY

    def unsteadiness(self, alphas: Array, drifts: Array, norm: float | None = None) -> Array:
        """Return the drifts plus the error of one noisy mode, which they miss in a spectral gap."""
        return np.asarray(drifts + (norm or self.norm) / (2 * math.sqrt(self.n) * alphas))


@dataclass(frozen=True)
class Choice:
    """The parameters that were weighed, the residual and drift of each, and the chosen place."""

    alphas: Array
    residuals: Array
    drifts: Array
    place: int
    fits: bool

    @classmethod
    def among(
        cls, alphas: Array, residuals: Array, drifts: Array, weighted: Array, noise: Noise
    ) -> "Choice":
        """Choose by the norms of the residual, the drift and the `weighted` residual.

        The α's descend.
        """
        goals = noise.goals(alphas)
        allowed = residuals <= goals * (1 + noise.uncertainty)
        allowed |= (residuals <= goals * noise.lift) & (weighted <= goals * (1 + noise.uncertainty))
        if fits := bool(allowed.any()):
            first = np.argmax(allowed)
            allowed &= residuals >= goals * (1 - noise.uncertainty)
            allowed[first] = True
            scores = noise.unsteadiness(alphas, drifts)
        else:
            allowed = residuals <= 2 * residuals.min()
            scores = noise.unsteadiness(alphas, drifts, residuals.min())
        return cls(
            alphas, residuals, scores, int(np.argmin(np.where(allowed, scores, np.inf))), fits
        )

    @classmethod
    def fixed(cls, alpha: float) -> "Choice":
        """Return a parameter that was given, without its curves."""
        return cls(np.array([alpha]), np.zeros(1), np.zeros(1), 0, fits=True)

    @property
    def drift(self) -> float:
        """The drift at the chosen parameter."""
        return float(self.drifts[self.place])

    @property
    def alpha(self) -> float:
        """The chosen parameter."""
        return float(self.alphas[self.place])

    def residuals_at(self, alphas: Array) -> Array:
        """Return the residuals at other parameters."""
        return np.asarray(np.interp(alphas, self.alphas[::-1], self.residuals[::-1]))


def solve_small(
    matrix: Array, data: Array, noise: Noise, frames: tuple[Array, Array]
) -> tuple[Array, Choice]:
    """Regularise a small problem, with at least as many rows as columns, by its SVD.

    It is stated in coordinates that are orthonormal in the inner product. The `frames` take those
    of the data and those of the answer to vectors of the same plain norm.
    """
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    parts = left.conj().T @ data
    if noise.alpha is None:
        largest = max(values[0], 1e-200)
        alphas = parameters(3 * largest, 100 * noise.accuracy * largest)
        column = alphas[:, np.newaxis]
        residuals = (residual_factors(values, column) * parts) @ left.T + (data - left @ parts)
        drifts = (drift_factors(values, column) * parts) @ right.conj()
        plain = lengths(residuals @ frames[0].T), lengths(drifts @ frames[1].T)
        choice = Choice.among(alphas, *plain, lengths(residuals), noise)
    else:
        choice = Choice.fixed(noise.alpha)
    return right.conj().T @ (answer_factors(values, choice.alpha) * parts), choice


def has_settled(
    now: tuple[Array, Choice], earlier: tuple[Array, Choice] | None, frame: Array
) -> bool:
    """Say whether a search space that has grown gives the same parameter and much the same answer.

    An iteration that stops as soon as the data are fitted regularises by itself, and then disagrees
    with the other routes. `frame` gives plain norms.
    """
    if earlier is None or len(earlier[0]) >= len(now[0]) or earlier[1].alpha != now[1].alpha:
        return False
    answer, before = now[0], earlier[0]
    change = answer - np.pad(before, (0, len(answer) - len(before)))
    sizes = lengths(np.array([change, answer]) @ frame[:, : len(answer)].T)
    return bool(sizes[0] <= _SETTLED * sizes[1])
