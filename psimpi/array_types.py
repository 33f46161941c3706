"""Type names for NumPy arrays and SciPy sparse matrices, and the precision of their entries."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Sparse = Any  # scipy.sparse.csr_array, which has no type stubs

UNIT_ROUNDOFF = 2.0**-53  # of IEEE double precision
