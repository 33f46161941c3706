"""A function of time that is a polynomial on each of some pieces, and the kernels made of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psimpi.array_types import Array
from psimpi.scalar.transforms import DEGREE, Pieces, gauss_rule, restricted, series_at


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Row i of `table` is the Legendre series between the times `edges[i]` and `edges[i + 1]`."""

    edges: Array
    table: Array

    @classmethod
    def joined(cls, parts: Sequence["Piecewise"]) -> "Piecewise":
        """Return one function for parts that follow each other."""
        edges = np.concatenate([parts[0].edges[:1], *(part.edges[1:] for part in parts)])
        return cls(edges, np.concatenate([part.table for part in parts]))

    @property
    def lengths(self) -> Array:
        """Of the pieces."""
        return np.diff(self.edges)

    def at(self, times: Array) -> Array:
        """Return the values. At an edge, the later piece counts."""
        piece = np.searchsorted(self.edges[1:-1], times.ravel(), "right")
        places = (times.ravel() - self.edges[piece]) / self.lengths[piece]
        return series_at(self.table[piece], places[:, np.newaxis]).reshape(times.shape)

    def jumps(self) -> tuple[Array, Array]:
        """Return the values just before and just after each inner edge."""
        signs = (-1.0) ** np.arange(self.table.shape[1])
        return self.table[:-1].sum(axis=1), self.table[1:] @ signs

    def mean_size(self) -> float:
        """Return about the mean of the modulus."""
        nodes, weights = gauss_rule(DEGREE)
        sizes = np.abs(series_at(self.table, nodes[np.newaxis])) @ weights
        return float(self.lengths / (self.edges[-1] - self.edges[0]) @ sizes)

    def on(self, edges: Array) -> "Piecewise":
        """Return the function on other edges, which have none of its own strictly between them."""
        piece = np.searchsorted(self.edges[1:-1], edges[:-1], "right")
        first = (edges[:-1] - self.edges[piece]) / self.lengths[piece]
        share = np.diff(edges) / self.lengths[piece]
        return Piecewise(edges, restricted(self.table[piece], first, share))

    def between(self, start: float, stop: float) -> "Piecewise":
        """Return the function on a subinterval."""
        inner = self.edges[(start < self.edges) & (self.edges < stop)]
        return self.on(np.concatenate([[start], inner, [stop]]))

    def snapped(self, time: float) -> float:
        """Return the time, or an edge that it misses by rounding alone: that would cut a sliver."""
        nearest = float(self.edges[np.argmin(np.abs(self.edges - time))])
        return nearest if abs(nearest - time) <= 4 * np.spacing(nearest or self.edges[-1]) else time

    def kernel(self) -> Pieces:
        """Return s ↦ g(stop − s·length), for the interval's own end and length.

        So ∫ g(t)·exp((stop − t)·z) dt is the length, times the kernel's transform at length·z.
        """
        stop, length = self.edges[-1], self.edges[-1] - self.edges[0]
        table = self.table[::-1] * (-1.0) ** np.arange(self.table.shape[1])
        return Pieces((stop - self.edges[:0:-1]) / length, self.lengths[::-1] / length, table)

    def periodic_kernel(self, time: float) -> Pieces:
        """Return s ↦ g(time − s·length), for g repeated with its interval's length as period."""
        start, stop, time = self.edges[0], self.edges[-1], self.snapped(time)
        if not start < time < stop:
            return self.kernel()
        share, rest = (time - start) / (stop - start), (stop - time) / (stop - start)
        recent, older = self.between(start, time).kernel(), self.between(time, stop).kernel()
        return Pieces(
            np.append(share * recent.starts, share + rest * older.starts),
            np.append(share * recent.lengths, rest * older.lengths),
            np.concatenate([recent.table, older.table]),
        )
