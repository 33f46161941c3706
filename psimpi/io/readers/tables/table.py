"""Plain tables of numbers, one row a line, as spreadsheets and scripts save them.

A table has no header to give its shape, so opening it takes one pass that converts nothing.
NumPy's loadtxt converts the ordinary lines. It cannot find a delimiter, a decimal mark or labels,
and it loads a file whole.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from psimpi.array_types import Array
from psimpi.io.readers.numerals import parse_clean
from psimpi.io.readers.source import ReadError, StreamSource, working_dtype
from psimpi.io.readers.tables import cells
from psimpi.io.readers.tables.headings import Names, names_above
from psimpi.io.readers.tables.layout import filled_lines, find_layout, find_pivot
from psimpi.io.readers.tables.values import DecimalMark, Notation, complaint, is_number, values_of
from psimpi.io.readers.text import Text
from psimpi.submatrices import Block, Piece


def open_table(
    path: str, text: Text, decimal: str | None = None, start: int = 1, *, square: bool = False
) -> "Table":
    """Describe the numbers in a table from the line `start` on, with a `decimal` mark if known.

    If it is to be `square`, its rows and columns may have the same labels.
    """
    pivot = find_pivot(text, decimal) if square else None
    first_line, delimiter, labels, first_row = pivot or find_layout(text, start, decimal)
    skip = bool(labels)
    mark = DecimalMark(delimiter, decimal)
    rows, is_complex = 0, False
    # Whether the first column has counted the rows so far, from 0 and from 1.
    counting = {0, 1}
    for number, line in filled_lines(text, first_line):
        imaginary = not is_complex and cells.looks_complex(line)
        marked = mark.could_learn(line)
        if counting or imaginary or marked:
            row = cells.split(line, delimiter)
            counting = {start for start in counting if row[:1] == [str(start + rows)]}
            is_complex = is_complex or (imaginary and cells.looks_complex(" ".join(row[skip:])))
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
        notation=mark.verdict(),
        labels=labels,
        names=names_above(text, first_line, delimiter, cols, has_labels=skip),
        counts_rows=bool(counting),
    )


@dataclass(frozen=True, kw_only=True)
class Table(StreamSource):
    """The numbers from `first_line` on. With `counts_rows`, each line starts with its number."""

    text: Text
    first_line: int
    delimiter: str | None
    notation: Notation
    labels: str
    names: list[Names]
    counts_rows: bool

    def first_rows(self) -> list[list[str]]:
        """Return the cells of the first two rows, if there are two, without their labels."""
        lines = [line for _, line in islice(filled_lines(self.text, self.first_line), 2)]
        ways = (
            self.delimiter,
            self.delimiter or cells.guess_delimiter(lines[-1], self.notation.decimal),
        )
        return [cells.split(*pair)[bool(self.labels) :] for pair in zip(lines, ways, strict=False)]

    def column(self, k: int) -> list[str]:
        """Return each row's cell number k, counted from 0 with the labels. It may be empty."""
        lines = islice(filled_lines(self.text, self.first_line), self.shape[0])
        return ["".join(cells.split(line, self.delimiter)[k : k + 1]) for _, line in lines]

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
        if self.notation.decimal == ",":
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
            number, line = next(filled_lines(self.text, self.first_line))
        row = [cell.strip() for cell in line.split(self.delimiter or "\t")]
        if isinstance(line, cells.SheetRow):
            row = [*cells.split(line, None), *[""] * max(count, width)][: max(count, width)]
        if len(row) == max(count, width) and "" in row:
            raise complaint("", row.index("") + 1, self.notation.decimal, number)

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
        if self.labels == "text" and is_number(row[0]):
            raise ReadError(
                f"the row starts with a number, but line {self.first_line} does not; "
                "give every row a name, or none",
                number,
            )
        return values_of(row[skip:], self.notation, lambda k: (1 + skip + k, number))
