"""LU factors with partial pivoting in the block-cyclic layout, and solves with them.

The elimination goes panel by panel. One rank, another each time, factors the panel, and all ranks
update the rest by a matrix product. Factoring costs a third of a SUMMA product, and a solve one.
"""

import math
from functools import partial

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from psimpi.array_types import Array
from psimpi.backends.blas import accumulate
from psimpi.backends.mpi import add_up
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import gaussian
from psimpi.distributed.redistribute import permuted_rows
from psimpi.errors import SingularError

_PANEL_WIDTH = 192  # a wider one suits BLAS better, but more ranks wait while it is factored


class LU:
    """The factors of a square matrix, which they overwrite. All methods are collective.

    A pivot that is exactly zero raises SingularError.
    """

    def __init__(self, matrix: DistMatrix) -> None:
        self._lu, n = matrix, matrix.shape[0]
        self._order = np.arange(n)
        self._spans = [slice(k, min(k + _PANEL_WIDTH, n)) for k in range(0, n, _PANEL_WIDTH)]
        self._corners: list[Array] = []  # each panel's diagonal block, on every rank
        for turn, span in enumerate(self._spans):
            self._eliminate(span, turn % matrix.grid.size)

    def solve(self, b: DistMatrix) -> DistMatrix:
        """Return matrix⁻¹·b, for a b of the same type and layout."""
        x, n = permuted_rows(b, self._order), b.shape[0]
        for span, corner in zip(self._spans, self._corners, strict=True):
            self._substitute(x, span, corner, slice(span.stop, n), lower=True)
        for span, corner in zip(self._spans[::-1], self._corners[::-1], strict=True):
            self._substitute(x, span, corner, slice(0, span.start), lower=False)
        return x

    def inverse_norm(self) -> float:
        """Estimate ‖matrix⁻¹‖₂ from below, by three steps of inverse iteration."""
        lu, n, largest = self._lu, self._lu.shape[0], 0.0
        x = DistMatrix.zeros((n, 1), lu.dtype, lu.grid, lu.block)
        x.local[...] = gaussian(n, 1)[x.rows][:, x.cols]
        for _ in range(3):
            x = self.solve(x / x.norm("fro"))
            largest = max(largest, x.norm("fro"))
            if not 0 < largest < math.inf:
                return math.inf
        return largest

    def _eliminate(self, span: slice, root: int) -> None:
        a, n, width = self._lu, self._lu.shape[0], span.stop - span.start
        rows, cols = _local(a.rows, slice(span.start, n)), _local(a.cols, span)
        panel = np.zeros((n - span.start, width), a.dtype)
        places = np.ix_(a.rows[rows] - span.start, a.cols[cols] - span.start)
        panel[places] = a.local[rows, cols]
        panel, order = _factored(a.grid.sum(panel), a, root)

        moved = np.flatnonzero(order != np.arange(len(order)))
        _set_rows(a, span.start + moved, _rows(a, span.start + order[moved], slice(None)))
        self._order[span.start + moved] = self._order[span.start + order[moved]]
        a.local[rows, cols] = panel[places]
        self._corners.append(panel[:width].copy())

        below, right = (_local(index, slice(span.stop, n)) for index in (a.rows, a.cols))
        top = _divided(self._corners[-1], _rows(a, np.r_[span], right), lower=True)
        _set_rows(a, np.r_[span], top, right)
        _subtract(a, a.local[below, right], panel[a.rows[below] - span.start], top)

    def _substitute(
        self, x: DistMatrix, span: slice, corner: Array, others: slice, *, lower: bool
    ) -> None:
        """Solve for the rows of one panel, and take them out of the `others`."""
        lu = self._lu
        solved = _divided(corner, _rows(x, np.r_[span], slice(None)), lower=lower)
        _set_rows(x, np.r_[span], solved)
        rows, cols = _local(lu.rows, others), _local(lu.cols, span)
        factors = np.zeros((rows.stop - rows.start, len(corner)), lu.dtype)
        factors[:, _compact(lu.cols[cols] - span.start)] = lu.local[rows, cols]
        _subtract(x, x.local[rows], add_up(lu.grid.row_comm, factors), solved)


def _factored(panel: Array, a: DistMatrix, root: int) -> tuple[Array, Array]:
    """Return the panel's factors and its order of rows, as the rank `root` finds them."""
    order = np.arange(len(panel))
    if a.grid.rank == root:
        factors, pivots, _ = get_lapack_funcs("getrf", (panel,))(panel)
        panel[...] = factors
        for i, j in enumerate(pivots.tolist()):
            order[i], order[j] = order[j], order[i]
        a.grid.meter.flops += _flops(a) * panel.size * panel.shape[1] / 2
    if a.grid.size > 1:
        for part in (panel, order):
            a.grid.comm.Bcast(part, root)
    if not (np.diagonal(panel).all() and math.isfinite(np.abs(np.diagonal(panel)).max())):
        raise SingularError("the matrix is singular")
    return panel, order


def _local(indices: Array, span: slice) -> slice:
    """Return the local places of the global indices in a span."""
    return slice(*np.searchsorted(indices, [span.start, span.stop]).tolist())


def _compact(index: Array) -> Array | slice:
    """Return consecutive indices as a slice, which is many times quicker."""
    is_run = len(index) and index[-1] - index[0] == len(index) - 1 and (np.diff(index) == 1).all()
    return slice(index[0], index[-1] + 1) if is_run else index


def _held(x: DistMatrix, rows: Array) -> tuple[Array | slice, Array | slice]:
    """Return which of some global rows this rank holds, and where."""
    held = np.flatnonzero(np.isin(rows, x.rows)) if x.grid.shape[0] > 1 else np.arange(len(rows))
    return _compact(held), _compact(np.searchsorted(x.rows, rows[held]))


def _rows(x: DistMatrix, rows: Array, cols: slice) -> Array:
    """Return some global rows, as far as they are in these local columns."""
    held, places = _held(x, rows)
    values = np.zeros((len(rows), x.local[:, cols].shape[1]), x.dtype)
    values[held] = x.local[places, cols]
    return add_up(x.grid.col_comm, values)


def _set_rows(x: DistMatrix, rows: Array, values: Array, cols: slice = slice(None)) -> None:
    held, places = _held(x, rows)
    x.local[places, cols] = values[held]


def _divided(corner: Array, rows: Array, *, lower: bool) -> Array:
    """Return L⁻¹·rows or U⁻¹·rows. BLAS sees both transposed."""
    if not rows.size:
        return rows
    solve = partial(get_blas_funcs("trsm", (corner,)), side=1, overwrite_b=True)
    return np.asarray(solve(1.0, corner.T, rows.T, lower=not lower, diag=lower).T)


def _subtract(x: DistMatrix, target: Array, left: Array, right: Array) -> None:
    accumulate(target, np.negative(left, out=left), right)
    x.grid.meter.flops += _flops(x) * (target.size + right.size / 2) * len(right)


def _flops(x: DistMatrix) -> int:
    """Of one multiplication and addition."""
    return 8 if x.dtype.kind == "c" else 2
