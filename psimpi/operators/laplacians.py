"""Laplacians on the graph of A, which say what is smooth without any coordinates."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from psimpi.array_types import Array
from psimpi.distributed.matrix import DistMatrix, assemble
from psimpi.distributed.rows import SparseRows, collect_rows
from psimpi.operators.adjoint import DENSE_UP_TO
from psimpi.operators.operator import Operator
from psimpi.operators.probing import probed_rows
from psimpi.operators.storage import DerivedRows, Storage
from psimpi.submatrices import Block, Entries

_NO_LOSS = 1e-6  # of a row's couplings: a smaller sum is rounding, perhaps in single precision


def volumes_of(operator: Operator) -> Array:
    """Return the mass matrix's diagonal, which is each cell's volume up to a factor, or ones."""
    return operator.mass.diagonal.real if operator.mass else np.ones(operator.layout.count)


def laplacians_of(operator: Operator, adjoint: Operator) -> list[Operator]:
    """Return self-adjoint operators with no positive eigenvalue. Collective.

    In the first, unknowns are coupled by (|a_ij| + |a_ji|)/2 and nothing is lost, as between
    insulated walls. The second loses where both A's row and its column do, as at a wall that is
    held at 0. There is none for a diagonal A. Without entries, the couplings are those of A + Aᴴ.
    """
    layout, ones = operator.layout, np.ones(operator.layout.count)
    sums = operator.multiply_stiffness(ones), adjoint.multiply_stiffness(ones)
    losses = np.minimum(*np.abs(sums))

    def diagonal(values: Array) -> SparseRows:
        shape = layout.count, layout.n
        return SparseRows(
            layout,
            sparse.csr_array(sparse.diags_array(values, offsets=layout.mine.start, shape=shape)),
        )

    mass = diagonal(volumes_of(operator)) if operator.mass else None
    if (rows := _entries(operator)) is None:
        return _of_products(operator, adjoint, (sums[0] + sums[1]).real / 2, mass)
    moduli = rows.like(abs(rows.local) - diagonal(np.abs(rows.diagonal())).local)
    couplings = rows.like((moduli.local + moduli.adjoint().local) / 2)
    if not layout.largest(degrees := couplings.abs_sums()):
        return []
    # A penalty on a wall says no more than a moderate loss does, and would make the series long.
    losses = np.where(losses > _NO_LOSS * degrees, np.minimum(losses, degrees), 0)
    diagonals = [degrees, degrees + losses][: 1 + bool(layout.largest(losses))]
    return [
        operator.of_rows(rows.like(couplings.local - diagonal(d).local), mass) for d in diagonals
    ]


def _entries(operator: Operator) -> SparseRows | None:
    if operator.is_sparse:
        return operator.rows()
    if not (operator.is_dense or operator.n <= DENSE_UP_TO):
        return probed_rows(operator.multiply_stiffness, operator.layout, operator.dtype)
    a = operator.stiffness()

    def entries(slab: slice) -> Entries:
        i, j = np.nonzero(part := a.local[slab])
        return Entries(a.rows[slab][i], a.cols[j], part[i, j])

    return collect_rows(operator.layout, a.dtype, map(entries, a.slabs()))


def _of_products(
    operator: Operator, adjoint: Operator, sums: Array, mass: SparseRows | None
) -> list[Operator]:
    def multiply(x: Array) -> Array:
        both = operator.multiply_stiffness(x) + adjoint.multiply_stiffness(x)
        return np.asarray(both / 2 - sums * x)

    # A + Aᴴ is rounding for waves, and has the wrong sign for a backward problem.
    layout, probe = operator.layout, operator.layout.random(0)
    size = layout.length(probe) * layout.length(operator.multiply_stiffness(probe))
    if not operator.grid.max(-layout.dot(probe, multiply(probe)).real > _NO_LOSS * size):
        return []
    own = Operator(_Products(operator, multiply), mass and DerivedRows(mass, operator.storage))
    operator.adopt(own)
    return [own]


class _Products(Storage):
    def __init__(self, operator: Operator, multiply: Callable[[Array], Array]) -> None:
        super().__init__(operator.shape, operator.dtype, operator.grid)
        self._multiply, self.layout = multiply, operator.layout

    def multiply(self, x: Array) -> Array:
        return self._multiply(x)

    def dense(self) -> DistMatrix:
        mine, columns = self.layout.mine, range(self.n)
        images = [self.multiply(np.eye(1, self.n, j)[0, mine]) for j in columns]
        return assemble(
            (self.n,) * 2, self.dtype, [Block(mine.start, 0, np.array(images).T)], self.grid
        )
