"""What the routes for a whole function f(A) need to know of A, measured once."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from psimpi.array_types import Array, Sparse
from psimpi.distributed.grid import Grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.sparse import abs_sums, narrowing_order, replicated_sparse
from psimpi.operators.balancing import balancing

_HUGE = 2.0**26  # half of the bits of a double


@dataclass(frozen=True)
class Structure:
    """An exact similarity B = D⁻¹·Pᵀ·A·P·D that makes A cheaper or safer to work on.

    `order` is a permutation P that narrows the band, and `exponents` are log₂ of a diagonal D that
    balances B. Each is None where it would not pay. `sparse` is B itself, on every rank, if it has
    few entries. `has_huge_rates` says that rounding at the size of A's fastest rows and columns
    would cost the slowest half of their digits.
    """

    sparse: Sparse | None = None
    order: Array | None = None
    exponents: Array | None = None
    has_huge_rates: bool = False

    @property
    def copies(self) -> int:
        """The number of matrices that the similarity adds: 1 for the transformed A, or 0."""
        return int(self.order is not None or self.exponents is not None)

    @property
    def is_well_scaled(self) -> bool:
        """Whether errors that are small relative to A's norm are small for all its entries."""
        return self.exponents is None and not self.has_huge_rates


def measure(A: DistMatrix | Sparse, grid: Grid, *, use_sparsity: bool) -> Structure:
    """Measure a distributed matrix, or a sparse one that every rank holds. Collective."""
    S = None
    if use_sparsity:
        S = replicated_sparse(A) if isinstance(A, DistMatrix) else A
    exponents = balancing(A if S is None else S, grid)
    has_huge_rates = bool(grid.max(int(huge_rates(A if S is None else S).sum())))
    if S is None:
        return Structure(exponents=exponents, has_huge_rates=has_huge_rates)
    order = grid.decide(lambda: narrowing_order(S))
    if order is not None:
        S = S[order][:, order].sorted_indices()
        exponents = None if exponents is None else exponents[order]
    if exponents is not None:
        entries = S.tocoo()
        scales = np.exp2(exponents[entries.col] - exponents[entries.row])
        S = sparse.csr_array((entries.data * scales, (entries.row, entries.col)), S.shape)
    return Structure(S, order, exponents, has_huge_rates)


def has_huge_rates(a: Array, frobenius: float) -> bool:
    """Say whether an array with this norm has any. A row's size is at most √n times that."""
    return frobenius * len(a) ** 0.5 > _HUGE and bool(huge_rates(a).any())


def huge_rates(A: DistMatrix | Sparse) -> Array:
    """Say for each unknown whether its rate is huge relative to the slowest, or to 1. Collective.

    The rate is the size of its row or of its column, whichever is smaller: the product of a fast
    reaction has a large row, but is slow itself.
    """
    rates = np.minimum(abs_sums(A, 1), abs_sums(A, 0))
    return np.asarray(rates > _HUGE * max(rates.min(), 1))
