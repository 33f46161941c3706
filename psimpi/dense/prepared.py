"""What the default method measures in a matrix, and the similarity that it works under."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from psimpi.array_types import Array, Sparse
from psimpi.dense.journal import Journal
from psimpi.dense.newton import UNIT
from psimpi.distributed.entries import is_triangular, rescaled
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.redistribute import permuted
from psimpi.distributed.sparse import narrowing_order, replicated_sparse
from psimpi.operators.balancing import balancing

SHORTCUTS_FROM = 64  # below this order the bookkeeping costs more than the products


@dataclass(frozen=True)
class Problem:
    """A = D⁻¹·Pᵀ·(the user's matrix)·P·D, with an order P that narrows its band and a balancing D.

    Both are exact, and so is undoing them.
    """

    A: DistMatrix
    sparse: Sparse | None
    norm: float
    triangular: bool
    order: Array | None
    exponents: Array | None
    shortcuts: bool
    unit: float = UNIT

    @property
    def spread(self) -> float:
        """cond(D), the most by which undoing the balancing can magnify an error."""
        return 1.0 if self.exponents is None else 2.0 ** int(np.ptp(self.exponents))

    @property
    def tolerance(self) -> float:
        """What a series or a shortcut may leave out, beside the identity."""
        return self.unit / (4 * min(self.spread, 1e100))

    @property
    def growth(self) -> float:
        """The logarithmic ∞-norm: ‖exp(A)‖ ≤ exp(growth). Collective."""
        diagonal = self.A.diagonal()
        return self.A.grid.max((self.A.abs_sums(1) - np.abs(diagonal) + diagonal.real).max())

    def undo(self, X: DistMatrix) -> DistMatrix:
        """Turn a function of A into that function of the user's matrix. Collective."""
        if self.exponents is not None:
            X = rescaled(X, self.exponents, -self.exponents)
        return X if self.order is None else permuted(X, np.argsort(self.order))


def prepare(A: DistMatrix, journal: Journal, *, shortcuts: bool) -> Problem:
    """Reorder and balance A where that pays, and measure it. Collective."""
    shortcuts = shortcuts and A.shape[0] >= SHORTCUTS_FROM
    S = replicated_sparse(A) if shortcuts else None
    triangular = is_triangular(A)

    def choose() -> dict[str, Any]:
        order = None if S is None else A.grid.decide(lambda: narrowing_order(S))
        exponents = balancing(A if S is None else S, A.grid)
        if order is not None and exponents is not None:
            exponents = exponents[order]
        pairs = ("order", order), ("exponents", exponents)
        return {name: None if value is None else value.tolist() for name, value in pairs}

    frame = journal.recall("frame", choose)
    order, exponents = (
        None if frame[name] is None else np.array(frame[name], np.int32)
        for name in ("order", "exponents")
    )
    if order is not None:
        A = permuted(A, order)
    if exponents is not None:
        A = rescaled(A, -exponents, exponents)
    if S is not None and (order is not None or exponents is not None):
        S = replicated_sparse(A)
    return Problem(A, S, A.norm(), triangular, order, exponents, shortcuts)
