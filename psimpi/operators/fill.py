"""Forecasts of solves with a sparse matrix: by factors, from its graph's width, or by steps."""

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
    """The entries that a solver holds, and the seconds of one core to make it and to solve."""

    entries: float
    factor_seconds: float
    solve_seconds: float
    is_iterative: bool = False


def forecast_fill(a: SparseRows, *, is_hermitian: bool = False) -> Fill:
    """Forecast by nested dissection, whose top separator becomes a dense block. Collective."""
    n, width = a.layout.n, a.layout.largest(np.array(_width(a, is_hermitian=is_hermitian)))
    entries = a.entry_count + n * min(2 * width, 6 * np.log2(width + 1)) + 14 * width**2
    entries = min(entries, n * n)
    seconds = RATES.factor_row * n + RATES.factor_entry * entries
    # A width near n means an expander, whose factors are plainly dense.
    seconds += RATES.factor_cube * min(width**3, n**3 / 30)
    return Fill(entries, seconds, RATES.solve_entry * (entries + 13 * n))


def iteration_seconds(entries: float, n: int, ranks: int = 1) -> float:
    """Forecast a step of conjugate gradients with the diagonal, for a real matrix."""
    return (entries + 6 * n) * RATES.iteration_entry / ranks + 8 * RATES.step_call


def _width(a: SparseRows, *, is_hermitian: bool) -> float:
    """Estimate the separator's size: the widest front of a sweep over this rank's unknowns."""
    local, n = a.local, a.layout.n
    filled = np.flatnonzero(np.diff(local.indptr))
    if not len(filled):
        return 0.0
    ends = local.indices[[local.indptr[filled], local.indptr[filled + 1] - 1]]
    band = float(np.abs(ends - (filled + a.layout.mine.start)).max())
    if band <= 1.5 * np.sqrt(n):
        return band  # no order of a two-dimensional grid would be much better
    block = local if a.layout.comm.size == 1 else local[:, a.layout.mine]
    graph = sparse.csr_array((block.data != 0, block.indices, block.indptr), block.shape)
    if not (is_hermitian and graph.data.all() and graph.diagonal().all()):
        graph = sparse.csr_array(graph + graph.T + sparse.eye_array(block.shape[0], dtype=bool))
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
