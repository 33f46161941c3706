"""Type names for NumPy arrays and SciPy sparse matrices, and the precision of their entries."""

from typing import Any, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]
Sparse = Any  # scipy.sparse.csr_array, which has no type stubs

UNIT_ROUNDOFF = 2.0**-53  # of IEEE double precision
TINY = 1e-300  # a norm below this has lost digits to underflow, and is no divisor
LARGEST_EXPONENT = 700.0  # exp overflows a little further on


class SparseMatrix(Protocol):
    """A SciPy sparse matrix or array, as a type checker can tell it without SciPy's stubs."""

    def tocsr(self) -> Any: ...  # noqa: D102


class LinearMap(Protocol):
    """A SciPy LinearOperator."""

    def matvec(self, x: Any) -> Any: ...  # noqa: D102


class PetscMat(Protocol):
    """A petsc4py Mat."""

    def createVecLeft(self) -> Any: ...  # noqa: D102, N802


class PetscVec(Protocol):
    """A petsc4py Vec."""

    def reciprocal(self) -> Any: ...  # noqa: D102
