"""Whether a matrix is Hermitian to rounding, row by row."""

import math

import numpy as np

from psimpi.array_types import UNIT_ROUNDOFF, Sparse
from psimpi.distributed.hermitian import skew_part
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import gaussian
from psimpi.distributed.sparse import abs_sums

# Relative to a row's sum. Rounding in Q·diag·Qᴴ leaves up to 1.3 units in an entry of A − Aᴴ, and
# up to 1.9·√n units in the sum of a row.
_MOST_SKEW_ENTRY, _MOST_SKEW_SUM = 8 * UNIT_ROUNDOFF, 4 * UNIT_ROUNDOFF
_PLAINLY_SKEW = 1e-12  # of the norm: far above the rounding in a product with a vector


def skew_norm(A: DistMatrix | Sparse, norm: float) -> float:
    """Return ‖A − Aᴴ‖∞ if that is only rounding, and else infinity. Collective."""
    if isinstance(A, DistMatrix):
        v = gaussian(A.shape[0], 1)[:, 0]  # two products spare most matrices the transposition
        if A.grid.max(np.abs(A.apply(v) - A.apply_adjoint(v)).max()) > _PLAINLY_SKEW * norm:
            return math.inf
        skews, peaks = skew_part(A)
    else:
        gaps = abs(A - A.T.conj())
        skews, peaks = gaps.sum(axis=1), gaps.max(axis=1).toarray().ravel()
    # Each row is held to its own size, so that a large row cannot hide a small one's skew.
    least = np.maximum(peaks / _MOST_SKEW_ENTRY, skews / (_MOST_SKEW_SUM * A.shape[0] ** 0.5))
    return float(skews.max()) if (least <= abs_sums(A, 1)).all() else math.inf
