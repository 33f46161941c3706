"""An operator's product with the caller's vector or block, which every rank holds whole."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from psimpi.array_types import Array
from psimpi.backends import petsc
from psimpi.backends.mpi import together
from psimpi.distributed.arrays import as_vectors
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
    return as_vectors(given, n, "the vector", "the Operator")
