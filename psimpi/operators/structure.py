"""What the routes for a whole function f(A) need to know of A, measured once."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from psimpi.array_types import Array, Sparse
from psimpi.distributed.grid import Grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.sparse import narrowing_order, replicated_sparse
from psimpi.operators.balancing import balancing


@dataclass(frozen=True)
class Structure:
    """An exact similarity B = D⁻¹·Pᵀ·A·P·D that makes A cheaper or safer to work on.

    `order` is a permutation P that narrows the band, and `exponents` are log₂ of a diagonal D that
    balances B. Each is None where it would not pay. `sparse` is B itself, on every rank, if it has
    few entries.
    """

    sparse: Sparse | None = None
    order: Array | None = None
    exponents: Array | None = None


def measure(A: DistMatrix | Sparse, grid: Grid, *, use_sparsity: bool) -> Structure:
    """Measure a distributed matrix, or a sparse one that every rank holds. Collective."""
    S = None
    if use_sparsity:
        S = replicated_sparse(A) if isinstance(A, DistMatrix) else A
    exponents = balancing(A if S is None else S, grid)
    if S is None:
        return Structure(exponents=exponents)
    order = grid.decide(lambda: narrowing_order(S))
    if order is not None:
        S = S[order][:, order].sorted_indices()
        exponents = None if exponents is None else exponents[order]
    if exponents is not None:
        entries = S.tocoo()
        scales = np.exp2(exponents[entries.col] - exponents[entries.row])
        S = sparse.csr_array((entries.data * scales, (entries.row, entries.col)), S.shape)
    return Structure(S, order, exponents)
