"""The size of a prior and of the noise, by the marginal likelihood of the readings.

With the prior τ²·C and the noise σ, the readings have the covariance σ²·(ρ·G + I), where
G = F·C·Fᴴ and ρ = τ²/σ². In G's eigenvectors they are independent.
"""

import math
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from psimpi.array_types import TINY, Array
from psimpi.sensors.reduced import Reduced

_WEAKEST, _STRONGEST = 1e-2, 1e14  # of ρ·‖G‖; beyond that the noise is below G's rounding
_STEP = 0.125  # in log ρ
_DETECTED = 4.5  # in the logarithm of the likelihood, which is three standard deviations
_PLAUSIBLE = 2.0  # likewise, two
_FEWEST_SPARE = 4.0  # degrees of freedom, from which sigma can be told


class Evidence:
    """The likelihood as a function of ρ. If the noise is known, σ is 1; if the size is, τ is 1."""

    def __init__(self, gram: Array, data: Reduced, *, knows_noise: bool, knows_size: bool) -> None:
        values, self.vectors = np.linalg.eigh((gram + gram.conj().T) / 2)
        self.least, self.values = float(values[0]), np.maximum(values, 0)
        self.parts = self.vectors.conj().T @ data.data
        self._squares, self._spare = np.abs(self.parts) ** 2, data.spare
        self._count, self._halves = len(values) + data.spare_count, 1 + np.iscomplexobj(self.parts)
        self._knows_noise, self._knows_size = knows_noise, knows_size
        self.top = max(float(values[-1]), TINY**0.5)
        # A negative eigenvalue shows the error in G, which the noise must stay above.
        self._most = 1 / max(self.top / _STRONGEST, -10 * self.least)

    @cached_property
    def ratio(self) -> float:
        """The likeliest ρ. If the readings do not tell the noise, it is taken on the large side."""
        if self._knows_noise and self._knows_size:
            return min(1.0, self._most)
        logs, likelihoods = self._curve
        best = int(np.argmax(likelihoods))
        if not self.tells_noise:
            return math.exp(logs[np.argmax(likelihoods >= likelihoods[best] - _PLAUSIBLE)])
        found = minimize_scalar(
            lambda x: -self._likelihood(np.exp([x]))[0],
            bounds=(logs[best] - _STEP, min(logs[best] + _STEP, logs[-1])),
            method="bounded",
            options={"xatol": 1e-9},
        )
        return math.exp(found.x)

    @property
    def noise(self) -> float:
        """σ²."""
        return float(self._noise(np.array([self.ratio]))[0])

    @property
    def size(self) -> float:
        """τ². If ρ has been held back, σ counts as that much larger."""
        return 1.0 if self._knows_size else self.ratio * self.noise

    @property
    def total(self) -> float:
        """The logarithm of the likelihood, summed over ρ, by which priors are compared."""
        return float(logsumexp(self._curve[1]))

    @property
    def has_signal(self) -> bool:
        """Whether pure noise explains the readings clearly worse."""
        return (
            self._knows_size or self._curve[1].max() > self._likelihood(np.zeros(1))[0] + _DETECTED
        )

    @property
    def tells_noise(self) -> bool:
        """Whether σ is known, or the likeliest fit leaves enough residuals to show it."""
        if self._knows_noise:
            return True
        signals = math.exp(self._curve[0][np.argmax(self._curve[1])]) * self.values
        return bool(self._count - (signals / (1 + signals)).sum() >= _FEWEST_SPARE)

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        least = _WEAKEST / self.top
        if self._knows_size:  # 1/ρ is σ², which may be as large as all the readings are
            least = _WEAKEST / max(self._squares.sum() + self._spare, self.top)
        steps = np.arange(max(math.ceil(math.log(self._most / least) / _STEP), 0) + 1)
        logs = np.minimum(math.log(least) + _STEP * steps, math.log(self._most))
        return logs, self._likelihood(np.exp(logs))

    def _misfit(self, ratios: Array) -> Array:
        return np.asarray(1 / (1 + np.outer(ratios, self.values)) @ self._squares + self._spare)

    def _noise(self, ratios: Array) -> Array:
        if self._knows_noise:
            return np.ones(len(ratios))
        return (
            1 / ratios if self._knows_size else np.maximum(self._misfit(ratios) / self._count, TINY)
        )

    def _likelihood(self, ratios: Array) -> Array:
        noise, spread = self._noise(ratios), np.log1p(np.outer(ratios, self.values)).sum(axis=1)
        terms = self._count * np.log(noise) + spread + self._misfit(ratios) / noise
        return np.asarray(-self._halves / 2 * terms)
