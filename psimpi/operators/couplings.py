"""A's entries, each beside its mirror image in Aᴴ, whatever form A is held in."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psimpi.array_types import Array
from psimpi.distributed.halo import Halo
from psimpi.distributed.rows import SparseRows
from psimpi.operators.adjoint import DENSE_UP_TO
from psimpi.operators.operator import Operator
from psimpi.operators.probing import probed_rows


class Pairs(NamedTuple):
    """Places (i, j), with the entries of A and of Aᴴ there. One of the two may be 0."""

    i: Array
    j: Array
    entries: Array
    mirrored: Array


@dataclass(frozen=True)
class Couplings:
    """This rank's pairs, which `pieces` yields without communication.

    `extend` is collective. It turns this rank's rows of a vector into the array that i and j index,
    which keeps the order of the unknowns. `diagonal` has this rank's rows.
    """

    pieces: Callable[[], Iterator[Pairs]]
    extend: Callable[[Array], Array]
    diagonal: Array


def couplings_of(operator: Operator) -> Couplings | None:
    """Return them, unless there are only products and those do not reveal the entries. Collective.

    The operator has a diagonal mass matrix, or none.
    """
    if operator.is_sparse:
        return _of_rows(operator.rows())
    if operator.is_dense or operator.n <= DENSE_UP_TO:
        return _of_dense(operator)
    rows = probed_rows(operator.multiply_stiffness, operator.layout, operator.dtype)
    return _of_rows(rows) if rows else None


def _of_rows(a: SparseRows) -> Couplings:
    adjoint = a.adjoint().local
    either = a.like(abs(a.local) + abs(adjoint))
    halo = Halo(either)

    def pieces() -> Iterator[Pairs]:
        if either.local.nnz:
            i = np.repeat(np.arange(a.layout.count), np.diff(either.local.indptr))
            values = (np.asarray(x[i, either.local.indices]).ravel() for x in (a.local, adjoint))
            yield Pairs(i + halo.own.start, halo.matrix.indices, *values)

    return Couplings(pieces, halo.padded, a.diagonal())


def _of_dense(operator: Operator) -> Couplings:
    b, layout = operator.dense(), operator.layout  # M⁻¹A
    masses = layout.whole(operator.multiply_mass(np.ones(layout.count))).real
    adjoint = b.adjoint()

    def pieces() -> Iterator[Pairs]:
        for slab in b.slabs():
            here, there = b.local[slab], adjoint.local[slab]
            places = np.nonzero((here != 0) | (there != 0))
            i, j = b.rows[slab][places[0]], b.cols[places[1]]
            yield Pairs(i, j, masses[i] * here[places], masses[j] * there[places])

    return Couplings(pieces, layout.whole, (masses * b.diagonal())[layout.mine])
