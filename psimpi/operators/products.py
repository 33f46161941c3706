"""An operator's product with the caller's vector or block, which every rank holds whole."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import Array
from psimpi.backends import petsc
from psimpi.backends.mpi import together
from psimpi.distributed.arrays import as_numbers
from psimpi.distributed.rows import RowLayout
from psimpi.errors import InputError


def whole_product(
    multiply: Callable[[Array], Array], given: Any, layout: RowLayout, dtype: np.dtype[Any]
) -> Array:
    """Apply `multiply`, which maps this rank's rows of one vector, to each column. Collective."""
    comm = layout.comm
    with together(comm):
        x = _checked(given, layout.n)
    if comm.size > 1:
        digest = x.shape, x.dtype.str, zlib.crc32(x.tobytes())
        if len(set(comm.allgather(digest))) > 1:
            raise InputError("the ranks passed different vectors; all must be alike")
    y = np.empty_like(x[layout.mine], np.result_type(dtype, x))
    if x.size:
        for column, image in zip(*(np.atleast_2d(z.T) for z in (x[layout.mine], y)), strict=True):
            image[:] = multiply(np.ascontiguousarray(column))
    return layout.whole(y)


def _checked(given: Any, n: int) -> Array:
    if petsc.is_vec(given):
        raise InputError(f"an Operator multiplies arrays, not a PETSc Vec; pass all {n} entries")
    x = as_numbers(given.toarray() if sparse.issparse(given) else given, "the vector")
    if x.ndim not in (1, 2) or len(x) != n:
        raise InputError(
            f"the vector has the shape {x.shape}, but the Operator needs ({n},) or ({n}, k)"
        )
    if not np.isfinite(x).all():
        row = np.argwhere(~np.isfinite(x))[0, 0] + 1
        raise InputError(f"the vector is not finite in row {row} (counting from 1), but must be")
    return x
