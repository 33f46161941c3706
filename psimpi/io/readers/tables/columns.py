"""The columns of a table of n rows, among which some may hold notes or have gaps."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, zip_longest

import numpy as np

from psimpi.array_types import Array
from psimpi.io.readers.source import ReadError
from psimpi.io.readers.tables import cells, headings
from psimpi.io.readers.tables.values import MISSING, DecimalMark, is_number, values_of
from psimpi.io.readers.text import Text, numbered

Row = tuple[int, list[str]]  # a line's number, and its cells

_SAMPLE = 200  # rows that show the delimiter and the kinds of the columns
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?\s*[^\d\s:/-]\D{0,8}", re.IGNORECASE)
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]')
_DECIMAL_COMMA = re.compile(r"\s*([-+]?\d+)(?:,(\d+))?(e[-+]?\d+)?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """`position` counts from 1. `read` gives the n values, or names the row that has none."""

    position: int
    names: headings.Names
    is_text: bool
    read: Callable[[], Array]
    parts: tuple["Column", ...] = ()  # real and imaginary

    def __str__(self) -> str:
        if self.parts:
            return "{} + i·{}".format(*self.parts)
        name = " ".join(self.names).strip()[:40]
        return f"{self.position} ({name!r})" if name else str(self.position)


def listing(columns: list[Column]) -> str:
    """Name the columns, for a message."""
    more = f" and {len(columns) - 8} more" * (len(columns) > 8)
    return f"column{'s' * (len(columns) > 1)} {', '.join(map(str, columns[:8]))}{more}"


def has_decimal_commas(text: Text, n: int) -> bool | None:
    """Say whether lines like 1,5 are one number each, or return None if nothing tells."""
    rows = _filled(text, n)
    body = [found for _, line in rows[-n:] if (found := _DECIMAL_COMMA.fullmatch(line))]
    if len(body) < 0.9 * min(len(rows) - 1, n) or not any(found[2] for found in body):
        return False
    if headings.complex_pairs(headings.names_above(text, rows[-n:][0][0], ",", 2)):
        return False
    # No one writes the whole numbers 05 or -0, or leaves out cells.
    if any(not f[2] or f[2][0] == "0" != f[2] or f[1] == "-0" or f[3] for f in body):
        return True
    header = cells.split(rows[-n - 1][1], ",") if len(rows) > n else []
    return {1: True, 2: False}.get(len(header)) if len(rows) == n + 1 else None


def find_columns(text: Text, n: int, decimal: str | None) -> tuple[list[Column], list[str]]:
    """Return the columns of the table's last n rows, and warnings; or say why it has no n rows."""
    lines = _filled(text, n)
    delimiter = delimiter_of([line for _, line in lines[-min(n, _SAMPLE) :]], decimal)
    rows = [(number, cells.split(line, delimiter)) for number, line in lines]
    width = max((len(row) for _, row in rows[-n:]), default=0)
    numeric = _numeric_columns(rows[-min(n, _SAMPLE) :], delimiter)
    if not numeric:
        raise ReadError(
            "the file holds no table of numbers, and is in no other format that is read"
        )

    def numbers_in(row: list[str]) -> int:
        return sum(is_number(cell_at(row, k)) for k in numeric)

    start, warnings = len(rows) - n, []
    first = next(i for i, (_, row) in enumerate(rows) if numbers_in(row) or i == len(rows) - 1)
    if start < 0 or not (first <= start or MISSING.fullmatch(cell_at(rows[start][1], numeric[0]))):
        raise _too_few(text, rows, first, n)
    above = rows[start - 1][1] if start else []
    is_title = len(above) > width and not is_number(above[width])
    if 2 * numbers_in(above) > len(numeric) and not (is_title and delimiter is None):
        labels = [cell for cell in above if cell]
        if not (headings.counts(labels) and labels != ["1"] and first == start - 1):
            count = f"{len(rows) - first}{' or more' * (len(rows) > 2 * n + _SAMPLE)}"
            raise ReadError(f"the table has {count} rows, but the matrix needs {n}")
        warnings.append(f"line {rows[start - 1][0]} is taken for a header, as pandas writes it.")
    body = rows[start:]
    names = headings.names_above(text, body[0][0], delimiter, width)
    read = partial(_values, body, delimiter, decimal)
    found = [Column(k + 1, names[k], k not in numeric, partial(read, k)) for k in range(width)]
    return found, warnings


def label_columns(text: Text, n: int, decimal: str | None) -> list[list[str]]:
    """Return the columns that may label the table's last n rows: the first, and any with text."""
    lines = [line for _, line in _filled(text, n)[-n:]]
    delimiter = delimiter_of(lines[-_SAMPLE:], decimal)
    columns = zip_longest(*(cells.split(line, delimiter) for line in lines), fillvalue="")
    return [list(c) for k, c in enumerate(columns) if not (k and all(map(is_number, c)))]


def _filled(text: Text, n: int) -> list[tuple[int, str]]:
    """Return the lines that have cells, but stop once they are far too many."""
    lines = ((number, cells.content(line)) for number, line in records(text))
    return list(islice((item for item in lines if item[1]), 2 * n + _SAMPLE + 1))


def records(text: Text) -> Iterator[tuple[int, str]]:
    """Yield the lines, joined where a quoted note goes on in the next."""
    lines = numbered(text)
    for number, line in lines:
        parts = [line]
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            for _, more in islice(lines, _SAMPLE):
                parts.append(more)
                if more.count('"') % 2:
                    break
        yield number, " ".join(parts) if parts[1:] else line


def cell_at(row: list[str], k: int) -> str:
    """Return a row's cell, which is empty beyond its end."""
    return row[k] if k < len(row) else ""


def delimiter_of(lines: list[str], decimal: str | None) -> str | None:
    """Return the first delimiter that gives the most rows a number."""
    if any(isinstance(line, cells.SheetRow) for line in lines):
        return "|"
    marks = ";\t|" + "," * (decimal != ",")
    present: list[str | None] = [mark for mark in marks if any(mark in line for line in lines)]
    if decimal == "," and any('"' in line and "," in line for line in lines):
        present.append(",")  # the numbers are quoted

    def score(way: str | None) -> int:
        return sum(any(map(is_number, cells.split(line, way))) for line in lines)

    ways = [way for way in present if way != "," or _commas_divide(lines)]
    return max([*ways, None], key=score)


def _commas_divide(lines: list[str]) -> bool:
    """They do not in 0,5 1,25 or in 3 1,25."""
    return not any(re.match(r"\s*[-+]?\d+(,\d+\s+[^\s,]|\s+[-+]?\d+,\d)", line) for line in lines)


def _numeric_columns(sample: list[Row], delimiter: str | None) -> list[int]:
    """Return those with at least as many numbers as words. A number with a unit is a faulty one."""
    found: list[int] = []
    for k in range(max((len(row) for _, row in sample), default=0)):
        filled = [cell for _, row in sample if not MISSING.fullmatch(cell := cell_at(row, k))]
        numbers = sum(is_number(cell) or bool(_WITH_UNIT.fullmatch(cell)) for cell in filled)
        if numbers and 2 * numbers >= len(filled):
            found.append(k)
        elif found and delimiter is None:
            break  # the rest of the line is one note, whatever numbers it holds
    return found


def _too_few(text: Text, rows: list[Row], first: int, n: int) -> ReadError:
    """Name the empty row, if blank lines account for what is missing."""
    top, bottom, missing = rows[first][0], rows[-1][0], n - len(rows) + first
    ceiling = rows[first - 1][0] if first else 0
    blank = [number for number, line in numbered(text) if number > ceiling and cells.is_blank(line)]
    inner = [number for number in blank if top < number < bottom]
    if len(inner) <= missing <= len(blank):
        line = (inner or blank)[0]
        row = 1 + sum(top <= number < line for number, _ in rows)
        return ReadError(f"row {row} of the {n} is empty; write 0 for a zero", line)
    header = f" below line {ceiling}, which holds no number" if first else ""
    return ReadError(f"the table has {n - missing} rows{header}, but the matrix needs {n}")


def _values(body: list[Row], delimiter: str | None, decimal: str | None, k: int) -> Array:
    mark = DecimalMark(";" if delimiter == ";" else None, decimal)
    column = [cell_at(row, k) for _, row in body]
    for line, row in body:
        if mark.could_learn("".join(row)):
            mark.observe(row, line)
    notation = mark.verdict()
    try:
        return np.array(values_of(column, notation, lambda i: (k + 1, body[i][0])))
    except ReadError as fault:
        i = [line for line, _ in body].index(fault.line or 0)
        others = "; or leave the column out, by the key columns" * any(row[1:] for _, row in body)
        raise ReadError(f"in row {i + 1}, {fault}{others}", fault.line) from None
