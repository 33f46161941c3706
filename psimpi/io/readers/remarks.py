"""A matrix's table with notes to the right of its numbers."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile

from psimpi.io.readers import cells
from psimpi.io.readers.source import ReadError
from psimpi.io.readers.table import Table, open_table
from psimpi.io.readers.text import Text, numbered

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 16
_NOTE = re.compile(r'[\s,;|]"?[^\W\d]')  # a cell that starts with a letter


def open_beside_notes(path: str, text: Text, decimal: str | None) -> Table:
    """Open the table, and cut its lines off at a column that holds words and no number."""
    try:
        table = open_table(path, text, decimal)
    except ReadError:
        if not (found := _notes(text, 1, decimal)):
            raise
    else:
        if not (found := _notes(text, table.first_line, decimal)):
            return table
    table = open_table(path, partial(_cut, text, *found), decimal)
    return replace(table, notes=(f"skipped the text from column {found[1] + 1} on",))


def _notes(text: Text, start: int, decimal: str | None) -> tuple[str | None, int] | None:
    """Return the delimiter and the count of the numbers in a row, if notes follow those."""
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
    widths = [len(list(takewhile(cells.is_number, row))) for row in rows]
    width = max(widths)
    beyond = [row[width] for row, w in zip(rows, widths, strict=True) if w == width < len(row)]
    return (delimiter, width) if width > 1 and any(_NOTE.match(f" {x}") for x in beyond) else None


def _cut(text: Text, delimiter: str | None, width: int) -> Iterator[tuple[int, list[str]]]:
    def kept(line: str) -> str:
        row = cells.split(cells.content(line), delimiter)
        if len(row) <= width or cells.is_number(row[width]):
            return line
        return cells.shortened(line, delimiter, width)

    for first, lines in text():
        yield first, list(map(kept, lines))
