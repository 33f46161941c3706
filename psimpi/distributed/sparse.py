"""A sparse copy of a matrix on every rank, and dense matrices built from it by columns."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from psimpi.array_types import Array, Sparse
from psimpi.backends import passes
from psimpi.backends.mpi import unlimited
from psimpi.distributed.layout import local_count, owned
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.redistribute import exchange

ENTRIES_PER_ROW = 64  # beyond this, dense BLAS is faster and a copy on every rank is too large
STRIP_WIDTH = 64  # columns that a rank computes between two exchanges


def replicated_sparse(matrix: DistMatrix) -> Sparse | None:
    """Return the matrix as CSR on every rank, or None if it has too many entries. Collective."""
    grid, n = matrix.grid, matrix.shape[0]
    entries_left = ENTRIES_PER_ROW * n
    found = [np.empty(0, np.intp)]
    for slab in matrix.slabs():
        found.append(np.flatnonzero(matrix.local[slab] != 0) + slab.start * len(matrix.cols))
        entries_left -= found[-1].size
        if entries_left < 0:
            break
    if grid.total(ENTRIES_PER_ROW * n - entries_left) > ENTRIES_PER_ROW * n:
        return None
    i, j = np.divmod(np.concatenate(found), max(len(matrix.cols), 1))
    parts = unlimited(grid.comm).allgather((matrix.rows[i], matrix.cols[j], matrix.local[i, j]))
    rows, cols, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    return sparse.csr_array((values, (rows.astype(np.int32), cols.astype(np.int32))), matrix.shape)


def abs_sums(a: DistMatrix | Sparse, axis: int) -> Array:
    """Return the sums of |entries| along `axis`, for a dense or a sparse matrix. Collective."""
    if isinstance(a, np.ndarray):
        return passes.abs_sums(a, axis)
    return a.abs_sums(axis) if isinstance(a, DistMatrix) else np.asarray(abs(a).sum(axis=axis))


def add_sparse(matrix: DistMatrix, a: Sparse) -> None:
    """Add a sparse matrix that every rank holds, in place."""
    mine = sparse.csr_array(a)[matrix.rows][:, matrix.cols].tocoo()
    matrix.local[mine.row, mine.col] += mine.data


def bandwidth(a: Sparse) -> int:
    """Return the largest distance of an entry from the diagonal."""
    entries = a.tocoo()
    return int(np.abs(entries.row - entries.col).max(initial=0))


def as_graph(a: Sparse) -> Sparse:
    """Return the matrix as CSR with 32-bit indices, the only ones that SciPy's csgraph reads."""
    a = sparse.csr_array(a)
    if max(a.nnz, *a.shape) > np.iinfo(np.int32).max:
        return a  # which csgraph refuses; narrowing would corrupt it
    indices, starts = (x.astype(np.int32, copy=False) for x in (a.indices, a.indptr))
    return sparse.csr_array((a.data, indices, starts), a.shape)


def narrowing_order(a: Sparse) -> Array | None:
    """Return an order of the unknowns that at least halves the bandwidth, if one is found."""
    pattern = as_graph(abs(a) + abs(a).T)
    order: Array = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    return order if 2 * bandwidth(a[order][:, order]) < bandwidth(a) else None


def from_columns(
    like: DistMatrix, count: int, columns: Callable[[Array], Sequence[tuple[int, Array]]]
) -> list[DistMatrix]:
    """Build `count` matrices whose columns can be computed independently. Collective.

    For a few ascending column indices, `columns` returns each matrix's values there as a pair:
    the index of the first non-zero row, and the rows from there to the last non-zero one. The
    ranks of a process column divide its columns among them, so all do equal work.
    """
    grid, block, n, (pr, pc) = like.grid, like.block, like.shape[0], like.grid.shape
    results = [DistMatrix.zeros(like.shape, like.dtype, grid, block) for _ in range(count)]
    rows_of = [owned(n, block, part, pr) for part in range(pr)]
    width = local_count(like.shape[1], block, grid.col, pc)
    step = min(STRIP_WIDTH, max(-(-width // pr), 1))
    for start in range(0, width, step * pr):
        spans = [slice(start + part * step, start + (part + 1) * step) for part in range(pr)]
        mine = like.cols[spans[grid.row]]
        strips = columns(mine) if mine.size else [(0, np.empty((0, 0)))] * count
        for result, (first, values) in zip(results, strips, strict=True):
            messages = []
            for rows in rows_of:
                ends = np.searchsorted(rows, [first, first + len(values)])
                messages.append((ends, values[rows[slice(*ends)] - first] if pr > 1 else values))
            for span, (ends, part) in zip(
                spans, exchange(grid, grid.col_comm, messages), strict=True
            ):
                if part.size:
                    result.local[slice(*ends), span] = part
    return results
