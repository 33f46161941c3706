"""A table that is to give a square matrix: its rows, perhaps under numbers, or its triplets."""

from dataclasses import replace

from psimpi.array_types import Array
from psimpi.io.readers.source import Hints, ReadError, Source
from psimpi.io.readers.tables.headings import counts, match
from psimpi.io.readers.tables.labelled import by_labels
from psimpi.io.readers.tables.remarks import open_beside_notes
from psimpi.io.readers.tables.table import Table, open_table
from psimpi.io.readers.tables.triplets import Places, are_indices, open_triplets
from psimpi.io.readers.text import Text

_WAY_OUT = "set matrix.format to dense or triplets"


def square_matrix(path: str, text: Text, hints: Hints) -> Source:
    """Take the table in the way that its header, its shape and the config suggest."""
    table, beside = open_beside_notes(path, text, hints.decimal)
    if hints.format != "triplets" or table.shape[1] > 4:
        if not isinstance(source := by_labels(table, beside, hints.row_labels), Table):
            return source
        table = source
    if hints.format == "dense":
        return _without_numbering(table)
    sizes, *below = table.first_rows()
    is_short = len(sizes) < 3 and below and len(below[0]) == 3
    is_short = is_short and not Places.by_name(table) and sizes[0] != "1"
    if is_short and all(size.isdecimal() and len(size) < 12 for size in sizes):
        return _under_sizes(table, list(map(int, sizes)), hints)
    (rows, cols), start, named = table.shape, next(table.batches())[1], Places.by_name(table)
    is_square = rows == cols and hints.order in (None, rows)
    # In a square table, i, j, k may just as well name three axes.
    if named and (not is_square or _is_named_plainly(table, named, start)):
        return open_triplets(table, named, hints.order, hints.index_base)
    could_be = cols == 3 and are_indices(start[:, :2]).mean() > 0.9
    if hints.format == "triplets" and not (is_square and cols > 4):
        return _unnamed_triplets(table, start, hints)
    dense = _without_numbering(table)
    if is_square or not could_be:
        warning = f"it is read as a dense 3×3 matrix, but could be three triplets; {_WAY_OUT}."
        return dense.with_warning(warning) if could_be else dense
    if dense is not table and hints.order in (None, dense.shape[0]):
        raise ReadError(
            f"the table could be {rows} triplets, or a dense matrix with numbered "
            f"{'columns' if rows > cols else 'rows'}; {_WAY_OUT}"
        )
    return _unnamed_triplets(table, start, hints)


def _is_named_plainly(table: Table, places: Places, start: Array) -> bool:
    has_indices = are_indices(start[:, [places.row, places.col]]).all()
    could_be_axes = any(match("k|r|c", names) for names in table.names)
    return bool(has_indices and places.parts and not could_be_axes)


def _without_numbering(table: Table) -> Table:
    """Leave out a row or a column of numbers 0, 1, … that keeps the table from being square."""
    rows, cols = table.shape
    if rows == cols + 1 > 2 and counts(table.first_rows()[0][-cols:]):
        return table.without_first_row().with_warning(
            "its first row is taken to number the columns."
        )
    if cols == rows + 1 > 2 and table.counts_rows and not table.labels:
        smaller = replace(table, shape=(rows, rows), labels="any")
        return smaller.with_warning("its first column is taken to number the rows.")
    return table


def _unnamed_triplets(table: Table, start: Array, hints: Hints) -> Source:
    """The first row may be no entry: Matrix Market's line of sizes, or pandas' column numbers."""
    top, rows = table.first_rows(), table.shape[0]
    first, second = top[0], top[-1]
    ambiguity = None
    if first == ["0", "1", "2"] and rows > 1:
        if not second[0].isdecimal():
            table = table.without_first_row()
        else:
            ambiguity = "could be an entry, or number the columns"
    elif len(first) == 3 and all(map(str.isdecimal, first)) and rows > 1:
        height, width, count = start[0].real
        if min(height, width) >= start[1:, :2].real.max(initial=1) and count > 0:
            if count == rows - 1:
                return _under_sizes(table, [int(height), int(width), int(count)], hints)
            ambiguity = f"could be an entry, or promise {count:.0f} entries where {rows - 1} follow"
    if ambiguity and hints.format is None:
        raise ReadError(
            f"the first row {ambiguity}; if it is an entry, set matrix.format=triplets",
            table.first_line,
        )
    return open_triplets(table, Places.in_order(table), hints.order, hints.index_base)


def _under_sizes(table: Table, sizes: list[int], hints: Hints) -> Source:
    """Read the triplets below a line with the order, and perhaps with the number of entries."""
    n, below = sizes[0], open_table(table.path, table.text, hints.decimal, table.first_line + 1)
    count = below.shape[0]
    if not n or sizes not in ([n], [n, n], [n, count], [n, n, count]) or (hints.order or n) != n:
        raise ReadError(
            f"the row {' '.join(map(str, sizes))} is neither a triplet, nor the order of this "
            f"square matrix with its {count} entries; correct it, or remove it",
            table.first_line,
        )
    below = replace(below, notes=(*table.notes, f"took line {table.first_line} for the sizes"))
    return open_triplets(below, Places.in_order(below), n, hints.index_base)
