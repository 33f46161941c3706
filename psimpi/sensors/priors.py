"""Gaussian priors with the mean 0: what is asked of their covariance C, and two kinds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from psimpi.array_types import Array
from psimpi.backends.mpi import add_up
from psimpi.distributed.arrays import as_matrix
from psimpi.distributed.rows import RowLayout
from psimpi.errors import InputError
from psimpi.sensors.blocks import batches, units

_SINGLE_ROUNDING = 1e-5  # a covariance may have been computed in single precision


class Prior(ABC):
    """It works on blocks of vectors, and all methods are collective."""

    has_size = False  # if not, the readings choose a factor for C
    is_diagonal = False
    is_sampled = False  # whether the diagonal is too costly, so that `samples` must stand in
    tol = 1e-14  # the relative error of `times`

    def __init__(self, layout: RowLayout) -> None:
        self.layout = layout

    @abstractmethod
    def times(self, block: Array, scales: Array | float = 1.0) -> Array:
        """Return C times each vector, whose entries are scaled first."""

    @cached_property
    def diagonal(self) -> Array:
        """This rank's part of C's diagonal. It takes a product for each unknown."""
        layout, found = self.layout, np.zeros(self.layout.count)
        for some in batches(layout.n, layout):
            probes = units(np.arange(some.start, some.stop), layout)
            found += np.einsum("ij,ij->j", probes, self.times(probes).real)
        return found

    def samples(self) -> Iterator[Array]:
        """Yield blocks of vectors z, whose products z·zᴴ add up to about C."""
        raise NotImplementedError


class White(Prior):
    """Independent values. A cell's variance is the inverse of its volume, as for white noise."""

    is_diagonal = True

    def __init__(self, layout: RowLayout, volumes: Array) -> None:
        super().__init__(layout)
        self.diagonal = 1 / volumes

    def times(self, block: Array, scales: Array | float = 1.0) -> Array:
        return np.asarray(block * (scales * self.diagonal))


class Covariance(NamedTuple):
    """The caller's own C. It multiplies whole columns, and its whole diagonal may be known."""

    multiply: Callable[[Array], Array]
    diagonal: Array | None = None
    is_diagonal: bool = False

    @classmethod
    def of_matrix(cls, given: Any, n: int) -> "Covariance":
        """Return it for an array or a sparse matrix."""
        matrix = as_matrix(given, "prior")
        cls.require_shape(matrix.shape, n)
        entries = np.count_nonzero(matrix.data if sparse.issparse(matrix) else matrix)
        diagonal = np.array(matrix.diagonal())
        return cls(matrix.__matmul__, diagonal, entries == np.count_nonzero(diagonal))

    @staticmethod
    def require_shape(shape: tuple[int, ...], n: int) -> None:
        """Raise InputError unless it is that of A."""
        if tuple(shape) != (n, n):
            raise InputError(
                f"prior has the shape {tuple(shape)}, but a covariance needs ({n}, {n})"
            )


class Given(Prior):
    """The caller's covariance, which is taken as it is."""

    has_size = True

    def __init__(self, layout: RowLayout, covariance: Covariance) -> None:
        super().__init__(layout)
        self._multiply, self.is_diagonal = covariance.multiply, covariance.is_diagonal
        if covariance.diagonal is not None:
            self.diagonal = covariance.diagonal.real[layout.mine]
        probes = np.array([layout.random(seed) for seed in range(4)])
        gram = add_up(layout.comm, probes @ self.times(probes).T)
        if layout.largest(np.abs(gram - gram.conj().T)) > _SINGLE_ROUNDING * layout.largest(
            abs(gram)
        ):
            raise not_a_covariance("it differs from its conjugate transpose")
        if layout.largest(-self.diagonal):
            raise not_a_covariance("it has a negative entry on its diagonal")

    def times(self, block: Array, scales: Array | float = 1.0) -> Array:
        layout = self.layout
        parts = [
            self._multiply(layout.whole(scales * block[some], axis=1).T)[layout.mine].T
            for some in batches(len(block), layout, layout.comm.size)
        ]
        if layout.largest(np.array([not np.isfinite(part).all() for part in parts])):
            raise not_a_covariance("its products are not finite")
        return np.concatenate(parts)


def require_definite(least: float, largest: float) -> None:
    """Refuse a covariance that has given a quadratic form well below 0."""
    if least < -_SINGLE_ROUNDING * largest:
        raise not_a_covariance("it has a negative eigenvalue")


def not_a_covariance(cause: str) -> InputError:
    """Return the error."""
    return InputError(f"prior must be a Hermitian positive semidefinite covariance, but {cause}")
