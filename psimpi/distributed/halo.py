"""A sparse product over the ranks: each fetches the few entries of x that others own."""

import numpy as np
from scipy import sparse

from psimpi.array_types import Array
from psimpi.backends.compensated import accurate_product
from psimpi.backends.mpi import mpi, unlimited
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
        requests = [self._comm.Irecv(padded[span], rank) for rank, span in self._receives]
        parcels = [(padded[indices], rank) for rank, indices in self._sends]
        requests += [self._comm.Isend(*parcel) for parcel in parcels]
        if requests:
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
        return np.asarray(self.matrix @ self.padded(x))
