"""A diagonal similarity by powers of two that brings a badly scaled matrix's norm down."""

from collections.abc import Callable
from functools import cache

import numpy as np

from psimpi.array_types import Array, Sparse
from psimpi.distributed.grid import Grid
from psimpi.distributed.halo import Halo
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.rows import SparseRows
from psimpi.distributed.sparse import abs_sums

_SWEEPS = 60


def balancing(A: DistMatrix | Sparse, grid: Grid, least_gain: float = 4.0) -> Array | None:
    """Return log₂ of a D for which D⁻¹AD has row sums close to its column sums. Collective.

    Return None unless the norm falls by the factor `least_gain`; 4 saves two doublings.
    """
    rows = abs_sums(A, 1)
    if grid.max(rows.max()) <= least_gain * grid.max(np.abs(A.diagonal()).max()):
        return None  # no similarity by D changes the diagonal
    moduli = cache(lambda: A.like(np.abs(A.local)) if isinstance(A, DistMatrix) else abs(A))

    def products(d: Array) -> tuple[Array, Array]:
        a = moduli()
        return a @ d, a.apply_adjoint(1 / d) if isinstance(a, DistMatrix) else 1 / d @ a

    exponents = _osborne(rows, abs_sums(A, 0), products, grid, least_gain)
    return None if exponents is None else grid.decide(lambda: exponents)


def balancing_of_rows(a: SparseRows, grid: Grid, least_gain: float) -> Array | None:
    """The same for sparse rows, with this rank's part of D. Collective."""
    moduli = a.like(abs(a.local))
    by_rows, by_columns = Halo(moduli).multiply, Halo(moduli.adjoint()).multiply

    def products(d: Array) -> tuple[Array, Array]:
        return by_rows(d), by_columns(1 / d)

    return _osborne(*products(np.ones(a.layout.count)), products, grid, least_gain)


def _osborne(
    rows: Array,
    cols: Array,
    products: Callable[[Array], tuple[Array, Array]],
    grid: Grid,
    least_gain: float,
) -> Array | None:
    """Osborne's iteration with all rows at once, damped so that it cannot oscillate.

    As in LAPACK the sums include the diagonal, so a triangular matrix is not scaled without end.
    `products` gives |A|·d and |A|ᵀ·(1/d).
    """
    norm, exponents = grid.max(rows.max(initial=0)), np.zeros(len(rows))
    for _ in range(_SWEEPS):
        coupled = (rows > 0) & (cols > 0) & np.isfinite(rows + cols)
        imbalance = np.log2(np.where(coupled, rows, 1)) - np.log2(np.where(coupled, cols, 1))
        if grid.max(np.abs(imbalance).max(initial=0)) < 0.5:
            break
        exponents = np.clip(exponents + imbalance / 4, -480, 480)
        right, left = products(d := np.exp2(exponents))
        rows, cols = right / d, left * d
    if grid.max(rows.max(initial=0)) * least_gain >= norm:
        return None
    return np.asarray(np.rint(exponents).astype(np.int32))
