"""SciPy's sparse factorisation, on the calling process."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from psimpi.array_types import Sparse

_PIVOT_THRESHOLD = 0.01  # the default of MUMPS


def solving_factors(a: Sparse) -> Any:
    """Return `lu_factors` in the order that suits the matrix.

    A symmetric order halves the fill of a stencil, but only while the pivots stay in place.
    """
    stays = (np.abs(a.diagonal()) >= 10 * _PIVOT_THRESHOLD * abs(a).sum(axis=0)).all()
    return lu_factors(a, _PIVOT_THRESHOLD if stays else None)


def lu_factors(a: Sparse, diagonal_threshold: float | None = None) -> Any:
    """Return SuperLU's factors, or None for a singular matrix.

    With a threshold the ordering is symmetric, and a diagonal pivot of that relative size stays.
    """
    options: dict[str, Any] = {}
    if diagonal_threshold is not None:
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": diagonal_threshold,
            "options": {"SymmetricMode": diagonal_threshold < 1},
        }
    a = sparse.csc_array(a)
    a.indices, a.indptr = a.indices.astype(np.intc), a.indptr.astype(np.intc)
    try:
        return splu(a, **options)
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise MemoryError(f"SuperLU: {error}") from None


def has_positive_pivots(hermitian: Sparse) -> bool:
    """Say whether elimination without exchanges meets only positive pivots."""
    factors = lu_factors(hermitian, 0.0)
    if factors is None or (factors.perm_r != factors.perm_c).any():
        return False
    return bool((factors.U.diagonal().real > 0).all())
