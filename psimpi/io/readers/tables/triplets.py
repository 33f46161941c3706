"""A sparse matrix as a table of its entries: row, column and value."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psimpi.array_types import Array
from psimpi.io.readers.source import (
    MAX_SIDE,
    ReadError,
    Source,
    StreamSource,
    join_complex,
    working_dtype,
)
from psimpi.io.readers.tables import headings
from psimpi.io.readers.tables.table import Table
from psimpi.submatrices import Entries, Piece

_ROW = r"i|ii|r|i?rows?(_?(index|ind|idx|id))?|from|source|src"
_COLUMN = r"j|jj|c|j?col(umn)?s?(_?(index|ind|idx|id))?|to|target|dst"
_VALUE = r"v|vals?|values?|data|entry|weight|a_?ij"


class Places(NamedTuple):
    """The table's columns with the indices, and those with a value's parts: none, one or two."""

    row: int
    col: int
    parts: tuple[int, ...]

    @classmethod
    def in_order(cls, table: Table) -> "Places":
        """Take the columns as they come."""
        if not 2 <= (width := table.shape[1]) <= 4:
            raise ReadError(
                f"the table has {width} columns, but triplets have a row, a column and a value; "
                "put the header i, j, value over those"
            )
        return cls(0, 1, tuple(range(2, width)))

    @classmethod
    def by_name(cls, table: Table) -> "Places | None":
        """Find the columns from a header such as i, j, value."""
        rows, cols, values = (
            [k for k, names in enumerate(table.names) if headings.match(pattern, names)]
            for pattern in (_ROW, _COLUMN, _VALUE)
        )
        if not len(rows) == len(cols) == 1:
            return None
        others = [k for k in range(table.shape[1]) if k not in rows + cols]
        if len(pairs := headings.complex_pairs(table.names)) == 1:
            return cls(rows[0], cols[0], (pairs[0].real, pairs[0].imag))
        parts = others if len(others) < 2 else values
        return cls(rows[0], cols[0], tuple(parts)) if len(parts) == min(len(others), 1) else None


def are_indices(values: Array) -> Array:
    """Say for each value whether it could be an index."""
    with np.errstate(invalid="ignore"):
        return np.asarray((values == np.floor(values.real)) & (abs(values) == values))


def open_triplets(table: Table, places: Places, order: int | None, base: int | None) -> Source:
    """Describe the matrix, after a pass over its indices. `order` and `base` may be known."""
    least, most, sides = MAX_SIDE, np.zeros(2, int), set()
    for _, indices, _ in _checked(table, places):
        least, most = min(least, int(indices.min())), np.maximum(most, indices.max(axis=0))
        sides |= set(np.unique(np.sign(indices[:, 0] - indices[:, 1])).tolist())
    base = _base(least, int(most.max()), order) if base is None else base
    height, width = (int(index) + 1 - base for index in most)
    n, warnings = order or max(height, width), []
    if order is None and height != width:
        warnings.append(
            f"its entries span {height} rows and {width} columns, so zeros fill it up to {n}×{n}. "
            "Set matrix.format=triplets and matrix.n to give its order."
        )
    if not places.parts:
        warnings.append("it has no values, so each entry that it lists is 1, and is not mirrored.")
    note = f"took {table.shape[0]} triplets, with indices from {base}, as a {n}×{n} matrix"
    if len(sides - {0}) == 1:
        note += "; they fill one triangle, which is not mirrored"
    return _Triplets(
        path=table.path,
        shape=(n, n),
        dtype=working_dtype(len(places.parts) == 2 or table.dtype.kind == "c"),
        sparse=True,
        notes=(*table.notes, note),
        warnings=(*table.warnings, *warnings),
        table=table,
        places=places,
        base=base,
    )


def _base(least: int, most: int, order: int | None) -> int:
    """A matrix is unlikely to have both its first row and its first column empty."""
    if least == 0 or most == order or (least == 1 and order is None):
        return min(least, 1)
    if order is not None and most > order:
        return 1  # it fails either way, and reading names the line
    raise ReadError(
        f"the indices run from {least} to {most}, so they could count from 0 or from 1; "
        "set matrix.index_base"
    )


def _checked(table: Table, places: Places) -> Iterator[tuple[Array, Array, Array]]:
    """Yield batches of entries: their lines, their two indices, and their value's parts."""
    for lines, values in table.batches():
        indices = values[:, [places.row, places.col]]
        if (wrong := ~(are_indices(indices) & (abs(indices) <= MAX_SIDE))).any():
            raise ReadError(
                f"{indices[wrong][0]:.15g} is no row or column index, which is a whole number from "
                f"0 to {MAX_SIDE}",
                int(lines[wrong.any(axis=1)][0]),
            )
        yield lines, indices.real.astype(np.int64), values[:, places.parts]


@dataclass(frozen=True, kw_only=True)
class _Triplets(StreamSource):
    table: Table
    places: Places
    base: int

    def _stream(self) -> Iterator[Piece]:
        first, last = self.base, self.shape[0] - 1 + self.base
        for lines, indices, parts in _checked(self.table, self.places):
            if (wrong := (indices < first) | (indices > last)).any():
                raise ReadError(
                    f"the index {indices[wrong][0]} is out of range; indices run from {first} to "
                    f"{last}, as matrix.index_base and the matrix's order say",
                    int(lines[wrong.any(axis=1)][0]),
                )
            if parts.shape[1] == 2 and parts.imag.any():
                raise ReadError("a real or an imaginary part is itself complex", int(lines[0]))
            # The product of no parts is a pattern's 1.
            values = join_complex(*parts.real.T) if parts.shape[1] == 2 else parts.prod(axis=1)
            yield Entries(indices[:, 0] - first, indices[:, 1] - first, values)
