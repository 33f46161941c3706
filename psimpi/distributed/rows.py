"""Vectors and sparse matrices that are dealt to the ranks by consecutive rows."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from psimpi.array_types import Array, Sparse
from psimpi.backends.mpi import Comm, add_up, largest, largest_each, unlimited
from psimpi.distributed.layout import even_share
from psimpi.distributed.lockstep import bounded, in_lockstep
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.redistribute import stripes
from psimpi.submatrices import Block, Entries, Piece

# Between these, a sum of squares neither overflows nor loses digits to underflow.
_SAFE_TO_SQUARE = (1e-140, 1e140)
_ONE_BLAS_THREAD = 10_000  # the longest vector for which OpenBLAS uses just one
_KEPT_RANDOM = 4096  # numbers; seeding a generator takes as long as drawing these
SMALL_ENTRIES = 1 << 18  # one rank may hold or factor a matrix with so many, and say nothing


@dataclass(frozen=True)
class RowLayout:
    """The rows of each rank. A vector is an array of its entries in this rank's rows.

    All methods are collective.
    """

    comm: Comm
    spans: tuple[slice, ...]

    @classmethod
    def even(cls, comm: Comm, n: int) -> "RowLayout":
        """Return the layout that gives all ranks equal shares of n rows."""
        if comm.size == 1:
            return cls(comm, (slice(0, n),))
        shares = (even_share(n, rank, comm.size) for rank in range(comm.size))
        return cls(comm, tuple(slice(share.start, share.stop) for share in shares))

    @classmethod
    def of_counts(cls, comm: Comm, count: int) -> "RowLayout":
        """Return the layout in which this rank has `count` rows."""
        ends = np.cumsum([0, *comm.allgather(count)]).tolist()
        return cls(comm, tuple(slice(*pair) for pair in pairwise(ends)))

    @property
    def n(self) -> int:
        """The rows of all ranks."""
        return int(self.spans[-1].stop)

    @property
    def mine(self) -> slice:
        """The rows of this rank."""
        return self.spans[self.comm.rank]

    @property
    def count(self) -> int:
        """The number of this rank's rows."""
        return int(self.mine.stop - self.mine.start)

    def whole(self, part: Array, axis: int = 0) -> Array:
        """Return all rows of some vectors, on every rank."""
        if self.comm.size == 1:
            return part
        return np.concatenate(unlimited(self.comm).allgather(part), axis)

    def largest(self, values: Array, least: float = 0.0) -> float:
        """Return the largest of the ranks' values and `least`. NaN counts as infinite."""
        return largest(self.comm, np.maximum.reduce(values, None, initial=least))

    def dot(self, x: Array, y: Array) -> complex:
        """Return xᴴ·y."""
        # On a long vector BLAS would wake its threads, which then spin beside the C kernel's.
        if len(x) <= _ONE_BLAS_THREAD:
            mine: Any = np.vdot(x, y)
        else:
            parts = (slice(k, k + _ONE_BLAS_THREAD) for k in range(0, len(x), _ONE_BLAS_THREAD))
            mine = sum(np.vdot(x[part], y[part]) for part in parts)
        return complex(
            mine if self.comm.size == 1 else add_up(self.comm, np.array([mine], complex))[0]
        )

    def norms(self, vectors: Array) -> Array:
        """Return the 2-norm and the ∞-norm of a vector, or of each row, free of overflow."""
        if self.comm.size == 1 and vectors.size == self.n > 0:
            x = np.abs(vectors.ravel())  # the commonest case, with few calls
            top = x[x.argmax()]
            if _SAFE_TO_SQUARE[0] < top < _SAFE_TO_SQUARE[1]:
                return np.array([math.sqrt(self.dot(x, x).real), top], ndmin=vectors.ndim)
        rows = np.atleast_2d(vectors)
        rows = np.abs(rows) if rows.dtype.kind == "c" else rows
        tops = np.maximum(rows.max(axis=1, initial=0), -rows.min(axis=1, initial=0))
        tops = largest_each(self.comm, tops)
        scales = np.ones(len(rows))
        if not (
            _SAFE_TO_SQUARE[0] < tops.min(initial=1) and tops.max(initial=1) < _SAFE_TO_SQUARE[1]
        ):
            scales = np.where((tops > 0) & (tops < np.inf), tops, 1)
            rows = rows / scales[:, np.newaxis]
        norms = np.empty((len(rows), 2))
        squares = add_up(self.comm, np.einsum("ij,ij->i", rows, rows))
        norms[:, 0], norms[:, 1] = np.where(tops < np.inf, scales * np.sqrt(squares), np.inf), tops
        return norms if vectors.ndim == 2 else norms[0]

    def length(self, x: Array) -> float:
        """Return the 2-norm of a vector, alike on all ranks to the last bit."""
        square = largest(self.comm, self.dot(x, x).real)
        if _SAFE_TO_SQUARE[0] ** 2 < square < _SAFE_TO_SQUARE[1] ** 2:
            return math.sqrt(square)
        return self.largest(self.norms(x)[:1])

    def random(self, seed: int) -> Array:
        """Return this rank's part of a random vector that is the same on any number of ranks."""
        if self.n <= _KEPT_RANDOM:
            return _first_random(seed)[self.mine].copy()
        return _random(seed, self.mine.start, self.count)


def _random(seed: int, first: int, count: int) -> Array:
    return np.random.Generator(np.random.PCG64(seed).advance(first)).uniform(-1, 1, count)


@lru_cache(maxsize=16)
def _first_random(seed: int) -> Array:
    return _random(seed, 0, _KEPT_RANDOM)


@dataclass(frozen=True)
class SparseRows:
    """A square matrix. `local` holds this rank's rows in CSR form, with global columns."""

    layout: RowLayout
    local: Sparse

    def like(self, local: Sparse) -> "SparseRows":
        """Return a matrix on the same ranks with other entries."""
        return replace(self, local=sparse.csr_array(local))

    def diagonal(self) -> Array:
        """Return this rank's part of the diagonal."""
        return np.asarray(self.local.diagonal(self.layout.mine.start))

    def abs_sums(self) -> Array:
        """Return the sum of the moduli in each of this rank's rows."""
        a = self.local
        moduli = sparse.csr_array((np.abs(a.data), a.indices, a.indptr), a.shape)
        return np.asarray(moduli @ np.ones(a.shape[1]))

    @cached_property
    def entry_count(self) -> float:
        """The entries that all ranks store. Collective."""
        return float(add_up(self.layout.comm, np.array([self.local.indptr[-1]], float))[0])

    def entries(self) -> Entries:
        """Return this rank's entries, with their places in the whole matrix."""
        a = self.local.tocoo()
        return Entries(a.row + self.layout.mine.start, a.col, a.data)

    def subtracted_from(self, shift: complex, mass: "SparseRows | None" = None) -> "SparseRows":
        """Return shift·M − A with its whole diagonal stored, as PETSc's own factors need."""
        first, shape = self.layout.mine.start, self.local.shape
        m = sparse.eye_array(*shape, k=first, format="csr") if mass is None else mass.local
        difference = self.like(shift * m - self.local)
        if difference.diagonal().all():
            return difference
        a, k = difference.local.tocoo(), np.arange(shape[0])
        places = np.concatenate([a.row, k]), np.concatenate([a.col, k + first])
        return self.like(sparse.coo_array((np.concatenate([a.data, 0 * k]), places), shape))

    def adjoint(self) -> "SparseRows":
        """Return the conjugate transpose. Collective."""
        comm = self.layout.comm
        if comm.size == 1:
            return self.like(self.local.conj(copy=False).T)
        columns = self.local.tocsc()
        parts = unlimited(comm).alltoall([columns[:, span] for span in self.layout.spans])
        return self.like(sparse.vstack(parts).conj().T)

    def on_root(self, purpose: str, notify: Callable[[str], None]) -> Sparse | None:
        """Return the whole matrix on rank 0, and None elsewhere. Collective.

        Unless it is small, `notify` is told that rank 0 holds it "to `purpose`".
        """
        comm = self.layout.comm
        if comm.size == 1:
            return self.local
        if self.entry_count > SMALL_ENTRIES:
            notify(
                f"One of the {comm.size} ranks gathered {self.entry_count:.0f} entries to "
                f"{purpose}; more ranks do not lower that step's memory or time."
            )
        parts = unlimited(comm).gather(self.local, root=0)
        return parts and sparse.csr_array(sparse.vstack(parts))


def collect_rows(layout: RowLayout, dtype: DTypeLike, pieces: Iterable[Piece]) -> SparseRows:
    """Return the sum of the pieces that the ranks supply, any number each. Collective.

    Each piece goes to its owners at once, so a rank holds only its own rows and one piece.
    """
    index = np.int32 if layout.n < 2**31 else np.int64
    nothing = Entries(np.empty(0, index), np.empty(0, index), np.empty(0, dtype))
    found = [nothing]
    for piece in in_lockstep(layout.comm, bounded(pieces)):
        rows, cols, values = nothing if piece is None else entries_of(piece)
        found += _sent_to_owners(layout, Entries(rows.astype(index), cols.astype(index), values))
    rows, cols, values = map(np.concatenate, zip(*found, strict=True))
    del found
    rows -= layout.mine.start
    return SparseRows(layout, sparse.csr_array((values, (rows, cols)), (layout.count, layout.n)))


def collect_vectors(
    layout: RowLayout, count: int, dtype: DTypeLike, pieces: Iterable[Piece]
) -> Array:
    """The same for so many vectors. Return this rank's rows. Collective."""
    rows, first = np.zeros((layout.count, count), dtype), layout.mine.start
    for piece in in_lockstep(layout.comm, bounded(pieces)):
        shares = [None if piece is None else _within(piece, span) for span in layout.spans]
        with np.errstate(all="ignore"):
            for share in filter(None, unlimited(layout.comm).alltoall(shares)):
                if isinstance(share, Block):
                    height, width = share.values.shape
                    rows[share.row - first :, share.col :][:height, :width] += share.values
                else:
                    np.add.at(rows, (share.rows - first, share.cols), share.values)
    return rows


def own_dense_rows(layout: RowLayout, matrix: DistMatrix) -> Array:
    """Return this rank's rows of a block-cyclic matrix. Collective."""
    return collect_vectors(layout, matrix.shape[1], matrix.dtype, [*stripes(matrix)])


def _within(piece: Piece, span: slice) -> Piece | None:
    """Return the part of a piece in some rows, if there is one."""
    if isinstance(piece, Block):
        start = max(span.start - piece.row, 0)
        piece = Block(
            piece.row + start, piece.col, piece.values[start : max(span.stop - piece.row, 0)]
        )
    else:
        inside = (span.start <= piece.rows) & (piece.rows < span.stop)
        piece = Entries(*(part[inside] for part in piece))
    return piece if piece.values.size else None


def _sent_to_owners(layout: RowLayout, entries: Entries) -> list[Entries]:
    """Exchange one piece from each rank, and return what belongs in these rows. Collective."""
    comm = layout.comm
    if comm.size == 1:
        return [entries]
    owners = np.searchsorted([span.stop for span in layout.spans], entries.rows, side="right")
    order = np.argsort(owners, kind="stable")
    picks = np.split(order, np.searchsorted(owners[order], np.arange(1, comm.size)))
    shares = [Entries(*(part[k] for part in entries)) if k.size else None for k in picks]
    mine, shares[comm.rank] = shares[comm.rank], None
    received = unlimited(comm).alltoall(shares)
    received[comm.rank] = mine
    return [share for share in received if share is not None]


def entries_of(piece: Piece) -> Entries:
    """Return the entries of a piece, without a block's zeros."""
    if not isinstance(piece, Block):
        return piece
    i, j = np.nonzero(piece.values)
    return Entries(i + piece.row, j + piece.col, piece.values[i, j])
