"""The entries of a sparse matrix of unknown pattern, from a few hundred products.

A round sums the columns in each residue class modulo a prime, as Curtis, Powell and Reid do for a
known pattern. Where a row has one unknown entry in a class, that sum is the entry. A second sum,
weighted by the columns' indices, says where it lies, and a third with random weights confirms that
it is alone. The entries found are subtracted, which leaves others alone in the next round.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import Array, Sparse
from psimpi.distributed.halo import Halo
from psimpi.distributed.rows import RowLayout, SparseRows

# Two columns share a class in every round only if the product of the primes divides their distance.
# Classes are about as many as a row's entries in three dimensions, so that many are alone at once.
_PRIMES = (31, 37, 41, 43, 47, 53, 59, 61, 67, 71, 73, 79)
_ROUNDING = 1e-13  # relative to a row's largest sum: what subtracting its entries may leave
_AGREEMENT = 1e-6  # of two ways to one number, which admits products in single precision


def probed_rows(
    multiply: Callable[[Array], Array], layout: RowLayout, dtype: np.dtype[Any]
) -> SparseRows | None:
    """Return the matrix, or None if its rows have too many entries. Collective."""
    known = SparseRows(layout, sparse.csr_array((layout.count, layout.n), dtype=dtype))
    for prime in _PRIMES:
        new = _lone_entries(multiply, known, prime)
        if not layout.largest(np.array(new.nnz)):
            break
        known = known.like(known.local + new)
    x = layout.random(4)
    misfits = np.abs(multiply(x) - Halo(known).multiply(x)) - _AGREEMENT * known.abs_sums()
    return None if layout.largest(misfits) else known


def _lone_entries(multiply: Callable[[Array], Array], known: SparseRows, prime: int) -> Sparse:
    """Return this rank's entries that are not `known`, and alone in their row and class."""
    layout, subtracted, sizes = known.layout, Halo(known).multiply, known.abs_sums()
    places, classes = np.divmod(np.arange(layout.mine.start, layout.mine.stop), prime)
    found = []
    for residue in range(prime):
        probes = (np.where(classes == residue, v, 0.0) for v in (1, places, _signature(places)))
        sums, moments, checks = (multiply(v) - subtracted(v) for v in probes)
        i = np.flatnonzero(np.abs(sums) > _ROUNDING * sizes)
        place = np.rint((moments[i] / sums[i]).real.clip(0, (layout.n - 1 - residue) // prime))
        is_alone = np.abs(checks[i] / sums[i] - _signature(place)) <= _AGREEMENT
        found.append([v[is_alone] for v in (sums[i], i, place.astype(int) * prime + residue)])
    values, rows, cols = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((values, (rows, cols)), known.local.shape)


def _signature(places: Array) -> Array:
    """Return numbers that look random, and that any rank can compute for any column."""
    return np.asarray(np.sin(np.square(places + 1.0)))
