"""A whole function and its derivative, as each method returns them."""

import math
from typing import NamedTuple

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.distributed.matrix import DistMatrix


class Pair(NamedTuple):
    """f(A) and L_f(A, E), the larger relative error, and the report's word for the work."""

    value: DistMatrix
    slope: DistMatrix
    error: float
    route: str
    scaling: int = 0
    is_extended: bool = False


def relative(error: float, size: float) -> float:
    """Return an error over a norm: at least a rounding, and infinite if either is not finite."""
    if not size < math.inf or math.isnan(error):
        return math.inf
    return UNIT_ROUNDOFF + (error / size if size else math.inf if error else 0.0)
