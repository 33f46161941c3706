"""A diagonal similarity by powers of two that brings a badly scaled matrix's norm down."""

import numpy as np

from psimpi.array_types import Array, Sparse
from psimpi.distributed.grid import Grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.sparse import abs_sums

_SWEEPS = 60


def balancing(A: DistMatrix | Sparse, grid: Grid, least_gain: float = 4.0) -> Array | None:
    """Return log₂ of a D for which D⁻¹AD has row sums close to its column sums. Collective.

    This is Osborne's iteration with all rows at once, damped so that it cannot oscillate. As in
    LAPACK the sums include the diagonal, so a triangular matrix is not scaled without end.
    Return None unless the norm falls by the factor `least_gain`; 4 saves two doublings.
    """
    rows = abs_sums(A, 1)
    norm = grid.max(rows.max())
    if norm <= least_gain * grid.max(np.abs(A.diagonal()).max()):
        return None  # no similarity by D changes the diagonal
    cols = abs_sums(A, 0)
    moduli: Sparse = None
    exponents = np.zeros(A.shape[0])
    for _ in range(_SWEEPS):
        coupled = (rows > 0) & (cols > 0) & np.isfinite(rows + cols)
        imbalance = np.log2(np.where(coupled, rows, 1)) - np.log2(np.where(coupled, cols, 1))
        if grid.max(np.abs(imbalance).max()) < 0.5:
            break
        exponents = np.clip(exponents + imbalance / 4, -480, 480)
        d = np.exp2(exponents)
        if moduli is None:
            moduli = A.like(np.abs(A.local)) if isinstance(A, DistMatrix) else abs(A)
        dense = isinstance(moduli, DistMatrix)
        left_product = moduli.apply_adjoint(1 / d) if dense else 1 / d @ moduli
        rows, cols = moduli @ d / d, left_product * d
    if grid.max(rows.max()) * least_gain >= norm:
        return None
    return grid.decide(lambda: np.rint(exponents).astype(np.int32))
