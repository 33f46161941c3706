"""Sufficient conditions for a spectrum to lie in the open left half-plane, with no eigensolver.

True is a proof. False is inconclusive.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from psimpi.array_types import Sparse
from psimpi.backends.superlu import has_positive_pivots, lu_factors
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.sparse import as_graph
from psimpi.spectrum.gershgorin import ROUNDING_MARGIN, disc_ends, scaled_discs

# The largest mean row bandwidth (profile) that is cheap to factor. 𝒜₂'s is 1000 at n = 2·10⁶.
WIDEST_PROFILE = 1000


def discs_lie_left(a: DistMatrix) -> bool:
    """Gershgorin's theorem, by rows and then by columns. Collective."""
    right_ends = (disc_ends(a, axis)[1] + ROUNDING_MARGIN * a.abs_sums(axis) for axis in (1, 0))
    return any(a.grid.max(ends.max(initial=-np.inf)) < 0 for ends in right_ends)


def scaled_discs_lie_left(a: Sparse) -> bool:
    """The same for X⁻¹AX with a diagonal X, which covers weak dominance, as in 𝒜₁ and 𝒜₂."""
    return bool((a.diagonal().real < 0).all() and scaled_discs(a, 0, cheap_factors)[0] < 0)


def numerical_range_lies_left(a: Sparse) -> bool:
    """Bendixson's theorem: A + Aᴴ is negative definite, as its pivots show."""
    margin = sparse.diags_array(ROUNDING_MARGIN * abs(a).sum(axis=1))
    negated = -(a + a.conj().T) / 2 - margin
    return _profile(negated) <= WIDEST_PROFILE and has_positive_pivots(negated)


def cheap_factors(a: Sparse) -> Any:
    """Return SuperLU's factors, or None if the matrix is singular or they might fill in densely."""
    return lu_factors(a) if _profile(a) <= WIDEST_PROFILE else None


def _profile(a: Sparse) -> float:
    """The mean distance from a row's first entry to the diagonal, after reverse Cuthill–McKee."""
    n = a.shape[0]
    pattern = as_graph(abs(a) + abs(a).T + sparse.eye_array(n))
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    return float(np.mean(place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])))
