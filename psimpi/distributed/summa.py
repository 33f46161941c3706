"""SUMMA: C += A·B as a sum of outer products of panels, sent along process rows and columns.

Later panels travel while earlier ones are multiplied. panels.py makes the schedule.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from psimpi.array_types import Array
from psimpi.backends.blas import accumulate
from psimpi.backends.mpi import Comm
from psimpi.distributed import thin
from psimpi.distributed.layout import runs
from psimpi.distributed.panels import Operand, Panel, Window, occupancy, schedule, working_order
from psimpi.distributed.pipeline import Broadcast, Pipeline, Slicer
from psimpi.distributed.triangles import accumulate_lower

_TOO_SMALL_TO_PLAN = 120**3  # multiply-adds that take less time than finding the zero tiles
# Adding and subtracting this rounds entries of at most 1 to multiples of 2⁻⁵⁴, so that their
# products stay clear of single precision's slow subnormal numbers.
_SUBNORMAL_GUARD = np.float32(2.0**-30)

_Half = Callable[[], Array]  # one that need not travel is packed only when it is wanted


@dataclass(frozen=True)
class _Transfer:
    """A panel's two halves on their way to this rank, with the parts of C that they update."""

    left: _Half
    right: _Half
    rows: list[slice]
    cols: list[slice]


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
    flop = _flop(c)
    alike = a.local.dtype == b.local.dtype == c.dtype
    if a.grid.size == 1 and alike and c.size * a.shape[1] <= _TOO_SMALL_TO_PLAN:
        accumulate(c, a.local, b.local)
        a.grid.meter.flops += flop * c.size * a.shape[1]
        return
    if lower is None and thin.suits(c, a, b):
        a.grid.meter.flops += flop * thin.multiply(c, a, b)
        return
    grid, a_tiles = a.grid, occupancy(a)
    window = Window.of((a.shape[0], b.shape[1]), a.block, grid.shape, grid.spans_hosts)
    b_tiles = a_tiles if b is a else occupancy(b)
    panels = schedule(a_tiles, b_tiles, window.width // a.block, grid.shape)

    def prepare(index: int) -> tuple[list[Broadcast], _Transfer]:
        return _prepare(panels[index], index % window.depth, c, a, b, scales)

    with Pipeline(grid, prepare, len(panels), window.depth) as pipeline:
        for index in working_order(panels, window.depth, grid):
            panel = pipeline.take(index)
            left, right = panel.left(), panel.right()
            with pipeline.working(flop * left.size * right.shape[1]) as slices:
                entries = _update(c, panel, (left, right), slices, lower)
            grid.meter.flops += flop * entries * len(right)


def _prepare(
    panel: Panel, slot: int, c: Array, a: Operand, b: Operand, scales: tuple[float, float]
) -> tuple[list[Broadcast], _Transfer]:
    """Pack what this rank sends of a panel, in the set of buffers `slot`."""
    grid, block = a.grid, a.block
    rows = runs(panel.rows[grid.row :: grid.shape[0]], block, c.shape[0])
    cols = runs(panel.cols[grid.col :: grid.shape[1]], block, c.shape[1])
    broadcasts = []

    def inner(parts: int) -> list[slice]:
        spans: list[slice] = []
        for k in panel.tiles:
            start = k // parts * block
            stop = start + min(block, a.shape[1] - k * block)
            if spans and spans[-1].stop == start:
                start = spans.pop().start
            spans.append(slice(start, stop))
        return spans

    def send(side: int, local: Array, ii: list[slice], jj: list[slice], comm: Comm) -> _Half:
        shape, root = (_length(ii), _length(jj)), panel.tiles[0] % comm.size

        def own() -> Array:
            if len(ii) == len(jj) == 1 and local.dtype == c.dtype:
                return local[ii[0], jj[0]]
            return _pack(grid.buffer(side, shape, c.dtype), local, ii, jj, scales[side])

        if comm.size == 1:
            return own
        packed = grid.buffer((side, slot), shape, c.dtype)
        if comm.rank == root:
            _pack(packed, local, ii, jj, scales[side])
        broadcasts.append(Broadcast(packed, root, comm))
        return (lambda: packed) if broadcasts[-1].is_readable else own

    left = send(0, a.local, rows, inner(grid.shape[1]), grid.row_comm)
    right = send(1, b.local, inner(grid.shape[0]), cols, grid.col_comm)
    return broadcasts, _Transfer(left, right, rows, cols)


def _pack(packed: Array, local: Array, ii: list[slice], jj: list[slice], scale: float) -> Array:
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
    return packed


def _update(
    c: Array,
    panel: _Transfer,
    halves: tuple[Array, Array],
    slices: Slicer,
    lower: tuple[Array, Array] | None,
) -> int:
    """Add a panel's outer product to c, and return the number of entries that it was added to."""
    entries = 0
    for rows, packed_rows in _with_packed_spans(panel.rows):
        left = halves[0][packed_rows]
        for some in slices(len(left), _flop(c) * halves[1].size):
            here = slice(rows.start + some.start, rows.start + some.stop)
            for cols, packed_cols in _with_packed_spans(panel.cols):
                parts = c[here, cols], left[some], halves[1][:, packed_cols]
                if lower is None:
                    accumulate(*parts)
                    entries += parts[0].size
                else:
                    entries += accumulate_lower(*parts, lower[0][here], lower[1][cols])
    return entries


def _flop(c: Array) -> float:
    """Of one multiplication and addition in c's type, where single precision counts half."""
    return c.itemsize / 4 * (2 if c.dtype.kind == "c" else 1)


def _length(spans: list[slice]) -> int:
    return sum(span.stop - span.start for span in spans)


def _with_packed_spans(spans: list[slice]) -> Iterator[tuple[slice, slice]]:
    """Pair each span with its position in a buffer that holds the spans without gaps."""
    start = 0
    for span in spans:
        stop = start + span.stop - span.start
        yield span, slice(start, stop)
        start = stop
