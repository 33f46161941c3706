"""A sparse matrix dealt to the ranks by consecutive rows, and vectors dealt the same way."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from psimpi.array_types import Array, Sparse
from psimpi.backends.mpi import together
from psimpi.distributed.layout import even_share
from psimpi.submatrices import Block, Entries, Piece


@dataclass(frozen=True)
class Rows:
    """A square matrix. `local` holds this rank's rows in CSR form, with global columns.

    A vector is an array of the entries in those rows. All methods are collective.
    """

    comm: MPI.Intracomm
    local: Sparse

    @property
    def n(self) -> int:
        """The order."""
        return int(self.local.shape[1])

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each rank."""
        ends = np.cumsum([0, *self.comm.allgather(self.local.shape[0])]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def mine(self) -> slice:
        """The rows of this rank."""
        return self.spans[self.comm.rank]

    def like(self, local: Sparse) -> "Rows":
        """Return a matrix on the same ranks with other entries."""
        return replace(self, local=sparse.csr_array(local))

    def subtracted_from(self, shift: float) -> "Rows":
        """Return shift·I − A with its whole diagonal stored, as PETSc's own factors need."""
        a, k = self.local.tocoo(), np.arange(self.local.shape[0])
        values = np.concatenate([-a.data, np.full(len(k), shift)])
        places = np.concatenate([a.row, k]), np.concatenate([a.col, k + self.mine.start])
        return self.like(sparse.coo_array((values, places), a.shape))

    def adjoint(self) -> "Rows":
        """Return the conjugate transpose."""
        if self.comm.size == 1:
            return self.like(self.local.conj().T)
        columns = self.local.tocsc()
        parts = self.comm.alltoall([columns[:, span] for span in self.spans])
        return self.like(sparse.vstack(parts).conj().T)

    def whole(self, part: Array) -> Array:
        """Return all rows of some vectors, on every rank."""
        return part if self.comm.size == 1 else np.concatenate(self.comm.allgather(part))

    def largest(self, values: Array, least: float = 0.0) -> float:
        """Return the largest of the ranks' values and `least`. NaN counts as infinite."""
        top = float(values.max(initial=least))
        return float(self.comm.allreduce(np.inf if np.isnan(top) else top, op=MPI.MAX))

    def norms(self, vector: Array) -> Array:
        """Return the 2-norm and the ∞-norm, without overflow or underflow on the way."""
        sizes = np.abs(vector)
        top = self.largest(sizes)
        if top in (0, np.inf):
            return np.array([top, top])
        sizes /= top
        return np.array([top * np.sqrt(self.comm.allreduce(float(sizes @ sizes))), top])


def collect_rows(comm: MPI.Intracomm, n: int, dtype: Any, pieces: Iterable[Piece]) -> Rows:
    """Return the sum of the pieces that the ranks supply, dealt evenly. Collective."""
    found = [Entries(np.empty(0, int), np.empty(0, int), np.empty(0, dtype))]
    with together(comm):
        found += map(entries_of, pieces)
    rows, cols, values = map(np.concatenate, zip(*found, strict=True))
    del found
    local = sparse.csr_array((values, (rows, cols)), (n, n))
    if comm.size > 1:
        shares = (even_share(n, rank, comm.size) for rank in range(comm.size))
        first, *others = comm.alltoall([local[s.start : s.stop].tocoo() for s in shares])
        local = sparse.csr_array(sum(others, first))
    return Rows(comm, local)


def entries_of(piece: Piece) -> Entries:
    """Return the entries of a piece, without a block's zeros."""
    if not isinstance(piece, Block):
        return piece
    i, j = np.nonzero(piece.values)
    return Entries(i + piece.row, j + piece.col, piece.values[i, j])
