"""The independent subsystems of a sparse matrix, such as the chemistry in each cell of a mesh."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from psimpi.array_types import Array, Sparse
from psimpi.backends.mpi import unlimited
from psimpi.distributed.sparse import as_graph
from psimpi.operators.operator import Operator

GROUP = 48  # unknowns; a dense product of this order takes about as long as the call to it


def subsystems(operator: Operator, largest: int) -> list[Array] | None:
    """Return the unknowns of each subsystem. Collective.

    Small ones are joined with others of about their norm. Return None if the matrix is not sparse,
    has a mass matrix, or has a subsystem with more than `largest` unknowns.
    """
    if not operator.is_sparse or operator.mass or operator.n < 2 * GROUP:
        return None
    return operator.remember(("subsystems", largest), lambda: _find(operator, largest))


def own_subsystems(operator: Operator, groups: list[Array]) -> list[tuple[Array, Array]]:
    """Return this rank's share of the subsystems, as unknowns and a dense matrix. Collective."""
    a, comm = _on_every_rank(operator), operator.layout.comm
    return [(own, a[own][:, own].toarray()) for own in groups[comm.rank :: comm.size]]


def _on_every_rank(operator: Operator) -> Sparse:
    blocks = unlimited(operator.layout.comm).allgather(operator.rows().local)
    return sparse.csr_array(sparse.vstack(blocks))


def _find(operator: Operator, largest: int) -> list[Array] | None:
    a = _on_every_rank(operator)
    count, labels = connected_components(as_graph(a != 0), directed=False)
    sizes, norms = np.bincount(labels), np.zeros(count)
    if sizes.max() > largest:
        return None
    np.maximum.at(norms, labels, abs(a).sum(axis=1))
    order, group_of = operator.grid.decide(lambda: np.argsort(norms)), np.zeros(count, int)
    group_of[order] = (np.cumsum(sizes[order]) - 1) // GROUP
    return [np.flatnonzero(group_of[labels] == group) for group in np.unique(group_of)]
