"""A forecast of what factoring a sparse matrix costs, from the width of its graph."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from psimpi.costs import RATES
from psimpi.distributed.rows import SparseRows
from psimpi.distributed.sparse import as_graph

_DENSE_ROW = 10.0  # times √n entries. Such rows are eliminated last, and make no fill.


@dataclass(frozen=True)
class Fill:
    """The entries of the factors, and the seconds of one core to factor and to solve."""

    entries: float
    factor_seconds: float
    solve_seconds: float


def forecast_fill(a: SparseRows) -> Fill:
    """Forecast by nested dissection, whose top separator becomes a dense block. Collective."""
    n, width = a.layout.n, a.layout.largest(np.array(_width(a)))
    entries = a.entry_count + n * min(2 * width, 6 * np.log2(width + 1)) + 14 * width**2
    entries = min(entries, n * n)
    seconds = RATES.factor_row * n + RATES.factor_entry * entries
    # A width near n means an expander, whose factors are plainly dense.
    seconds += RATES.factor_cube * min(width**3, n**3 / 30)
    return Fill(entries, seconds, RATES.solve_entry * (entries + 13 * n))


def _width(a: SparseRows) -> float:
    """Estimate the separator's size: the widest front of a sweep over this rank's unknowns."""
    local, n = a.local, a.layout.n
    filled = np.flatnonzero(np.diff(local.indptr))
    if not len(filled):
        return 0.0
    ends = local.indices[[local.indptr[filled], local.indptr[filled + 1] - 1]]
    band = float(np.abs(ends - (filled + a.layout.mine.start)).max())
    if band <= 1.5 * np.sqrt(n):
        return band  # no order of a two-dimensional grid would be much better
    block = local[:, a.layout.mine] != 0
    graph = sparse.csr_array(block + block.T + sparse.eye_array(block.shape[0], dtype=bool))
    kept = np.diff(graph.indptr) <= _DENSE_ROW * np.sqrt(n)
    graph = graph if kept.all() else graph[kept][:, kept]
    if not graph.shape[0]:
        return band
    place = np.argsort(reverse_cuthill_mckee(as_graph(graph), symmetric_mode=True))
    first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    # An unknown is in the front from its first neighbour's turn until its own.
    front = np.cumsum(np.bincount(first, minlength=len(place)) - 1).max()
    front *= a.layout.comm.size ** (1 / 3)  # the other ranks' unknowns widen it
    cycles = max((graph.nnz - 3 * len(place)) / 2 + 2, 1) * a.layout.comm.size  # a tree has no fill
    return float(min(band, min(front, cycles) + np.count_nonzero(~kept)))
