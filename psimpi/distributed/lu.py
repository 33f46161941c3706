"""LU factors with partial pivoting in the block-cyclic layout, and solves with them.

The elimination goes panel by panel. All ranks gather the panel and factor it, which saves sending
the factors, and update the rest by a matrix product. The next panel is updated first, and travels
during the rest of that product. Factoring costs a third of a SUMMA product, and a solve one.
"""

import math
from functools import partial

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from psimpi.array_types import Array
from psimpi.backends.blas import accumulate
from psimpi.distributed.gathering import (
    gather_block,
    gather_rows,
    gathering,
    rectangle,
    set_rows,
    shares,
)
from psimpi.distributed.krylov import power_method
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.pipeline import Broadcast, Pipeline
from psimpi.distributed.probes import gaussian, length
from psimpi.distributed.triangles import places
from psimpi.errors import SingularError

_PANELS_AHEAD = 4  # of a solve, whose factors can travel while it computes
_PANEL_WIDTH = 192  # a wider one suits BLAS better, but every rank repeats its factorisation
_ALL = slice(None)


class LU:
    """The factors of a square matrix, which they overwrite. All methods are collective.

    A pivot that is exactly zero raises SingularError.
    """

    def __init__(self, matrix: DistMatrix) -> None:
        self._lu, n = matrix, matrix.shape[0]
        self._order = np.arange(n)
        self._spans = [slice(k, min(k + _PANEL_WIDTH, n)) for k in range(0, n, _PANEL_WIDTH)]
        self._corners: list[Array] = []  # each panel's diagonal block, on every rank
        first = slice(0, min(_PANEL_WIDTH, n))
        panel = gather_block(matrix, slice(0, n), first, np.empty((n, first.stop), matrix.dtype))
        for span in self._spans:
            panel = self._eliminate(span, panel)

    def solve(self, b: DistMatrix) -> DistMatrix:
        """Return matrix⁻¹·b, for a b of the same type and layout."""
        x, grid = b.permuted(self._order, columns=False), b.grid
        sweeps = self._sweeps()

        def prepare(step: int) -> tuple[list[Broadcast], list[Array]]:
            _, span, others, _ = sweeps[step]
            return self._factor_pieces(others, span, step % _PANELS_AHEAD)

        with Pipeline(grid, prepare, len(sweeps), _PANELS_AHEAD) as pipeline:
            for step, (corner, span, others, is_lower) in enumerate(sweeps):
                pieces, rows = pipeline.take(step), np.r_[span]
                top, target = gather_rows(x, rows, _ALL), x.local[_local(x.rows, others)]
                with pipeline.working(_flops(x) * target.size * len(rows)) as slices:
                    solved = _divided(corner, top, lower=is_lower)
                    grid.meter.flops += _flops(x) * top.size * len(top) / 2
                    set_rows(x, rows, _ALL, solved)
                    by_owner = np.concatenate(shares(rows, x.block, grid.shape[1]))
                    left, right = np.concatenate(pieces, axis=1), solved[by_owner]
                    for some in slices(len(target), _flops(x) * right.size):
                        _subtract(x, target[some], left[some], right)
        return x

    def inverse_norm(self) -> float:
        """Estimate ‖matrix⁻¹‖₂ from below, by three steps of inverse iteration."""
        start = gaussian(len(self._order), 1)[:, 0].astype(self._lu.dtype)
        size = power_method(self._solve_vector, start, partial(length, self._lu.grid), 3)[0]
        return size or math.inf

    def _sweeps(self) -> list[tuple[Array, slice, slice, bool]]:
        """List a solve's steps: the corner, its rows, the rows still to solve, and L or U."""
        n, panels = len(self._order), list(zip(self._corners, self._spans, strict=True))
        down = [(corner, span, slice(span.stop, n), True) for corner, span in panels]
        return down + [(corner, span, slice(0, span.start), False) for corner, span in panels[::-1]]

    def _solve_vector(self, b: Array) -> Array:
        """Solve for a vector that every rank holds. The factors stay where they are."""
        lu, x, n = self._lu, b[self._order], len(b)
        for corner, span, _, is_lower in self._sweeps():
            rows = _local(lu.rows, span)
            cols = _local(lu.cols, slice(0, span.start) if is_lower else slice(span.stop, n))
            known = np.zeros(len(corner), lu.dtype)
            known[lu.rows[rows] - span.start] = lu.local[rows, cols] @ x[lu.cols[cols]]
            x[span] = _divided(corner, (x[span] - lu.grid.sum(known))[:, None], lower=is_lower)[
                :, 0
            ]
        return x

    def _factor_pieces(
        self, rows: slice, cols: slice, slot: int
    ) -> tuple[list[Broadcast], list[Array]]:
        """Prepare to share a block of the factors along the process rows, piece by piece."""
        lu, grid = self._lu, self._lu.grid
        mine = lu.local[_local(lu.rows, rows), _local(lu.cols, cols)]
        if grid.shape[1] == 1:
            return [], [mine]
        widths = [len(share) for share in shares(np.r_[cols], lu.block, grid.shape[1])]
        flat = grid.buffer((0, slot), (1, len(mine) * sum(widths)), lu.dtype)[0]
        parts = np.split(flat, len(mine) * np.cumsum(widths)[:-1])
        pieces = [part.reshape(len(mine), w) for part, w in zip(parts, widths, strict=True)]
        pieces[grid.col][...] = mine
        broadcasts = [Broadcast(piece, root, grid.row_comm) for root, piece in enumerate(pieces)]
        return broadcasts, [b.values if b.is_readable else mine for b in broadcasts]

    def _eliminate(self, span: slice, panel: Array) -> Array:
        """Take the columns of a span from its first row on, and return the same of the next."""
        a, n, width = self._lu, self._lu.shape[0], span.stop - span.start
        rest = slice(span.start, n)
        panel, order = _factored(panel, a)

        moved = np.flatnonzero(order != np.arange(len(order)))
        set_rows(a, span.start + moved, _ALL, gather_rows(a, span.start + order[moved], _ALL))
        self._order[span.start + moved] = self._order[span.start + order[moved]]
        rows, cols = _local(a.rows, rest), _local(a.cols, span)
        a.local[rows, cols] = panel[rectangle(a.rows[rows] - span.start, a.cols[cols] - span.start)]
        self._corners.append(panel[:width].copy())

        below, right = (_local(index, slice(span.stop, n)) for index in (a.rows, a.cols))
        top = _divided(self._corners[-1], gather_rows(a, np.r_[span], right), lower=True)
        a.grid.meter.flops += _flops(a) * top.size * len(top) / 2
        set_rows(a, np.r_[span], right, top)
        target, left = a.local[below, right], panel[a.rows[below] - span.start]
        following = slice(span.stop, min(span.stop + _PANEL_WIDTH, n))
        held = len(a.cols[_local(a.cols, following)])
        _subtract(a, target[:, :held], left.copy(), top[:, :held])
        target, top = target[:, held:], top[:, held:]
        panel = np.empty((n - span.stop, following.stop - span.stop), a.dtype)
        flops = _flops(a) * top.size
        with gathering(a, slice(span.stop, n), following, panel, flops * len(target)) as slices:
            for some in slices(len(target), flops):
                _subtract(a, target[some], left[some], top)
        return panel


def _factored(panel: Array, a: DistMatrix) -> tuple[Array, Array]:
    """Return the panel's factors and its order of rows, the same on all ranks to the last bit."""
    factors, pivots, _ = get_lapack_funcs("getrf", (panel,))(panel)
    panel[...] = factors
    a.grid.meter.flops += _flops(a) * panel.size * panel.shape[1] / 2
    comm = a.grid.comm
    # Hosts of different kinds may round differently, and so choose different pivots.
    if comm.size > 1:
        checksum = int(panel.view(np.uint64).sum()), pivots.tobytes()
        if len(set(comm.allgather(checksum))) > 1:
            comm.Bcast(panel)
            comm.Bcast(pivots)
    if not (np.diagonal(panel).all() and math.isfinite(np.abs(np.diagonal(panel)).max())):
        raise SingularError("the matrix is singular")
    order = np.arange(len(panel))
    for i, j in enumerate(pivots.tolist()):
        order[i], order[j] = order[j], order[i]
    return panel, order


def _local(indices: Array, span: slice) -> slice:
    """Return the local places of the global indices in a span."""
    return places(indices, span.start, span.stop)


def _divided(corner: Array, rows: Array, *, lower: bool) -> Array:
    """Return L⁻¹·rows or U⁻¹·rows. BLAS sees both transposed."""
    if not rows.size:
        return rows
    solve = partial(get_blas_funcs("trsm", (corner,)), side=1, overwrite_b=True)
    return np.asarray(solve(1.0, corner.T, rows.T, lower=not lower, diag=lower).T)


def _subtract(x: DistMatrix, target: Array, left: Array, right: Array) -> None:
    accumulate(target, np.negative(left, out=left), right)
    x.grid.meter.flops += _flops(x) * target.size * len(right)


def _flops(x: DistMatrix) -> int:
    """Of one multiplication and addition."""
    return 8 if x.dtype.kind == "c" else 2
