"""Refusing a matrix with a NaN, an Inf, or entries too large to add up."""

import numpy as np

from psimpi.backends.mpi import together
from psimpi.distributed.entries import first_non_finite
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.rows import SparseRows
from psimpi.errors import InputError

LARGEST_NORM = 1e305  # leaves room for the sums and the shifts of a few such matrices
LARGEST_ENTRY = 1e300  # leaves room for the sums along a row


def checked_norm(a: DistMatrix) -> float:
    """Return the ∞-norm, or raise an InputError that says why there is none. Collective."""
    norm = a.norm()
    if norm < LARGEST_NORM:
        return norm
    found = first_non_finite(a)
    if found is None:
        raise InputError(f"the matrix's norm passes {LARGEST_NORM:g}; scale it down")
    raise _not_finite("the matrix", *found)


def require_finite_rows(a: SparseRows, name: str = "the matrix") -> SparseRows:
    """Return the matrix if it has room in double precision, or raise InputError. Collective."""
    values = a.local.data
    if a.layout.comm.size == 1 and a.layout.dot(values, values).real < np.inf:  # one quick pass
        return a
    with together(a.layout.comm), np.errstate(all="ignore"):
        if not np.abs(values).max(initial=0) < LARGEST_ENTRY:
            for k in np.flatnonzero(~np.isfinite(values))[:1]:
                row = a.layout.mine.start + np.searchsorted(a.local.indptr, k, side="right") - 1
                raise _not_finite(name, row, a.local.indices[k], values[k])
            raise InputError(f"{name} has entries above {LARGEST_ENTRY:g}; scale it down")
    return a


def _not_finite(name: str, row: int, col: int, value: complex) -> InputError:
    return InputError(
        f"{name} holds {'Inf' if np.isinf(value) else 'NaN'} at row {row + 1}, column {col + 1} "
        "(counting from 1); every entry must be finite"
    )
