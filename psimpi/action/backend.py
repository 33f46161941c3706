"""What the Krylov method needs from a sparse library, and SciPy's way to give it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from psimpi.array_types import Array
from psimpi.backends.mpi import add_up
from psimpi.distributed.rows import RowLayout
from psimpi.errors import SingularError
from psimpi.operators.finite import require_finite_rows
from psimpi.operators.operator import Operator

Solve = Callable[[Array], Array]

# A basis grows by this many vectors at a time; most runs need no more than the first lot.
LOT = 32


class ArrayBasis:
    """A basis in NumPy arrays."""

    def __init__(self, layout: RowLayout, dtype: Any) -> None:
        self._comm, self._dtype = layout.comm, dtype
        self._lots: list[Array] = []
        self._count = 0

    def clear(self) -> None:
        """Drop all columns."""
        self._count = 0

    def append(self, vector: Array) -> None:
        """Add a column."""
        lot, place = divmod(self._count, LOT)
        if lot == len(self._lots):
            self._lots.append(np.empty((LOT, len(vector)), self._dtype))
        self._lots[lot][place] = vector
        self._count += 1

    def dots(self, vector: Array) -> Array:
        """Return Vᴴ·vector. Collective."""
        conjugate = vector.conj()
        values = np.concatenate([lot @ conjugate for lot in self._first(self._count)]).conj()
        return add_up(self._comm, values)

    def combine(self, weights: Array) -> Array:
        """Return the first columns of V times `weights`."""
        lots = enumerate(self._first(len(weights)))
        return np.asarray(sum(weights[k * LOT : (k + 1) * LOT] @ lot for k, lot in lots))

    def _first(self, count: int) -> list[Array]:
        return [self._lots[start // LOT][: count - start] for start in range(0, count, LOT)]


class Backend:
    """t·A for an operator A. All methods are collective."""

    def __init__(self, operator: Operator, t: float) -> None:
        self._operator, self._t, self.layout = operator, t, operator.layout
        with np.errstate(over="ignore"):
            scaled = operator.rows().like(t * operator.rows().local)
        self.rows = require_finite_rows(scaled, "the scaled matrix")
        self.basis = ArrayBasis(self.layout, operator.dtype)
        self.is_definite = operator.is_definite
        self.solver: Any = None

    @property
    def solver_name(self) -> str:
        """Who has factored."""
        return "scipy" if self.solver is None else str(self.solver.name)

    def multiply(self, vector: Array) -> Array:
        """Return t·A·vector."""
        return self._t * self._operator.multiply(vector)

    def factor(self, shift: float) -> Solve | None:
        """Return a solver for shift·I − t·A, or None if that is singular."""
        try:
            self.solver = self._operator.solver(shift / self._t)
        except SingularError:
            return None
        return lambda b: self.solver.solve(b) / self._t
