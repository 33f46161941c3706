"""A kernel with unequal pieces, cut along the halves, quarters, … of [0, 1] that squaring visits.

A cell of level l has the length 2⁻ˡ. A piece is a union of whole cells, at most two of each level,
and of two stubs that lie within cells of the last level. So one sequence of squarings serves all.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np

from psimpi.array_types import Array
from psimpi.scalar.transforms import Pieces, gauss_rule, restricted, series_at


@dataclass(frozen=True)
class Level:
    """The cells of one length that the kernel needs."""

    places: Array  # twice the parent's index in the level above, plus 1 for its right half
    series: Array  # for each cell, the Legendre series of a piece that covers it, or else 0


def cut(kernel: Pieces, levels: int, terms: int) -> tuple[list[Level], Array]:
    """Return the levels from [0, 1] down, and the stubs of the last one.

    Row i of the stubs has ∫ k(s)·sʲ/j! ds for j < `terms`, with cell i scaled to [0, 1].
    """
    # A rounded start must not push the end of a short piece past 1, where no cell would hold it.
    is_past = (kernel.starts > 0.5) & (1 - kernel.starts < kernel.lengths)
    starts = np.where(is_past, np.nextafter(1 - kernel.lengths, 0), kernel.starts)
    # Each entry is a pair of a piece and a cell, with the cell's distance from the piece's start.
    piece, cell, offset = np.arange(len(starts)), np.zeros(len(starts), int), -starts
    found, places, size = [], np.zeros(1, int), 1.0
    for level in range(levels + 1):
        if level:
            size /= 2
            piece, halves = np.tile(piece, 2), np.append(2 * cell, 2 * cell + 1)
            offset = np.append(offset, offset + size)
            meets = (offset < kernel.lengths[piece]) & (offset + size > 0)
            piece, offset = piece[meets], offset[meets]
            places, cell = np.unique(halves[meets], return_inverse=True)
        length = kernel.lengths[piece]
        covers = (offset >= 0) & (offset + size <= length)
        series = np.zeros((len(places), kernel.table.shape[1]), kernel.table.dtype)
        if covers.any():
            shares = offset[covers] / length[covers], size / length[covers]
            np.add.at(series, cell[covers], restricted(kernel.table[piece[covers]], *shares))
        found.append(Level(places, series))
        piece, cell, offset = piece[~covers], cell[~covers], offset[~covers]
    stubs = np.zeros((len(places), terms), kernel.table.dtype)
    np.add.at(stubs, cell, _stubs(kernel.table[piece], kernel.lengths[piece], offset, size, terms))
    return found, stubs


def _stubs(table: Array, length: Array, offset: Array, size: float, terms: int) -> Array:
    """Integrate each piece, times the powers of s, over the part of it that lies in its cell."""
    nodes, weights = gauss_rule((table.shape[1] + terms) // 2)
    first = np.maximum(offset, 0)
    width = np.minimum(offset + size, length) - first
    points = first[:, np.newaxis] + np.outer(width, nodes)
    values = series_at(table, points / length[:, np.newaxis]) * np.outer(width / size, weights)
    powers = ((points - offset[:, np.newaxis]) / size)[..., np.newaxis] ** np.arange(terms)
    return np.asarray(np.einsum("pn,pnj->pj", values, powers) / list(map(factorial, range(terms))))
