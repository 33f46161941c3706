"""Where a table's numbers begin, and whether its rows have labels."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from psimpi.distributed.labels import key
from psimpi.io.readers.source import ReadError
from psimpi.io.readers.tables import cells
from psimpi.io.readers.tables.headings import counts
from psimpi.io.readers.tables.values import complaint, is_number, is_word
from psimpi.io.readers.text import Text, numbered

_MAX_TITLES = 50
# R quotes the row numbers, and never the values.
_QUOTED_NAME = re.compile(r'"\d+"[^"]+')


class Layout(NamedTuple):
    """Where the numbers are. `labels` is "" for none, "text", "counting" or "any".

    If the columns have them too, it is "pivot", or "numbers" if the corner is empty.
    """

    first_line: int
    delimiter: str | None
    labels: str
    first_row: list[str]


def filled_lines(text: Text, first_line: int) -> Iterator[tuple[int, str]]:
    """Yield the lines that have cells, from `first_line` on, with their numbers."""
    for number, line in numbered(text):
        if number >= first_line and (line := cells.content(line)):
            yield number, line


def find_layout(text: Text, start: int, decimal: str | None) -> Layout:
    """Find the first row of numbers, below any titles and column names."""
    above: list[tuple[int, str]] = []
    ahead = islice(filled_lines(text, start), _MAX_TITLES + 1)
    current = next(ahead, None)
    while current:
        (number, line), current = current, next(ahead, None)
        delimiter = cells.guess_delimiter(line, decimal)
        row = cells.split(line, delimiter)
        below = cells.split(current[1], delimiter) if current else None
        after_corner = line.startswith("\t") and len(below or ()) == len(row) + 1 and counts(row)
        if row and all(map(is_number, row)) and not after_corner:
            labels = "any" if above and _named_as_in_r(above[-1][1], line, delimiter) else ""
            return _under_header(above, Layout(number, delimiter, labels, row))
        # "Run 7" is a title, but "x 7" above "y 8" is a row with a name. ",0,1" names columns.
        if (
            len(row) > 1
            and all(map(is_number, row[1:]))
            and (len(below) == len(row) and not is_number(below[0]) if below else not current)
            and not (below and below[0] and not row[0] and counts(row[1:]))
        ):
            return _under_header(above, Layout(number, delimiter, "text", row))
        above.append((number, line))
    for number, line in above:
        _refuse_broken_row(cells.split(line, cells.guess_delimiter(line)), number)
    raise ReadError("the file holds no table of numbers, and is in no other format that is read")


def _named_as_in_r(header: str, line: str, delimiter: str | None) -> bool:
    """Tell whether a row starts with its number, under a header that has no cell for it."""
    return (
        header.startswith('"')
        and bool(_QUOTED_NAME.fullmatch(line))
        and len(cells.split(header, delimiter)) + 1 == len(cells.split(line, delimiter))
    )


def _refuse_broken_row(row: list[str], line: int) -> None:
    if any(map(is_number, row)):
        for column, cell in enumerate(row, 1):
            if not is_number(cell):
                raise complaint(cell, column, ".", line)


def _under_header(above: list[tuple[int, str]], layout: Layout) -> Layout:
    """Check that the lines skipped are not broken rows, and see if they announce row labels."""
    for number, line in above:
        row = cells.split(line, layout.delimiter)
        if layout.delimiter is None and line.startswith("\t"):
            row.insert(0, "")
        if len(row) != len(layout.first_row):
            # A title may hold a year or a size, but not nearly a whole row of numbers.
            if sum(map(is_number, row)) > max(len(layout.first_row) - 2, len(row) / 2):
                _refuse_broken_row(row, number)
            continue
        # pandas, R and spreadsheets leave the corner empty above a column of row labels.
        if not row[0] and counts(row[1:]):
            layout = layout._replace(labels=layout.labels or "counting")
            continue
        _refuse_broken_row(row, number)
        if not row[0]:
            layout = layout._replace(labels="any")
    return layout


def find_pivot(text: Text, decimal: str | None) -> Layout | None:
    """Find a header whose labels recur in the first column, as in a pivot table.

    They may be numbers, so that nothing else tells them from values.
    """
    above: list[str] = []
    has_numbers = False
    for number, line in islice(filled_lines(text, 1), _MAX_TITLES):
        delimiter = cells.guess_delimiter(line, decimal)
        row = cells.split(line, delimiter)
        if len(row) > 2 and any(map(is_number, row[1:])):
            layout = Layout(number, delimiter, "", row)
            # pandas may give the name of the rows a line of its own.
            for header in above[-2:]:
                if labels := _recurring_labels(text, header, layout):
                    return layout._replace(labels=labels)
            if has_numbers:  # the first such row may have been the header, but not the second
                return None
            has_numbers = True
        above.append(line)
    return None


def _recurring_labels(text: Text, header: str, layout: Layout) -> str:
    """Return the kind of the labels, if this header's names also start the rows.

    If only some of them do, they are labels all the same, and that is the fault to name.
    """
    names, width = cells.split(header, layout.delimiter), len(layout.first_row) - 1
    corner = names.pop(0) if len(names) == width + 1 else None
    if len(names) != width or (corner and not is_word(corner)):
        return ""
    lines = islice(filled_lines(text, layout.first_line), width + 1)
    labels = [cell for _, line in lines for cell in cells.split(line, layout.delimiter)[:1]]
    rows, columns = set(map(key, labels)), set(map(key, names))
    if not any(map(is_number, names)):  # `find_layout` sees such labels too
        return "pivot" * (rows == columns)
    if corner:
        return "pivot" * (not rows.isdisjoint(columns))
    # With no cell for the corner, the names stand over the values, or R has quoted them.
    if len(labels) != width or (corner is None and not header.startswith((" ", "\t", '"'))):
        return ""
    if rows == columns:
        return "numbers" if all(map(is_number, names)) else "pivot"
    is_unlabelled = counts(names) and counts(labels)  # pandas numbers such rows and columns
    return "pivot" * (corner == "" and not is_unlabelled and not rows.isdisjoint(columns))
