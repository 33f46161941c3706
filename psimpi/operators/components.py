"""The connected components of a graph whose rows are spread over the ranks.

Each rank contracts the components among its own vertices to single vertices. Rank 0 joins those by
the edges that are left, which for a mesh are only the ones between the ranks.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from psimpi.array_types import Array, Sparse
from psimpi.backends.mpi import unlimited
from psimpi.distributed.halo import Halo
from psimpi.distributed.rows import RowLayout, SparseRows
from psimpi.distributed.sparse import as_graph

Connection = Literal["weak", "strong"]


class Components(NamedTuple):
    """The component of each of this rank's vertices, and the size of the largest on any ranks."""

    labels: Array
    largest: int


def components(
    graph: SparseRows, connection: Connection, notify: Callable[[str], None]
) -> Components:
    """Find the components of the graph whose edges are the stored entries. Collective."""
    layout, comm = graph.layout, unlimited(graph.layout.comm)
    if comm.size == 1:
        labels = _labels(graph.local, connection)
        return Components(labels, int(np.bincount(labels).max(initial=0)))
    own = _labels(graph.local[:, layout.mine], connection)
    sizes = np.bincount(own)
    contracted = RowLayout.of_counts(layout.comm, len(sizes))
    first = contracted.mine.start
    tails, heads = labels_at_ends(graph, own.astype(np.int64) + first)
    between = tails != heads
    edges = np.ones(between.sum(), bool), (tails[between] - first, heads[between])
    rest = SparseRows(contracted, sparse.csr_array(edges, (len(sizes), contracted.n)))
    whole = rest.on_root("search the matrix's graph for cycles", notify)
    all_sizes, answers = comm.gather(sizes), None
    if all_sizes is not None:
        joined = _labels(whole, connection)
        largest = int(np.bincount(joined, np.concatenate(all_sizes)).max(initial=0))
        answers = [(joined[span], largest) for span in contracted.spans]
    joined, largest = comm.scatter(answers)
    return Components(joined[own], largest)


def labels_at_ends(a: SparseRows, labels: Array) -> tuple[Array, Array]:
    """Return the labels of the row and of the column of each stored entry. Collective."""
    halo = Halo(a)
    return np.repeat(labels, np.diff(a.local.indptr)), halo.padded(labels)[halo.matrix.indices]


def _labels(graph: Sparse, connection: Connection) -> Array:
    return np.asarray(connected_components(as_graph(graph), connection=connection)[1])
