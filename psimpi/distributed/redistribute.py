"""Moving entries into, out of and within the block-cyclic layout, a bounded piece at a time."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np

from psimpi.array_types import Array
from psimpi.backends.mpi import Comm, unlimited
from psimpi.distributed.gathering import rectangle
from psimpi.distributed.grid import Grid
from psimpi.distributed.layout import local_count, local_index, owned, owner
from psimpi.distributed.lockstep import in_lockstep
from psimpi.distributed.panels import Operand
from psimpi.submatrices import PIECE_BYTES, Block, Piece


def exchange(grid: Grid, comm: Comm, messages: list[Any]) -> list[Any]:
    """Send message i, a tuple of arrays or None, to rank i of `comm`. Collective."""
    mine, messages[comm.rank] = messages[comm.rank], None
    received = unlimited(comm).alltoall(messages)
    for message in received:
        if message is not None:
            grid.meter.received(sum(part.nbytes for part in message))
    received[comm.rank] = mine
    return received


def place(matrix: Operand, rectangles: Iterable[tuple[Array, Array, Array]]) -> None:
    """Set matrix[rows × cols] = values for each of every rank's triples. Collective.

    A PsimpiError from one rank's iterable is raised on all.
    """
    nothing = np.empty(0, int)
    for triple in in_lockstep(matrix.grid.comm, iter(rectangles)):
        scatter(matrix, *(triple or (nothing, nothing, nothing)))


def stripes(matrix: Operand, by: Literal["rows", "columns"] = "rows") -> Iterator[Block]:
    """Redistribute the matrix as stripes of whole rows or whole columns. Collective.

    Every rank yields equally often, so a stripe may be empty. Together they cover the matrix.
    """
    grid, block = matrix.grid, matrix.block
    if by == "rows":
        local, mine, comm, (n, m) = matrix.local, matrix.rows, grid.row_comm, matrix.shape
    else:
        local, mine, comm, (m, n) = matrix.local.T, matrix.cols, grid.col_comm, matrix.shape
    # No stripe crosses the edge of a tile, so its rows are consecutive in the whole matrix.
    longest = local_count(n, block, 0, grid.size // comm.size)
    height = max(PIECE_BYTES // (matrix.local.dtype.itemsize * max(m, 1)), 1)
    spans = [
        slice(start, min(start + height, tile + block))
        for tile in range(0, longest, block)
        for start in range(tile, min(tile + block, longest), height)
    ]
    spans += [slice(0, 0)] * (-len(spans) % comm.size)
    for turn in range(0, len(spans), comm.size):
        batch = spans[turn : turn + comm.size]
        rows = mine[batch[comm.rank]]
        stripe = np.empty((len(rows), m), matrix.local.dtype)
        for part, (values,) in enumerate(exchange(grid, comm, [(local[s],) for s in batch])):
            stripe[:, owned(m, block, part, comm.size)] = values
        first = int(rows[0]) if len(rows) else 0
        yield Block(first, 0, stripe) if by == "rows" else Block(0, first, stripe.T)


def matching_slabs(matrix: Operand) -> list[slice]:
    """Cut the local rows into the same number of bounded slabs on every rank."""
    rows, cols = (
        local_count(n, matrix.block, 0, parts)
        for n, parts in zip(matrix.shape, matrix.grid.shape, strict=True)
    )
    step = max(PIECE_BYTES // (matrix.local.dtype.itemsize * max(cols, 1)), 1)
    return [slice(start, start + step) for start in range(0, rows, step)]


def add_piece(matrix: Operand, piece: Piece | None) -> None:
    """Add one piece from each rank to the matrix. Collective."""
    grid, block, (pr, pc) = matrix.grid, matrix.block, matrix.grid.shape
    messages: list[Any] = [None] * grid.size
    if isinstance(piece, Block):
        height, width = piece.values.shape
        rows, cols = piece.row + np.arange(height), piece.col + np.arange(width)
        messages = _rectangles(matrix, rows, cols, piece.values)
    elif piece is not None:
        rows, cols = piece.rows.astype(np.int64), piece.cols.astype(np.int64)
        ranks = owner(rows, block, pr) * pc + owner(cols, block, pc)
        order = np.argsort(ranks, kind="stable")
        i, j = local_index(rows, block, pr), local_index(cols, block, pc)
        shares = np.split(order, np.searchsorted(ranks[order], np.arange(1, grid.size)))
        messages = [(i[k], j[k], piece.values[k]) if k.size else None for k in shares]
    with np.errstate(over="ignore", invalid="ignore"):
        for i, j, values in filter(None, exchange(grid, grid.comm, messages)):
            if values.ndim == 1:
                np.add.at(matrix.local, (i, j), values)
            else:
                matrix.local[rectangle(i, j)] += values


def scatter(matrix: Operand, rows: Array, cols: Array, values: Array) -> None:
    """Set matrix[rows × cols] = values, with one such rectangle from each rank. Collective."""
    messages = _rectangles(matrix, rows, cols, values)
    for i, j, part in filter(None, exchange(matrix.grid, matrix.grid.comm, messages)):
        matrix.local[rectangle(i, j)] = part


def _rectangles(matrix: Operand, rows: Array, cols: Array, values: Array) -> list[Any]:
    """Split values, which belong at rows × cols, into each rank's local indices and share."""

    def shares(index: Array, parts: int) -> list[tuple[Array, Array]]:
        order = np.argsort(index)
        owners = owner(index[order], matrix.block, parts)
        picks = (order[owners == part] for part in range(parts))
        return [(k, local_index(index[k], matrix.block, parts)) for k in picks]

    col_shares = shares(cols, matrix.grid.shape[1])
    return [
        (i, j, values[rectangle(ii, jj)]) if i.size and j.size else None
        for ii, i in shares(rows, matrix.grid.shape[0])
        for jj, j in col_shares
    ]
