"""A matrix's table with notes to the right of its numbers."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile

from psimpi.io.readers.source import ReadError
from psimpi.io.readers.tables import cells
from psimpi.io.readers.tables.table import Table, open_table
from psimpi.io.readers.tables.values import is_number
from psimpi.io.readers.text import Text, numbered

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 16
_NOTE = re.compile(r'[\s,;|]"?[^\W\d]')  # a cell that starts with a letter


def open_beside_notes(path: str, text: Text, decimal: str | None) -> tuple[Table, list[str]]:
    """Open the table, and cut its lines off at a column that holds words and no number.

    Return that column too if the table is square, since it may hold the labels of the rows.
    """
    try:
        table = open_table(path, text, decimal, square=True)
    except ReadError:
        if not (found := _notes(text, 1, decimal)):
            raise
    else:
        if not (found := _notes(text, table.first_line, decimal)):
            return table, []
    table = open_table(path, partial(_cut, text, *found), decimal, square=True)
    beside = replace(table, text=text).column(found[1]) if len(set(table.shape)) == 1 else []
    return replace(table, notes=(f"skipped the text from column {found[1] + 1} on",)), beside


def _notes(text: Text, start: int, decimal: str | None) -> tuple[str | None, int] | None:
    """Return the delimiter and the count of a row's cells before its notes, if there are any."""
    lines: list[str] = []
    size = 0
    for _, line in islice(numbered(text), start - 1, start + _SAMPLE_LINES):
        if (size := size + len(line)) > _SAMPLE_CHARACTERS and len(lines) > 2:
            break
        lines += filter(None, [cells.content(line)])
    if not any(map(_NOTE.search, lines)):
        return None
    delimiter = cells.guess_delimiter(_NOTE.split(lines[-1])[0], decimal)
    rows = [cells.split(line, delimiter) for line in lines]
    # The first cell may be a label.
    widths = [len(row[:1]) + len(list(takewhile(is_number, row[1:]))) for row in rows]
    width = max(widths)
    beyond = [row[width] for row, w in zip(rows, widths, strict=True) if w == width < len(row)]
    return (delimiter, width) if width > 1 and any(_NOTE.match(f" {x}") for x in beyond) else None


def _cut(text: Text, delimiter: str | None, width: int) -> Iterator[tuple[int, list[str]]]:
    def kept(line: str) -> str:
        row = cells.split(cells.content(line), delimiter)
        if len(row) <= width or is_number(row[width]):
            return line
        return cells.shortened(line, delimiter, width)

    for first, lines in text():
        yield first, list(map(kept, lines))
