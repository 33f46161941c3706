"""Plain tables of numbers, one row a line, as spreadsheets and scripts save them.

A table has no header to give its shape, so opening it takes one pass that converts nothing.
NumPy's loadtxt converts the ordinary lines. It cannot find a delimiter, a decimal mark or labels,
and it loads a file whole.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from psimpi.array_types import Array
from psimpi.io.readers import cells
from psimpi.io.readers.headings import Names, counts, names_above
from psimpi.io.readers.numerals import parse_clean
from psimpi.io.readers.source import ReadError, StreamSource, working_dtype
from psimpi.io.readers.text import Text, numbered
from psimpi.submatrices import Block, Piece

_MAX_TITLES = 50
_IMAGINARY = re.compile(r"[\d.fn][ij]\b", re.IGNORECASE)
# R quotes the row numbers, and never the values.
_QUOTED_NAME = re.compile(r'"\d+"[^"]+')


class _Layout(NamedTuple):
    """Where the numbers are. `labels` is "" for none, "text", "counting" or "any"."""

    first_line: int
    delimiter: str | None
    labels: str
    first_row: list[str]


def _rows(text: Text, first_line: int) -> Iterator[tuple[int, str]]:
    for number, line in numbered(text):
        if number >= first_line and (line := cells.content(line)):
            yield number, line


def _find_layout(text: Text, start: int, decimal: str | None) -> _Layout:
    """Find the first row of numbers, below any titles and column names."""
    above: list[tuple[int, str]] = []
    ahead = islice(_rows(text, start), _MAX_TITLES + 1)
    current = next(ahead, None)
    while current:
        (number, line), current = current, next(ahead, None)
        delimiter = cells.guess_delimiter(line, decimal)
        row = cells.split(line, delimiter)
        below = cells.split(current[1], delimiter) if current else None
        after_corner = line.startswith("\t") and len(below or ()) == len(row) + 1 and counts(row)
        if row and all(map(cells.is_number, row)) and not after_corner:
            labels = "any" if above and _named_as_in_r(above[-1][1], line, delimiter) else ""
            return _under_header(above, _Layout(number, delimiter, labels, row))
        # "Run 7" is a title, but "x 7" above "y 8" is a row with a name. ",0,1" names columns.
        if (
            len(row) > 1
            and all(map(cells.is_number, row[1:]))
            and (len(below) == len(row) and not cells.is_number(below[0]) if below else not current)
            and not (below and below[0] and not row[0] and counts(row[1:]))
        ):
            return _under_header(above, _Layout(number, delimiter, "text", row))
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
    if any(map(cells.is_number, row)):
        for column, cell in enumerate(row, 1):
            if not cells.is_number(cell):
                raise cells.complaint(cell, column, ".", line)


def _under_header(above: list[tuple[int, str]], layout: _Layout) -> _Layout:
    """Check that the lines skipped are not broken rows, and see if they announce row labels."""
    for number, line in above:
        row = cells.split(line, layout.delimiter)
        if layout.delimiter is None and line.startswith("\t"):
            row.insert(0, "")
        if len(row) != len(layout.first_row):
            # A title may hold a year or a size, but not nearly a whole row of numbers.
            if sum(map(cells.is_number, row)) > max(len(layout.first_row) - 2, len(row) / 2):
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


def open_table(path: str, text: Text, decimal: str | None = None, start: int = 1) -> "Table":
    """Describe the numbers in a table from the line `start` on, with a `decimal` mark if known."""
    first_line, delimiter, labels, first_row = _find_layout(text, start, decimal)
    skip = bool(labels)
    mark = cells.DecimalMark(delimiter, decimal)
    rows, is_complex = 0, False
    # Whether the first column has counted the rows so far, from 0 and from 1.
    counting = {0, 1}
    for number, line in _rows(text, first_line):
        imaginary = not is_complex and any(c in line for c in "ijIJ") and _IMAGINARY.search(line)
        marked = mark.could_learn(line)
        if counting or imaginary or marked:
            row = cells.split(line, delimiter)
            counting = {start for start in counting if row[:1] == [str(start + rows)]}
            is_complex = is_complex or bool(imaginary and _IMAGINARY.search(" ".join(row[skip:])))
            if marked:
                mark.observe(row[skip:], number)
        rows += 1
    cols = len(first_row) - skip
    if labels == "counting" and not counting:
        raise ReadError("the first cell is empty; write 0 for a zero", first_line - 1)
    return Table(
        path=path,
        shape=(rows, cols),
        dtype=working_dtype(is_complex),
        sparse=False,
        text=text,
        first_line=first_line,
        delimiter=delimiter,
        decimal=mark.verdict(),
        thousands=mark.thousands,
        labels=labels,
        names=names_above(text, first_line, delimiter, len(first_row))[skip:],
        counts_rows=bool(counting),
    )


@dataclass(frozen=True, kw_only=True)
class Table(StreamSource):
    """The numbers from `first_line` on. With `counts_rows`, each line starts with its number."""

    text: Text
    first_line: int
    delimiter: str | None
    decimal: str
    thousands: bool
    labels: str
    names: list[Names]
    counts_rows: bool

    def first_rows(self) -> list[list[str]]:
        """Return the cells of the first two rows, if there are two, without their labels."""
        lines = [line for _, line in islice(_rows(self.text, self.first_line), 2)]
        ways = self.delimiter, self.delimiter or cells.guess_delimiter(lines[-1], self.decimal)
        return [cells.split(*pair)[bool(self.labels) :] for pair in zip(lines, ways, strict=False)]

    def without_first_row(self) -> "Table":
        """Return the table below its first row."""
        rows, cols = self.shape
        return replace(self, shape=(rows - 1, cols), first_line=self.first_line + 1)

    def batches(self) -> Iterator[tuple[Array, Array]]:
        """Yield the lines' numbers and the values of some rows at a time."""
        row = 0
        for first, lines in self.text():
            filled = enumerate(map(cells.content, lines), first)
            batch = {k: line for k, line in filled if line and k >= self.first_line}
            if (row := row + len(batch)) > self.shape[0]:
                raise ReadError("the file has grown since it was opened")
            if batch:
                yield np.array(list(batch)), self._parse_batch(batch)
        if row < self.shape[0]:
            raise ReadError("the file has shrunk since it was opened")

    def _stream(self) -> Iterator[Piece]:
        row = 0
        for _, values in self.batches():
            yield Block(row, 0, values)
            row += len(values)

    def _parse_batch(self, batch: dict[int, str]) -> Array:
        lines = list(batch.values())
        if isinstance(lines[0], cells.SheetRow):
            return self._parse_cells(batch)
        # NumPy splits at a no-break space, which may be a thousands mark.
        clean = not self.labels and all(map(str.isascii, lines))
        if self.decimal == ",":
            clean = clean and self.delimiter != "," and not any("." in line for line in lines)
            lines = [line.replace(",", ".") for line in lines]
        if clean:
            table = parse_clean(lines, self.shape[1], self.delimiter)
            if table is not None:
                return table
        return self._parse_cells(batch)

    def _parse_cells(self, batch: dict[int, str]) -> Array:
        return np.array([self._parse_row(line, k) for k, line in batch.items()], self.dtype)

    def _refuse_gap(self, line: str, number: int, count: int) -> None:
        """Name the empty cell that makes this row of `count`, or the first, short."""
        width = self.shape[1] + bool(self.labels)
        if count > width:
            number, line = next(_rows(self.text, self.first_line))
        row = [cell.strip() for cell in line.split(self.delimiter or "\t")]
        if isinstance(line, cells.SheetRow):
            row = [*cells.split(line, None), *[""] * max(count, width)][: max(count, width)]
        if len(row) == max(count, width) and "" in row:
            raise cells.complaint("", row.index("") + 1, self.decimal, number)

    def _parse_row(self, line: str, number: int) -> list[float | complex]:
        row = cells.split(line, self.delimiter)
        skip = bool(self.labels)
        if len(row) - skip != self.shape[1]:
            self._refuse_gap(line, number, len(row))
            raise ReadError(
                f"the row has {len(row)} cells, but line {self.first_line} has "
                f"{self.shape[1] + skip}; fill every cell, and use no thousands marks",
                number,
            )
        if self.labels == "text" and cells.is_number(row[0]):
            raise ReadError(
                f"the row starts with a number, but line {self.first_line} does not; "
                "give every row a name, or none",
                number,
            )
        values = []
        for column, cell in enumerate(row[skip:], 1 + skip):
            value = cells.parse(cell, self.decimal, self.thousands)
            if value is None:
                raise cells.complaint(cell, column, self.decimal, number)
            values.append(value)
        return values
