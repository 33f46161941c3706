"""The error of the Padé seeds, followed up the chain on one vector.

A seed's error is a function of B, so it commutes with every φ_j, and its effect on a vector can be
doubled along with them by products with vectors alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import probes

_TERMS = 50  # of Taylor's series, for ‖B‖ < 2π


@dataclass(frozen=True)
class Tangent:
    """Column j is the error of φ_j, times the random probe."""

    errors: Array

    @classmethod
    def of_seed(cls, B: DistMatrix, phis: Sequence[DistMatrix]) -> "Tangent":
        """Measure the seeds against Taylor's series. Collective."""
        v = probes(B.shape[0])[:, 1]
        errors = np.column_stack([phi.apply(v) for phi in phis])
        # The measured error may be small by chance, so one rounding error is added to it.
        floor, power = UNIT_ROUNDOFF * errors, v
        for k in range(_TERMS):
            errors -= np.outer(power, [1 / math.factorial(j + k) for j in range(len(phis))])
            power = B.apply(power)
        return cls(errors + floor)

    def doubled(self, phis: Sequence[DistMatrix]) -> "Tangent":
        """Return the errors at 2B, by the derivative of the doubling step. Collective."""
        errors = phis[0].apply(self.errors)
        for j, phi in enumerate(phis):
            errors[:, j] += phi.apply(self.errors[:, 0])
            errors[:, j] += sum(self.errors[:, i] / math.factorial(j - i) for i in range(1, j + 1))
            errors[:, j] /= 2**j
        return Tangent(errors)
