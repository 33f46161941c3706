"""The ways in which a pass over the matrix can fail. Each is raised on all ranks at once."""

import math
from typing import Any

from psimpi.distributed.algebra import Algebra
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import NumericalError


class NotConvergedError(NumericalError):
    """The iteration diverged or stalled: the start was too poor, or the matrix is singular."""

    def __init__(self, message: str = "the Newton–Schulz iteration did not converge") -> None:
        super().__init__(message)


class GrowthError(Exception):
    """exp grew so much that what the shortcuts dropped may matter. Repeat without them."""


class GrowingModesError(Exception):
    """exp has a large eigenvalue, and would swamp the rest of φ. Go on from `phis` with ratios."""

    def __init__(self, phis: list[Any]) -> None:
        self.phis = phis


class ExpOverflowError(NumericalError):
    """The exponential passed the largest double."""


def finite_norm(X: Algebra[DistMatrix]) -> float:
    """Return ‖X‖∞, or raise ExpOverflowError if X has overflowed. Collective."""
    norm = X.norm()
    if norm == math.inf:
        raise ExpOverflowError
    return norm
