"""A matrix whose rows and columns have labels. The order of its rows is the one that counts."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from psimpi.array_types import Array
from psimpi.distributed.labels import LabelError, are_positions, key, matching
from psimpi.io.readers.source import ReadError, Source, StreamSource
from psimpi.io.readers.tables.headings import counts
from psimpi.io.readers.tables.table import Table
from psimpi.submatrices import Block, Piece

_TOTAL = re.compile(r"all|sum|(grand )?totals?", re.IGNORECASE)
_UNMATCHED = "its rows and columns have different labels, so their order is kept"


def by_labels(table: Table, beside: Sequence[str], wanted: Sequence[str]) -> Source:
    """Return the matrix with its columns in the order of its rows, or else the table itself.

    The rows' labels are in the first column, or `beside` the numbers. A mass matrix takes the
    order `wanted`, which is that of A.
    """
    rows, cols = table.shape
    if not (table.labels or beside) or (rows > 2 * cols and table.labels != "pivot"):
        return table
    labels = table.column(0) if table.labels else beside
    known = set(map(key, labels))
    headers = zip(*table.names, strict=True)
    header = max(headers, key=lambda names: len(known & set(map(key, names))), default=())
    try:
        columns = matching(header, labels)
    except LabelError as cause:
        if not table.labels:  # notes may mention a label
            return table
        if table.labels == "pivot" or not (counts(header) or counts(labels)):
            raise ReadError(
                f"its rows and columns cannot be matched, because {cause}; give both the same "
                "labels, each once, or remove the labels"
            ) from None
        # pandas numbers an axis that has no labels.
        return table.with_warning(f"{_UNMATCHED}.") if rows == cols else table
    if columns is None:
        is_labelled = rows == cols and table.labels and header
        return replace(table, notes=(*table.notes, _UNMATCHED)) if is_labelled else table
    if are_positions(labels) and not _moves(columns):
        return table
    source = _reordered(table, labels, columns, wanted)
    if _TOTAL.fullmatch(labels[-1]):
        return source.with_warning(
            f"its last row and column, {labels[-1]!r}, are taken for part of the matrix; if they "
            "are a pivot table's totals, remove them."
        )
    # A symmetric matrix that has lost its first entry looks just so.
    if table.labels == "numbers" and not counts(sorted(labels, key=lambda x: (len(x), x))):
        return source.with_warning(
            "its first row and column are taken for labels; if they are values, fill cell 1."
        )
    return source


def _reordered(
    table: Table, labels: Sequence[str], columns: list[int], wanted: Sequence[str]
) -> Source:
    kept = () if are_positions(labels) else tuple(labels)
    try:
        order = matching(kept, wanted) or list(range(len(labels)))
    except LabelError as cause:
        raise ReadError(
            f"it cannot be matched with A, because {cause}; give both the same labels"
        ) from None
    notes = ["put its columns in the order of its rows, by their labels"] * _moves(columns)
    notes += ["put its rows and columns in the order of A's labels"] * _moves(order)
    return _Reordered(
        path=table.path,
        shape=table.shape,
        dtype=table.dtype,
        sparse=False,
        notes=(*table.notes, *notes),
        row_labels=kept,
        table=table,
        places=np.argsort(order) if _moves(order) else None,
        columns=np.array(columns)[order],
    )


def _moves(order: list[int]) -> bool:
    return order != sorted(order)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Reordered(StreamSource):
    """The table's rows go to these `places`, and its `columns` are taken in this order."""

    table: Table
    places: Array | None
    columns: Array

    def _stream(self) -> Iterator[Piece]:
        row = 0
        for _, batch in self.table.batches():
            values = batch[:, self.columns]
            if self.places is None:
                yield Block(row, 0, values)
            else:
                for place, line in zip(self.places[row:].tolist(), values, strict=False):
                    yield Block(place, 0, line[None])
            row += len(values)
