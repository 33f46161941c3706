"""Parts of a matrix as they travel between files, operators and ranks."""

from typing import NamedTuple

from psimpi.array_types import Array

# Large enough to hide a message's latency, small relative to a rank's share of a matrix.
PIECE_BYTES = 8 << 20


class Block(NamedTuple):
    """A dense rectangle whose top left entry is at (row, col)."""

    row: int
    col: int
    values: Array


class Entries(NamedTuple):
    """Scattered entries with zero-based indices. Repeated entries add up."""

    rows: Array
    cols: Array
    values: Array


Piece = Block | Entries
