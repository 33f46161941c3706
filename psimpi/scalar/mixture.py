"""A weighted sum of exponentials. Of a Laplacian, it is a mixture of heat kernels."""

from dataclasses import dataclass

import numpy as np

from psimpi.array_types import Array
from psimpi.scalar.function import Function


@dataclass(frozen=True)
class Mixture(Function):
    """Σ shares_k·exp(rates_k·x)."""

    rates: tuple[float, ...]
    shares: tuple[float, ...]

    def values(self, x: Array) -> Array:
        return np.asarray(np.exp(np.multiply.outer(x, self.rates)) @ np.array(self.shares))
