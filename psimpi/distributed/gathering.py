"""Thin parts of a block-cyclic matrix, gathered on several ranks. Each entry travels once."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from psimpi.array_types import Array
from psimpi.backends.mpi import Comm
from psimpi.distributed.grid import Grid
from psimpi.distributed.layout import local_index, owner
from psimpi.distributed.panels import Operand
from psimpi.distributed.pipeline import Broadcast, Pipeline, Slicer
from psimpi.distributed.triangles import places


def as_slice(index: Array) -> Array | slice:
    """Return consecutive indices as a slice, which is many times quicker."""
    is_run = len(index) and index[-1] - index[0] == len(index) - 1 and (np.diff(index) == 1).all()
    return slice(index[0], index[-1] + 1) if is_run else index


def rectangle(rows: Array, cols: Array) -> tuple[Array | slice, ...]:
    """Return the index of rows × cols."""
    i, j = as_slice(rows), as_slice(cols)
    return (i, j) if isinstance(i, slice) or isinstance(j, slice) else np.ix_(i, j)


def shares(indices: Array, block: int, parts: int) -> list[Array]:
    """Return for each process the places in `indices` of those that it holds."""
    owners = owner(indices, block, parts)
    return [np.flatnonzero(owners == part) for part in range(parts)]


def gather_block(x: Operand, rows: slice, cols: slice, out: Array) -> Array:
    """Copy x[rows, cols] into `out` on every rank, and return that. Collective."""
    mine, owners = _split(x, rows, cols)
    pieces = all_pieces(x.grid, x.grid.comm, mine, [(len(i), len(j)) for i, j in owners])
    return _joined(owners, pieces, out)


@contextmanager
def gathering(x: Operand, rows: slice, cols: slice, out: Array, flops: float) -> Iterator[Slicer]:
    """Do as `gather_block` does, during some arithmetic that leaves the block alone. Collective.

    That is as for `Pipeline.working`.
    """
    grid, (mine, owners) = x.grid, _split(x, rows, cols)
    pieces = [np.empty((len(i), len(j)), mine.dtype) for i, j in owners]
    pieces[grid.rank][...] = mine
    sent = [Broadcast(piece, root, grid.comm) for root, piece in enumerate(pieces) if grid.size > 1]
    # The first step is empty. Taking it sends the second off.
    with Pipeline(grid, lambda step: (sent if step else [], None), 2, 2) as pipeline:
        pipeline.take(0)
        with pipeline.working(flops) as slices:
            yield slices
        pipeline.take(1)
    pieces[grid.rank] = mine  # its broadcast may have used the copy as scratch space
    _joined(owners, pieces, out)


def _split(x: Operand, rows: slice, cols: slice) -> tuple[Array, list[tuple[Array, Array]]]:
    """Return this rank's part of a block, and the places in the block of each rank's part."""
    down, across = (
        shares(np.r_[span], x.block, parts)
        for span, parts in zip((rows, cols), x.grid.shape, strict=True)
    )
    mine = x.local[places(x.rows, rows.start, rows.stop), places(x.cols, cols.start, cols.stop)]
    return mine, [(i, j) for i in down for j in across]


def _joined(owners: list[tuple[Array, Array]], pieces: list[Array], out: Array) -> Array:
    for (i, j), piece in zip(owners, pieces, strict=True):
        if piece.size:
            out[rectangle(i, j)] = piece
    return out


def gather_rows(x: Operand, rows: Array, cols: slice) -> Array:
    """Return some global rows, as far as they are in these local columns. Collective."""
    grid, parts = x.grid, x.grid.shape[0]
    owners = shares(rows, x.block, parts)
    mine = x.local[as_slice(local_index(rows[owners[grid.row]], x.block, parts)), cols]
    pieces = all_pieces(grid, grid.col_comm, mine, [(len(i), mine.shape[1]) for i in owners])
    values = np.empty((len(rows), mine.shape[1]), x.local.dtype)
    for i, piece in zip(owners, pieces, strict=True):
        values[as_slice(i)] = piece
    return values


def set_rows(x: Operand, rows: Array, cols: slice, values: Array) -> None:
    """Store this rank's share of what `gather_rows` would return."""
    parts = x.grid.shape[0]
    held = shares(rows, x.block, parts)[x.grid.row]
    x.local[as_slice(local_index(rows[held], x.block, parts)), cols] = values[as_slice(held)]


def all_pieces(
    grid: Grid, comm: Comm, mine: Array, shapes: Sequence[tuple[int, int]]
) -> list[Array]:
    """Return the piece of each rank of `comm`, in scratch space. Collective."""
    if comm.size == 1:
        return [mine]
    counts = [math.prod(shape) for shape in shapes]
    flat = grid.buffer("gathered", (1, sum(counts)), mine.dtype)[0]
    parts = np.split(flat, np.cumsum(counts)[:-1])
    comm.Allgatherv(np.ascontiguousarray(mine), (flat, counts))
    grid.meter.received(flat.nbytes - mine.nbytes)
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
