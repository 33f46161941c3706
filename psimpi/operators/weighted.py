"""M⁻¹A written as (WM)⁻¹·(WA), where the diagonal W makes WA Hermitian.

It is the same matrix, but now with a Hermitian A and a mass matrix, which every route knows.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from psimpi.array_types import Array
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.rows import SparseRows
from psimpi.operators.mass import Mass
from psimpi.operators.operator import Operator
from psimpi.operators.solvers import Solver
from psimpi.operators.storage import Storage


def weighted_mass(operator: Operator, weights: Array) -> Mass:
    """Return WM, for a diagonal M or none. It holds nothing that must be freed. Collective."""
    layout, values = operator.layout, operator.multiply_mass(weights).real
    entries = values, np.arange(layout.mine.start, layout.mine.stop), np.arange(layout.count + 1)
    rows = SparseRows(layout, sparse.csr_array(entries, (layout.count, layout.n)))
    return Mass(rows, operator.storage, operator.notify)


class WeightedOperator(Operator):
    """It borrows the `original`'s products, factors and dense form, and lasts as long as that."""

    def __init__(self, original: Operator, weights: Array) -> None:
        super().__init__(_ScaledRows(original, weights))
        self._original, self._weights = original, weights
        self.mass, self.dtype = weighted_mass(original, weights), original.dtype
        self.has_user_solver = original.has_user_solver
        original.adopt(self)

    @property
    def unit(self) -> float:
        """The unit roundoff of a product."""
        return self._original.unit

    @property
    def holds_dense(self) -> bool:
        """Whether `dense` needs no more memory."""
        return self._original.holds_dense

    def dense(self) -> DistMatrix:
        """Return M⁻¹A. Collective."""
        return self._original.dense()

    def multiply_stiffness(self, x: Array, *, accurate: bool = False) -> Array:
        """Return WA·x. Scaling A's entries first would round away exact row sums. Collective."""
        return np.asarray(self._weights * self._original.multiply_stiffness(x, accurate=accurate))

    def solver(self, shift: complex) -> Solver:
        """Return a solver for W·(shift·M − A). Collective."""
        inner = self._original.solver(shift)
        return _ScaledSolver(inner, self._weights, inner.name)


class _ScaledRows(Storage):
    def __init__(self, operator: Operator, weights: Array) -> None:
        source = operator.storage
        super().__init__(operator.shape, source.dtype, source.grid)
        self._operator, self._weights, self.layout = operator, weights, source.layout
        self.is_sparse, self.is_dense, self.ranks = source.is_sparse, source.is_dense, source.ranks
        self.petsc, self.mat = source.petsc, source.mat

    @property
    def solves_in_parallel(self) -> bool:
        return self._operator.solves_in_parallel

    def dense(self) -> DistMatrix:
        a = self._operator.storage.dense()
        return a.like(self.layout.whole(self._weights)[a.rows, np.newaxis] * a.local)

    def rows(self) -> SparseRows:
        rows = self._operator.rows()
        a = rows.local
        values = np.repeat(self._weights, np.diff(a.indptr)) * a.data
        return rows.like(sparse.csr_array((values, a.indices, a.indptr), a.shape))


@dataclass
class _ScaledSolver:
    inner: Solver
    weights: Array
    name: str

    def solve(self, b: Array) -> Array:
        return self.inner.solve(b / self.weights)

    def fall_back(self, cause: str) -> bool:
        return self.inner.fall_back(cause)

    def destroy(self) -> None:
        """Leave the factors to the original."""
