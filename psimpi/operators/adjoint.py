"""The operator M⁻¹Aᴴ, from which the adjoint of any function of M⁻¹A follows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from psimpi.array_types import Array
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.rows import SparseRows
from psimpi.errors import InputError
from psimpi.operators.operator import Operator
from psimpi.operators.storage import Storage

DENSE_UP_TO = 3000  # the order up to which products alone are turned into entries


class _Adjoint(Storage):
    def __init__(self, operator: Operator, product: Callable[[Array], Array] | None) -> None:
        source = operator.storage
        super().__init__(operator.shape, source.dtype, source.grid)
        self._operator, self._product, self.layout = operator, product, source.layout
        self.petsc, self.mat, self.is_sparse = source.petsc, source.mat, source.is_sparse
        self.is_dense = not self.is_sparse and product is None

    def dense(self) -> DistMatrix:
        return self._operator.storage.dense().adjoint()

    def rows(self) -> SparseRows:
        return self._operator.rows().adjoint()

    def multiply(self, x: Array) -> Array | None:
        return self._product(x) if self._product else None


@contextmanager
def adjoint_of(operator: Operator) -> Iterator[Operator]:
    """Give M⁻¹Aᴴ. Then f(M⁻¹A)ᴴ is M·f̄(M⁻¹Aᴴ)·M⁻¹. Collective."""
    product = operator.storage.adjoint_product()
    if not (product or operator.is_sparse or operator.is_dense or operator.n <= DENSE_UP_TO):
        raise InputError(
            "noise and sensors need products with the adjoint of a matrix that is not Hermitian; "
            "give the LinearOperator an rmatvec, or the shell a multTranspose"
        )
    with Operator(_Adjoint(operator, product)) as adjoint:
        adjoint.mass, adjoint.dtype = operator.mass, operator.dtype
        try:
            yield adjoint
        finally:
            adjoint.mass = None  # it is not the adjoint's to free
