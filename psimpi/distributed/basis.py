"""An orthonormal Krylov basis and its Hessenberg matrix: Arnoldi's process, for any operator."""

import numpy as np

from psimpi.array_types import Array
from psimpi.backends.mpi import add_up
from psimpi.distributed.rows import RowLayout

LOT = 32  # a basis grows by this many vectors at a time; most need no more than the first lot


class Basis:
    """S·V_m = V_{m+1}·H, from a unit vector. The caller applies S. All methods are collective."""

    def __init__(self, layout: RowLayout, start: Array, most_steps: int) -> None:
        self._layout, self.newest = layout, start
        self._lots: list[Array] = []
        self._h = np.zeros((most_steps + 1, most_steps), start.dtype)
        self.steps = 0
        self.is_invariant = False
        self._store(start)

    @property
    def hessenberg(self) -> Array:
        """H, of m + 1 rows and m columns."""
        return self._h[: self.steps + 1, : self.steps]

    def extend(self, image: Array) -> None:
        """Take S times the newest vector, and add a vector or find that the space is invariant."""
        m, size = self.steps, self._layout.norms(image)[0]
        self.steps += 1
        # Gram–Schmidt is repeated until it cancels no more. What still cancels on the third
        # pass is rounding noise within the space.
        for turn in range(3):
            conjugate = image.conj()
            dots = np.concatenate([lot @ conjugate for lot in self._first(m + 1)]).conj()
            image = image - self.combine(add_up(self._layout.comm, dots))
            self._h[: m + 1, m] += dots
            before, size = size, self._layout.norms(image)[0]
            if turn and size > before / 2:
                break
        else:
            self.is_invariant = True
        self.is_invariant |= self.steps == self._layout.n
        if not self.is_invariant:
            self._h[m + 1, m], self.newest = size, image / size
            self._store(self.newest)

    def combine(self, weights: Array) -> Array:
        """Return the first vectors times `weights`, or times each of its rows."""
        lots = enumerate(self._first(weights.shape[-1]))
        return np.asarray(sum(weights[..., k * LOT : (k + 1) * LOT] @ lot for k, lot in lots))

    def _store(self, vector: Array) -> None:
        if self.steps % LOT == 0:
            self._lots.append(np.empty((LOT, len(vector)), self._h.dtype))
        self._lots[-1][self.steps % LOT] = vector

    def _first(self, count: int) -> list[Array]:
        return [self._lots[start // LOT][: count - start] for start in range(0, count, LOT)]
