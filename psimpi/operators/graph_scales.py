"""Numbers on a graph's vertices, from their ratios along its edges.

Entry (i, j) of a matrix of `ratios` asks for d_j = ratio·d_i, and its pattern is symmetric. Only
the edges of a spanning forest are used, so the caller checks the others.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from psimpi.array_types import Array, Sparse
from psimpi.backends.mpi import unlimited
from psimpi.distributed.rows import RowLayout, SparseRows
from psimpi.distributed.sparse import as_graph
from psimpi.operators.components import labels_at_ends


def along_trees(ratios: Sparse) -> tuple[Array, Array]:
    """Return d, which is 1 at the first vertex of each component, and each vertex's component."""
    graph, n = as_graph(ratios), ratios.shape[0]
    if not graph.nnz:
        return np.ones(n), np.arange(n)
    labels = connected_components(graph, directed=False)[1]
    roots = np.unique(labels, return_index=True)[1]
    # One more vertex joins the components.
    hub = sparse.csr_array((np.ones(len(roots)), roots, [0, len(roots)]), (1, n))
    graph = sparse.hstack([sparse.vstack([graph, hub]), sparse.csr_array((n + 1, 1))], "csr")
    order, parents = breadth_first_order(as_graph(graph), n)
    steps = np.asarray(graph[parents[order[1:]], order[1:]]).ravel()
    scales = [1.0] * (n + 1)
    for j, i, step in zip(
        *(x.tolist() for x in (order[1:], parents[order[1:]], steps)), strict=True
    ):
        scales[j] = scales[i] * step
    return np.array(scales[:n]), labels


def across_ranks(ratios: SparseRows, notify: Callable[[str], None]) -> tuple[Array, Array]:
    """Return this rank's part of d, with the mean 1 on each component, and labels. Collective.

    Each rank solves the components among its own vertices, and contracts each to one vertex. Rank
    0 scales those against each other, by one edge for each pair that touches.
    """
    layout, comm = ratios.layout, unlimited(ratios.layout.comm)
    scales, own = along_trees(ratios.local[:, layout.mine])
    shares = np.array([np.bincount(own), np.bincount(own, scales)])  # each one's size and sum
    contracted = RowLayout.of_counts(layout.comm, shares.shape[1])
    first = contracted.mine.start
    tails, heads = labels_at_ends(ratios, own.astype(np.int64) + first)
    steps = ratios.local.data * np.divide(*labels_at_ends(ratios, scales))
    cut = np.flatnonzero(tails != heads)
    cut = cut[np.unique(tails[cut] * contracted.n + heads[cut], return_index=True)[1]]
    edges = steps[cut], (tails[cut] - first, heads[cut])
    rest = SparseRows(contracted, sparse.csr_array(edges, (contracted.count, contracted.n)))
    whole, all_shares = (
        rest.on_root("find the weights of the unknowns", notify),
        comm.gather(shares),
    )
    answers = []
    if whole is not None and all_shares is not None:
        (factors, labels), (sizes, sums) = along_trees(whole), np.hstack(all_shares)
        factors *= (np.bincount(labels, sizes) / np.bincount(labels, factors * sums))[labels]
        answers = [(factors[span], labels[span]) for span in contracted.spans]
    factors, labels = comm.scatter(answers) if comm.size > 1 else answers[0]
    return scales * factors[own], labels[own]
