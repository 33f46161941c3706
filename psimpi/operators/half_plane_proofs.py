"""Sufficient conditions for a spectrum to lie in the open left half-plane, with no eigensolver.

True is a proof. False is inconclusive.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from psimpi.array_types import Array, Sparse
from psimpi.backends.superlu import has_positive_pivots, lu_factors
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.sparse import as_graph

# A bound must lie this far left of the axis, relative to the terms it sums: 256 machine epsilons.
ROUNDING_MARGIN = 2.0**-44
# The largest mean row bandwidth (profile) that is cheap to factor. 𝒜₂'s is 1000 at n = 2·10⁶.
WIDEST_PROFILE = 1000


def discs_lie_left(a: DistMatrix) -> bool:
    """Gershgorin's theorem, by rows and then by columns. Collective."""
    diagonal = a.diagonal()
    for axis in (1, 0):
        sums = a.abs_sums(axis)
        right_edges = diagonal.real + (sums - np.abs(diagonal)) + ROUNDING_MARGIN * sums
        if a.grid.max(right_edges.max(initial=-np.inf)) < 0:
            return True
    return False


def scaled_discs_lie_left(a: Sparse) -> bool:
    """Gershgorin's theorem for X⁻¹AX, with a diagonal X that works if any does.

    Let M have the real parts of A's diagonal and the moduli of its other entries. The discs lie
    left when Mx < 0 for x = diag(X) > 0, and if there is such an x, then −M⁻¹·1 is one. This
    covers weak diagonal dominance, as in 𝒜₁ and 𝒜₂, without comparing rounded sums for equality.
    """
    diagonal = a.diagonal()
    M = abs(a) + sparse.diags_array(diagonal.real - np.abs(diagonal))
    factors = cheap_factors(M) if (diagonal.real < 0).all() else None
    if factors is None:
        return False
    x: Array = factors.solve(-np.ones(len(diagonal)))
    with np.errstate(all="ignore"):
        return bool((x > 0).all() and (M @ x + ROUNDING_MARGIN * (abs(a) @ x) < 0).all())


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
