"""SUMMA: C += A·B as a sum of outer products of panels, sent along process rows and columns.

A panel joins tiles of the inner dimension that share both their owners, so it is wide whatever
the block size, and each side needs one broadcast. Tiles that are zero are neither sent nor
multiplied. The schedule depends only on the table of non-zero tiles, which all ranks share.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from psimpi.array_types import Array
from psimpi.backends.blas import accumulate
from psimpi.backends.mpi import Comm, mpi
from psimpi.distributed.grid import Grid
from psimpi.distributed.layout import runs, tile_count
from psimpi.distributed.triangles import accumulate_lower

PANEL_WIDTH = 512  # two passes of OpenBLAS's inner blocking
_MAX_PADDING = 1.1  # a wider panel may do this many times the necessary flops, on zero tiles
_TOO_SMALL_TO_PLAN = 120**3  # multiply-adds that take less time than finding the zero tiles
_MESSAGE_BYTES = 1 << 30  # MPI counts in 32 bits
_PROGRESS_ROWS = 1024  # rows between two polls: a broadcast advances only during MPI calls
# Adding and subtracting this rounds entries of at most 1 to multiples of 2⁻⁵⁴, so that their
# products stay clear of single precision's slow subnormal numbers.
_SUBNORMAL_GUARD = np.float32(2.0**-30)


class Operand(Protocol):
    """A block-cyclic matrix, as SUMMA sees it."""

    grid: Grid
    block: int
    shape: tuple[int, int]
    local: Array


@dataclass(frozen=True)
class Panel:
    """Inner tiles that travel together, and the tile rows and columns of C that they touch."""

    tiles: tuple[int, ...]
    rows: Array
    cols: Array


def occupancy(matrix: Operand) -> Array:
    """Return the table of tiles that hold a non-zero entry. Collective."""
    grid, block, local = matrix.grid, matrix.block, matrix.local
    table = np.zeros([tile_count(n, block) for n in matrix.shape], np.uint8)
    if not grid.skips_tiles:
        return np.ones_like(table, bool)
    # A tile whose first entry is non-zero needs no search; only the others are read in full.
    mine = local[::block, ::block] != 0
    for i in np.flatnonzero(~mine.all(axis=1)):
        for cols in runs(~mine[i], block, local.shape[1]):
            used = (local[i * block : (i + 1) * block, cols] != 0).any(axis=0)
            found = np.logical_or.reduceat(used, np.arange(0, used.size, block))
            mine[i, cols.start // block : cols.start // block + found.size] = found
    table[grid.row :: grid.shape[0], grid.col :: grid.shape[1]] = mine
    return grid.sum(table).astype(bool)


def schedule(a: Array, b: Array, block: int, grid_shape: tuple[int, int]) -> list[Panel]:
    """Group the inner tiles into panels, given which tiles of A and B are non-zero."""
    period = math.lcm(*grid_shape)
    work = a.sum(axis=0) * b.sum(axis=1)
    panels: list[Panel] = []
    latest: dict[int, int] = {}  # for each pair of owners, its panel that may still grow
    for k in np.flatnonzero(work).tolist():
        if k % period in latest:
            panel = panels[latest[k % period]]
            wider = Panel((*panel.tiles, k), panel.rows | a[:, k], panel.cols | b[k])
            width = len(wider.tiles)
            padded = width * np.count_nonzero(wider.rows) * np.count_nonzero(wider.cols)
            if width * block <= PANEL_WIDTH and padded <= _MAX_PADDING * work[[*wider.tiles]].sum():
                panels[latest[k % period]] = wider
                continue
        latest[k % period] = len(panels)
        panels.append(Panel((k,), a[:, k], b[k]))
    return panels


def buffer_entries(rows: int, cols: int, block: int, grid_shape: tuple[int, int]) -> int:
    """Return the entries of scratch space that a rank with a rows × cols part needs at most."""
    sent = 0 if grid_shape == (1, 1) else rows + cols
    return 2 * sent * max(PANEL_WIDTH, min(block, rows * grid_shape[0]))


@dataclass(frozen=True)
class _Transfer:
    """A panel's two halves on their way to this rank, with the parts of C that they update."""

    left: Array
    right: Array
    rows: list[slice]
    cols: list[slice]
    requests: list[Any]


def multiply(
    c: Array,
    a: Operand,
    b: Operand,
    scales: tuple[float, float] = (1.0, 1.0),
    lower: tuple[Array, Array] | None = None,
) -> None:
    """Add (αA)·(βB) to the local part c, in c's precision. Collective.

    For a single-precision c, the scales (α, β) must bring all entries to 1 or below. Given the
    global rows and columns of c as `lower`, only the lower triangle is sure to be updated.
    """
    flop = c.itemsize / 4 * (2 if c.dtype.kind == "c" else 1)  # of one multiply and add
    alike = a.local.dtype == b.local.dtype == c.dtype
    if a.grid.size == 1 and alike and c.size * a.shape[1] <= _TOO_SMALL_TO_PLAN:
        accumulate(c, a.local, b.local)
        a.grid.meter.flops += flop * c.size * a.shape[1]
        return
    a_tiles = occupancy(a)
    panels = schedule(a_tiles, a_tiles if b is a else occupancy(b), a.block, a.grid.shape)
    transfers = (_start(panel, turn % 2, c, a, b, scales) for turn, panel in enumerate(panels))
    current = next(transfers, None)
    while current is not None:
        following = next(transfers, None)
        if current.requests:
            mpi().Request.Waitall(current.requests)
        entries = _update(c, current, following.requests if following else [], lower)
        a.grid.meter.flops += flop * entries * len(current.right)
        current = following


def _start(
    panel: Panel, slot: int, c: Array, a: Operand, b: Operand, scales: tuple[float, float]
) -> _Transfer:
    """Begin the two broadcasts of a panel. `slot` alternates between two sets of buffers."""
    grid, block = a.grid, a.block
    rows = runs(panel.rows[grid.row :: grid.shape[0]], block, c.shape[0])
    cols = runs(panel.cols[grid.col :: grid.shape[1]], block, c.shape[1])
    requests = []

    def inner(parts: int) -> list[slice]:
        spans: list[slice] = []
        for k in panel.tiles:
            start = k // parts * block
            stop = start + min(block, a.shape[1] - k * block)
            if spans and spans[-1].stop == start:
                start = spans.pop().start
            spans.append(slice(start, stop))
        return spans

    def send(side: int, local: Array, ii: list[slice], jj: list[slice], comm: Comm) -> Array:
        if comm.size == 1 and len(ii) == len(jj) == 1 and local.dtype == c.dtype:
            return local[ii[0], jj[0]]
        packed = grid.buffer((side, slot), (_length(ii), _length(jj)), c.dtype)
        root = panel.tiles[0] % comm.size
        if comm.rank == root:
            _pack(packed, local, ii, jj, scales[side])
        flat, step = packed.reshape(-1), _MESSAGE_BYTES // packed.itemsize
        for start in range(0, flat.size if comm.size > 1 else 0, step):
            requests.append(comm.Ibcast(flat[start : start + step], root=root))
            if comm.rank != root:
                grid.meter.received(flat[start : start + step].nbytes)
        return packed

    left = send(0, a.local, rows, inner(grid.shape[1]), grid.row_comm)
    right = send(1, b.local, inner(grid.shape[0]), cols, grid.col_comm)
    return _Transfer(left, right, rows, cols, requests)


def _pack(packed: Array, local: Array, ii: list[slice], jj: list[slice], scale: float) -> None:
    single = packed.dtype.char in "fF"
    for rows, packed_rows in _with_packed_spans(ii):
        for cols, packed_cols in _with_packed_spans(jj):
            target = packed[packed_rows, packed_cols]
            if single:
                np.multiply(local[rows, cols], scale, out=target, casting="same_kind")
            else:
                target[...] = local[rows, cols]
    if single:
        parts = packed.view(np.float32)
        parts += _SUBNORMAL_GUARD
        parts -= _SUBNORMAL_GUARD


def _update(
    c: Array, panel: _Transfer, pending: list[Any], lower: tuple[Array, Array] | None
) -> int:
    """Add a panel's outer product to c, and return the number of entries that it was added to.

    It pauses to poll the next panel's pending broadcasts.
    """
    entries = 0
    for rows, packed_rows in _with_packed_spans(panel.rows):
        start, left = rows.start, panel.left[packed_rows]
        while len(left):
            height = _PROGRESS_ROWS if pending and not mpi().Request.Testall(pending) else len(left)
            here = slice(start, min(start + height, rows.stop))
            for cols, packed_cols in _with_packed_spans(panel.cols):
                parts = c[here, cols], left[:height], panel.right[:, packed_cols]
                if lower is None:
                    accumulate(*parts)
                    entries += parts[0].size
                else:
                    entries += accumulate_lower(*parts, lower[0][here], lower[1][cols])
            start, left = here.stop, left[height:]
    return entries


def _length(spans: list[slice]) -> int:
    return sum(span.stop - span.start for span in spans)


def _with_packed_spans(spans: list[slice]) -> Iterator[tuple[slice, slice]]:
    """Pair each span with its position in a buffer that holds the spans without gaps."""
    start = 0
    for span in spans:
        stop = start + span.stop - span.start
        yield span, slice(start, stop)
        start = stop
