"""The lower triangle of a block-cyclic matrix: products into it, and its mirror image."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from psimpi.array_types import Array
from psimpi.backends.blas import accumulate
from psimpi.backends.mpi import mpi
from psimpi.distributed.grid import Grid
from psimpi.distributed.layout import owner

_STAIR_WIDTH = 128  # narrower steps waste fewer flops above the diagonal, but slow BLAS
_STRIP_ROWS = 128  # so many cache lines, one a row, stay in the first-level cache


def accumulate_lower(c: Array, a: Array, b: Array, rows: Array, cols: Array) -> int:
    """Add a·b to c where rows[i] ≥ cols[j], and to a few entries beside; count the entries.

    `rows` and `cols` ascend. The staircase is halved again and again, so most of the work is in
    large rectangles.
    """
    if not c.size or rows[-1] < cols[0]:
        return 0
    top, end = np.searchsorted(rows, cols[0]), np.searchsorted(cols, rows[-1], "right")
    c, a, b, rows, cols = c[top:, :end], a[top:], b[:, :end], rows[top:], cols[:end]
    if len(cols) <= _STAIR_WIDTH or rows[0] >= cols[-1]:
        accumulate(c, a, b)
        return c.size
    j = -(-len(cols) // (2 * _STAIR_WIDTH)) * _STAIR_WIDTH
    i = np.searchsorted(rows, cols[j - 1], "right")
    accumulate(c[i:, :j], a[i:], b[:, :j])
    above = accumulate_lower(c[:i, :j], a[:i], b[:, :j], rows[:i], cols[:j])
    return c[i:, :j].size + above + accumulate_lower(c[i:, j:], a[i:], b[:, j:], rows[i:], cols[j:])


def strips(n: int, block: int) -> list[range]:
    """Cut n indices into short ranges, none of which crosses the edge of a tile."""
    return [
        range(start, min(start + _STRIP_ROWS, tile + block, n))
        for tile in range(0, n, block)
        for start in range(tile, min(tile + block, n), _STRIP_ROWS)
    ]


def places(indices: Array, start: int, stop: int) -> slice:
    """Return the local places of the global indices from `start` up to `stop`."""
    return slice(*np.searchsorted(indices, [start, stop]).tolist())


def reflections(
    local: Array, rows: Array, cols: Array, n: int, block: int, grid: Grid
) -> Iterator[tuple[Array | slice, slice, Array]]:
    """Yield (i, j, values): what a Hermitian matrix with this lower triangle has at local[i, j].

    They cover the upper triangle and the small squares on the diagonal. Collective.
    """
    (pr, pc), every = grid.shape, strips(n, block)
    count = max(pr, pc) * math.ceil(_STRIP_ROWS / min(block, _STRIP_ROWS))  # busies all ranks
    for first in range(0, len(every), count):
        requests: list[Any] = []
        arrivals, leaving = [], []
        for strip in every[first : first + count]:
            tile = strip.start // block
            across, down = (places(x, strip.start, strip.stop) for x in (rows, cols))
            for row in range(pr if tile % pr == grid.row else 0):
                peer, j = row * pc + tile % pc, _owned(cols, strip.start, block, row, pr)
                if peer != grid.rank:
                    leaving.append(np.ascontiguousarray(local[across, j]))
                    requests.append(grid.comm.Isend(leaving[-1], peer))
            for col in range(pc if tile % pc == grid.col else 0):
                peer, i = tile % pr * pc + col, _owned(rows, strip.start, block, col, pc)
                if peer == grid.rank:
                    values = local[across, _owned(cols, strip.start, block, grid.row, pr)]
                    corner = np.tril(local[across, down], -1)
                    corner = corner + corner.T.conj() + np.diag(local[across, down].diagonal().real)
                    yield across, down, corner
                else:
                    values = np.empty((len(strip), len(rows[i])), local.dtype)
                    requests.append(grid.comm.Irecv(values, peer))
                    grid.meter.received(values.nbytes)
                arrivals.append((i, down, values))
        if requests:
            mpi().Request.Waitall(requests)
        for i, j, values in arrivals:
            yield i, j, values.T.conj()


def _owned(indices: Array, stop: int, block: int, part: int, parts: int) -> Array | slice:
    """Return the places of the indices below `stop` that the other axis deals to `part`."""
    before = indices[: np.searchsorted(indices, stop)]
    chosen = np.flatnonzero(owner(before, block, parts) == part)
    return slice(len(before)) if len(chosen) == len(before) else chosen
