"""exp(B) with the ones on its diagonal kept apart, as `expm1` does for a number.

Where a rate is far below ‖A‖, its entry of exp(A/2^s) is 1 − ε with ε below the unit roundoff, and
rounding would erase it. The square of D + X is D + (DX + XD + X²), which adds no 1 to ε.
"""

from dataclasses import dataclass
from typing import Generic

import numpy as np

from psimpi.array_types import Array
from psimpi.distributed.entries import set_diagonal
from psimpi.distributed.matrix import DistMatrix, M
from psimpi.distributed.precise import by_parts, promoted


@dataclass(frozen=True)
class SplitExp(Generic[M]):
    """D + rest, for D = diag(ones), whose entries are 0 or 1. All methods are collective."""

    ones: Array
    rest: M

    @classmethod
    def of(cls, whole: M, rest: M | None) -> "SplitExp[M]":
        """Return the split of a matrix whose `rest` may be known."""
        rest = whole if rest is None else rest
        return cls(np.rint((whole - rest).dense().diagonal().real), rest)

    def whole(self) -> M:
        """Return the sum, in which small rates may be rounded away."""
        return self._plus_diagonal(self.ones)

    def squared(self) -> "SplitExp[M]":
        """Return the square. Its D has a 1 where the diagonal is nearer to 1 than to 0."""
        ones = (self.rest.dense().diagonal().real + self.ones > 0.5).astype(float)
        rest = self._plus_diagonal(self.ones - ones)

        def with_ones(X: DistMatrix) -> DistMatrix:  # DX + XD
            return X.like(X.local * (ones[X.rows, np.newaxis] + ones[X.cols]))

        return SplitExp(ones, rest.times(rest, onto=by_parts(with_ones, rest)))

    def _plus_diagonal(self, values: Array) -> M:
        if not values.any():
            return self.rest
        plain = self.rest.dense()
        diagonal = plain.like(np.zeros_like(plain.local))
        set_diagonal(diagonal, values)
        return self.rest + promoted(diagonal, self.rest)
