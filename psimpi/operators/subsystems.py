"""The independent subsystems of a sparse matrix, such as the chemistry in each cell of a mesh."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from psimpi.array_types import Array
from psimpi.backends.mpi import unlimited
from psimpi.distributed.sparse import as_graph
from psimpi.operators.operator import Operator

_GROUP = 48  # unknowns; a dense product of this order takes about as long as the call to it


def subsystems(operator: Operator, largest: int) -> list[tuple[Array, Array]] | None:
    """Return this rank's share of the subsystems, as unknowns and a dense matrix. Collective.

    Small ones are joined with others of about their norm. Return None if the matrix is not sparse,
    has a mass matrix, or has a subsystem with more than `largest` unknowns.
    """
    if not operator.is_sparse or operator.mass or operator.n <= largest:
        return None
    comm = operator.layout.comm
    a = sparse.csr_array(sparse.vstack(unlimited(comm).allgather(operator.rows().local)))
    count, labels = connected_components(as_graph(a != 0), directed=False)
    sizes, norms = np.bincount(labels), np.zeros(count)
    if sizes.max() > largest:
        return None
    np.maximum.at(norms, labels, abs(a).sum(axis=1))
    order, group_of = operator.grid.decide(lambda: np.argsort(norms)), np.zeros(count, int)
    group_of[order] = (np.cumsum(sizes[order]) - 1) // _GROUP
    groups = np.unique(group_of)[comm.rank :: comm.size]
    members = (np.flatnonzero(group_of[labels] == group) for group in groups)
    return [(unknowns, a[unknowns][:, unknowns].toarray()) for unknowns in members]
