"""A sparse product over the ranks: each fetches the few entries of x that others own."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import Array
from psimpi.backends.compensated import accurate_product
from psimpi.backends.mpi import mpi, unlimited
from psimpi.backends.recurrence import PackedMatrix, is_compiled_for
from psimpi.distributed.rows import SparseRows


class Halo:
    """A rank's rows, with their columns renumbered for a padded vector. Collective.

    A padded vector holds the entries that those rows need, in ascending order: first those of the
    ranks before, then the rank's `own`, then those of the ranks after.
    """

    def __init__(self, rows: SparseRows) -> None:
        layout, a = rows.layout, rows.local
        self._comm, (first, last) = layout.comm, (layout.mine.start, layout.mine.stop)
        self._sends: list[tuple[int, Array]] = []
        self._receives: list[tuple[int, slice]] = []
        self.matrix, self.own = a, slice(0, layout.count)
        if layout.comm.size == 1:
            return
        outside = np.flatnonzero((a.indices < first) | (a.indices >= last))
        ghosts, places = np.unique(a.indices[outside], return_inverse=True)
        before = int(np.searchsorted(ghosts, first))
        self.own = slice(before, before + layout.count)
        columns = a.indices - a.indices.dtype.type(first - before)
        columns[outside] = places + layout.count * (places >= before)
        shape = layout.count, layout.count + len(ghosts)
        self.matrix = sparse.csr_array((a.data, columns, a.indptr), shape)

        wanted = []
        for rank, span in enumerate(layout.spans):
            start, stop = np.searchsorted(ghosts, [span.start, span.stop]).tolist()
            wanted.append(ghosts[start:stop] - span.start)
            skip = layout.count if rank > layout.comm.rank else 0
            if stop > start:
                self._receives.append((rank, slice(start + skip, stop + skip)))
        asked = enumerate(unlimited(layout.comm).alltoall(wanted))
        self._sends = [(rank, indices + before) for rank, indices in asked if len(indices)]

    def fill(self, padded: Array) -> None:
        """Fetch the other ranks' entries of a padded vector, in place. Collective."""
        if not (self._receives or self._sends):
            return
        requests = [self._comm.Irecv(padded[span], rank) for rank, span in self._receives]
        parcels = [(padded[indices], rank) for rank, indices in self._sends]
        requests += [self._comm.Isend(*parcel) for parcel in parcels]
        mpi().Request.Waitall(requests)

    def padded(self, x: Array) -> Array:
        """Return the padded form of a vector, or of a vector in each column. Collective."""
        if self._comm.size == 1:
            return x
        padded = np.empty((self.matrix.shape[1], *x.shape[1:]), x.dtype)
        padded[self.own] = x
        self.fill(padded)
        return padded

    def multiply(self, x: Array, *, accurate: bool = False) -> Array:
        """Return A·x. An `accurate` one is summed in twice the precision. Collective."""
        if accurate:
            return accurate_product(self.matrix, self.padded(x))
        if x.dtype.kind == "c" != self.matrix.dtype.kind:  # SciPy would copy the entries to complex
            return self.multiply(x.real) + 1j * self.multiply(x.imag)
        return np.asarray(self.matrix @ self.padded(x))

    @cached_property
    def packed(self) -> PackedMatrix | None:
        """The rows in the form for the C kernel, if that takes them."""
        return PackedMatrix(self.matrix, self.own.start) if is_compiled_for(self.matrix) else None

    def multiply_often(self, x: Array) -> Array:
        """Return A·x for one vector, by the C kernel. The first call takes longer. Collective."""
        return self.multiply_with_form(x)[0] if self._takes(x.dtype) else self.multiply(x)

    def multiply_with_form(self, x: Array) -> tuple[Array, float]:
        """Return A·x likewise, and this rank's share of Re xᴴAx. Collective."""
        if not (self._takes(x.dtype) and (packed := self.packed)):
            y = self.multiply(x)
            return y, float(np.vdot(x, y).real)
        packed.factor[self.own] = x  # which NumPy skips for the `workspace` itself
        self.fill(packed.factor)
        return packed.product()

    def workspace(self, dtype: np.dtype[Any]) -> Array:
        """Return a vector that those products need not copy, but that any other one overwrites."""
        if self._takes(dtype) and self.packed:
            return self.packed.factor[self.own]
        return np.empty(self.matrix.shape[0], dtype)

    def _takes(self, dtype: np.dtype[Any]) -> bool:
        return bool(dtype == self.matrix.dtype and self.packed)
