"""What the matrix types with more than double precision share, and how code serves all types."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar, cast

from psimpi.distributed.algebra import Algebra
from psimpi.distributed.matrix import DistMatrix, M

P = TypeVar("P", bound="Precise")
Exact = Callable[[DistMatrix], DistMatrix]  # a linear map that does not round


class Precise(Algebra[DistMatrix]):
    """A matrix that is a sum of double matrices, its parts."""

    @abstractmethod
    def promote(self: P, matrix: DistMatrix) -> P:
        """Return a double matrix in this precision. Collective."""

    @abstractmethod
    def by_parts(self: P, exact: Exact) -> P:
        """Apply the map to each part. Collective."""

    def norm(self) -> float:
        """Return the ∞-norm. Collective."""
        return self.dense().norm()


def promoted(matrix: DistMatrix, like: M) -> M:
    """Return a double matrix in the precision of `like`. Collective."""
    return cast(M, like.promote(matrix) if isinstance(like, Precise) else matrix)


def by_parts(exact: Exact, matrix: M) -> M:
    """Apply the map to a matrix of any precision. Collective."""
    return cast(M, matrix.by_parts(exact) if isinstance(matrix, Precise) else exact(matrix.dense()))
