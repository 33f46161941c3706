"""A sum of outer products, of which only the entries on A's pattern are formed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from psimpi.array_types import Array
from psimpi.backends import blas, row_passes
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.rows import RowLayout, own_dense_rows
from psimpi.operators.operator import Operator


class Pattern(ABC):
    """A gradient is an array of this rank's entries, real for a real A. Methods are collective."""

    def __init__(self, operator: Operator) -> None:
        self._layout: RowLayout = operator.layout
        self.dtype = operator.dtype

    @abstractmethod
    def zeros(self) -> Array:
        """Return a gradient of zeros."""

    @abstractmethod
    def add(self, total: Array, lefts: Sequence[Array], rights: Sequence[Array]) -> None:
        """Add Σ left·rightᴴ, for vectors of A's type."""

    @abstractmethod
    def entries_of(self, matrix: DistMatrix) -> Array:
        """Return those of a whole matrix that is laid out like A's dense form."""

    def add_one(self, total: Array, left: Array, right: Array) -> None:
        """Add left·rightᴴ, or its real part, for vectors of any type."""
        if self.dtype.kind == "c":
            self.add(total, [left.astype(complex)], [right.astype(complex)])
        else:
            lefts, rights = ([x.real.copy(), x.imag.copy()] for x in (left, right))
            count = 1 + (left.dtype.kind == right.dtype.kind == "c")
            self.add(total, lefts[:count], rights[:count])


def pattern_of(operator: Operator) -> Pattern:
    """Return that of a matrix with entries."""
    return (_Full if operator.is_dense else _Sparse)(operator)


class _Full(Pattern):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        self._a = operator.stiffness()

    def zeros(self) -> Array:
        return np.zeros(self._a.local.shape, self.dtype)

    def add(self, total: Array, lefts: Sequence[Array], rights: Sequence[Array]) -> None:
        left, right = (self._layout.whole(np.array(x), axis=1) for x in (lefts, rights))
        parts = left[:, self._a.rows].T, right[:, self._a.cols].conj()
        blas.accumulate(total, *map(np.ascontiguousarray, parts))

    def entries_of(self, matrix: DistMatrix) -> Array:
        return np.array(matrix.local if self.dtype.kind == "c" else matrix.local.real)


class _Sparse(Pattern):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        self._rows, self._halo = operator.rows(), operator.halo()
        self._products = row_passes.OuterProducts(self._halo.matrix)

    def zeros(self) -> Array:
        return np.zeros(self._rows.local.nnz, self.dtype)

    def add(self, total: Array, lefts: Sequence[Array], rights: Sequence[Array]) -> None:
        if self.dtype.kind != "c":
            self._products.add(total, lefts, rights, self._halo.padded)
            return
        (a, b), (c, d) = (
            [[part(v).copy() for v in x] for part in (np.real, np.imag)] for x in (lefts, rights)
        )
        for factor, left in ((1, a + b), (1j, b + [-v for v in a])):
            self._products.add(part := np.zeros(len(total)), left, c + d, self._halo.padded)
            total += factor * part

    def entries_of(self, matrix: DistMatrix) -> Array:
        own, layout = self._rows.entries(), self._layout
        rows = matrix.local if layout.comm.size == 1 else own_dense_rows(layout, matrix)
        values = rows[own.rows - layout.mine.start, own.cols]
        return np.array(values if self.dtype.kind == "c" else values.real)
