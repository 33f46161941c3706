"""The lines of a plain table as cells, and its cells as numbers."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from psimpi.io.readers.numerals import DIVISIBLE, PAIR, parse_complex, parse_real
from psimpi.io.readers.source import ReadError

# A spreadsheet's #N/A and #DIV/0! are broken cells, not comments. ``` is Markdown's fence.
_COMMENT = re.compile(
    r"(?:^|(?<=\s))(?:#(?!N/A|[A-Z/0]+[!?]|#+(?:[,;\t]|$))|//)|^\s*%|^#+\s*$|^```\w*\s*$"
)
_BLANK = re.compile(r"[\s,;|\"]*")
_QUOTED = re.compile(r'"[^"]*"')
_SPACED_LABEL = re.compile(r"[^\W\d]\S* [^\t,]*\t")
_SPACED_CELL = re.compile(r'"[^"]*"|[^ \t]+')
_SPACE_BETWEEN_NUMBERS = re.compile(r"[\d.)]\s+[-+.(]*\d|[^,\s] *\t\s*[^,\s]")
# 1,234 and 1.234 are each a number under both conventions.
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    decimal: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{other}'\u2019 \xa0\u2009\u202f])\d{{3}}"
        rf"(?:\1\d{{3}})*(?:[{decimal}]\d*)?"
    )
    for decimal, other in (".,", ",.")
}
_IMAGINARY = re.compile(r"[\d.fn]\*?(?:im|[ij])\b|, *[-+.\w]+ *\)", re.IGNORECASE)
_UNQUOTED_COMPLEX = re.compile(
    rf"{_QUOTED.pattern}|(?<![^\s,])({DIVISIBLE.pattern})(?![^\s,;])", DIVISIBLE.flags
)
# Accounts write -1,5 and -1,234.5 in brackets too, but never a zero.
_PAIR_OR_DEBIT = re.compile(
    r"\((?!0,0+\))(?:\d+|[1-9]\d{0,2}\.\d{3}),\d+\)|\([1-9]\d{0,2},\d{3}\.\d+\)"
)
_MISTYPED = re.compile(r"^\W*\d|\s[-+]?[\d.]+$")  # as 2.5x or about 3
MISSING = re.compile(r"|#?n/?a|n\.a\.|null|none|missing|-+|\?+|\.|#[a-z/0]+[!?]", re.IGNORECASE)


class Notation(NamedTuple):
    """How a table spells numbers: whether 1,234 has a `thousands` mark, and (1,5) is complex."""

    decimal: str
    thousands: bool = False
    pairs: bool = False


_POINTS, _COMMAS = Notation(".", pairs=True), Notation(",")


class Number(str):
    """A sheet's numeric cell. Its spelling serves as a label, and never gives its `value`."""

    __slots__ = ("value",)
    value: float

    def __new__(cls, value: float) -> "Number":
        """Spell the value."""
        cell = super().__new__(cls, repr(value))
        cell.value = float(value)
        return cell


class SheetRow(str):
    """A line that is already cut into numbers and text. As a string, it shows only the text."""

    __slots__ = ("values",)
    values: Sequence[float | str]

    def __new__(cls, values: Sequence[float | str]) -> "SheetRow":
        """Take the cells. An empty one is ""."""
        texts = (f'"{value}"|' for value in values if isinstance(value, str) and value)
        row = super().__new__(cls, "|" + "".join(texts))
        row.values = values
        return row


def content(line: str) -> str:
    """Return the line without its comment, or "" if it has no cells.

    A complex number that holds a space or a comma is put in quotes, so that it stays one cell.
    """
    if isinstance(line, SheetRow):
        return line
    if any(mark in line for mark in "#%/`"):
        bare = _QUOTED.sub(lambda quoted: "0" * len(quoted[0]), line)
        if comment := _COMMENT.search(bare):
            line = line[: comment.start()]
    if looks_complex(line) and ";" not in line.rstrip("; \t") and "|" not in line:
        line = _UNQUOTED_COMPLEX.sub(lambda found: f'"{found[1]}"' if found[1] else found[0], line)
    return "" if _BLANK.fullmatch(line) else line


def looks_complex(line: str) -> bool:
    """Tell, without splitting it, whether a line may hold a complex number."""
    has_mark = "i" in line or "j" in line or "(" in line or "I" in line or "J" in line
    return has_mark and bool(_IMAGINARY.search(line))


def is_blank(line: str) -> bool:
    """Tell whether the line has only empty cells, and no comment."""
    return not isinstance(line, SheetRow) and bool(_BLANK.fullmatch(line))


def guess_delimiter(line: str, decimal: str | None = None) -> str | None:
    """Return what separates the cells of a row; None stands for spaces and tabs."""
    bare = _QUOTED.sub("0", line).rstrip("; \t")
    for delimiter in ";|":
        if delimiter in bare:
            return delimiter
    if _SPACED_LABEL.match(bare):
        return "\t"
    if decimal == "," and not ('"' in line and "," in bare):  # between commas they are quoted
        return None
    return "," if "," in bare and not _SPACE_BETWEEN_NUMBERS.search(bare) else None


def split(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of a row, without quotes, padding and empty cells at the end."""
    if isinstance(line, SheetRow):
        return [cell if isinstance(cell, str) else Number(cell) for cell in line.values]
    line = line.rstrip("; \t")
    if delimiter is None:
        cells = [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def shortened(line: str, delimiter: str | None, width: int) -> str:
    """Return the line with only its first `width` cells."""
    if isinstance(line, SheetRow):
        return SheetRow(line.values[:width]) if any(split(line, None)[:width]) else ""
    row = split(content(line), delimiter)[:width]
    return (delimiter or " ").join(f'"{cell}"' if {",", " "} & set(cell) else cell for cell in row)


def parse(cell: str, notation: Notation) -> float | complex | None:
    """Return the value of a cell, or None.

    1,234 among decimal points may be a slip, unless the table is known to mark thousands.
    """
    if isinstance(cell, Number):
        return cell.value
    decimal, thousands, pairs = notation
    if cell.startswith("(") and PAIR.fullmatch(cell):
        is_complex = decimal == "." and (pairs or not _PAIR_OR_DEBIT.fullmatch(cell))
        return parse_complex(cell) if is_complex else None
    other = "," if decimal == "." else "."
    if other in cell and not thousands and _EITHER_WAY.fullmatch(cell):
        return None
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if other in cell:
        return None
    cell = cell.replace(decimal, ".")
    value = parse_real(cell)
    return parse_complex(cell) if value is None else value


def is_number(cell: str) -> bool:
    """Tell whether the cell is a number under either convention."""
    return parse(cell, _POINTS) is not None or parse(cell, _COMMAS) is not None


def is_word(cell: str) -> bool:
    """Tell whether the cell is a name, and no number that is missing or mistyped."""
    return not (MISSING.fullmatch(cell) or _MISTYPED.search(cell) or is_number(cell))


def complaint(cell: str, column: int, decimal: str, line: int) -> ReadError:
    """Return the fault for a cell that `parse` refuses."""
    if not cell:
        return ReadError(f"cell {column} is empty; write 0 for a zero", line)
    if _PAIR_OR_DEBIT.fullmatch(cell):
        return ReadError(
            f"{cell[:40]!r} could be complex, or negative as in accounts; "
            "write 1+5i or use a minus sign, or for pairs like (1,5) set decimal to point",
            line,
        )
    if is_number(cell):
        return ReadError(
            f"{cell[:40]!r} does not fit the decimal mark {decimal!r} of the other cells; "
            "use one decimal mark and no thousands marks",
            line,
        )
    return ReadError(f"cell {column} is {cell[:40]!r}, which is not a number", line)


class DecimalMark:
    """Finds a table's decimal mark from the first cell that can be read in only one way.

    A cell like 1,234.5 also shows that the table marks thousands. Pairs like (1,5) are complex
    among decimal points, beside a pair that can be nothing else, or where they fill a row.
    """

    def __init__(self, delimiter: str | None, given: str | None = None) -> None:
        self._delimiter = delimiter
        self._doubt: tuple[str, int] | None = None
        self.found, self.thousands = given, given is not None
        self._has_pairs = self._has_odd_pairs = False

    def could_learn(self, line: str) -> bool:
        """Tell, without splitting it, whether a row may hold new evidence."""
        if "(" in line and "," in line and not self._has_pairs:
            return True
        comma = "," in line and (self._delimiter != "," or '"' in line)
        if self.found is None:
            return comma or "." in line
        return not self.thousands and (comma if self.found == "." else "." in line)

    def observe(self, cells: Sequence[str], line: int) -> None:
        """Take the evidence of one row."""
        for cell in dict.fromkeys(cell for cell in cells if not isinstance(cell, Number)):
            if PAIR.fullmatch(cell):
                self._observe_pair(cell, cells)
            elif _EITHER_WAY.fullmatch(cell):
                # Semicolons are the habit of the countries that write a thousand as 1.000.
                if "," in cell or self._delimiter == ";":
                    self._doubt = self._doubt or (cell, line)
            elif "." in cell or "," in cell:
                marks = [mark for mark in ".," if parse(cell, Notation(mark)) is not None]
                if marks:
                    self.found = self.found or marks[0]
                    other = "," if self.found == "." else "."
                    self.thousands |= self.found in marks and other in cell

    def _observe_pair(self, cell: str, row: Sequence[str]) -> None:
        if not _PAIR_OR_DEBIT.fullmatch(cell):
            self._has_pairs = True
        elif not (self._has_pairs or _GROUPED["."].fullmatch(cell[1:-1])):
            self._has_odd_pairs = True  # which are negative only under a decimal comma
            fills_row = len(row) > 1 and all(map(PAIR.fullmatch, row))
            self._has_pairs = fills_row and self._delimiter in (None, ",")

    def verdict(self) -> Notation:
        """Return the notation, unless the whole table leaves its decimal mark open."""
        if self.found is None and self._doubt:
            cell, line = self._doubt
            raise ReadError(
                f"{cell!r} could have a decimal mark or a thousands mark; "
                "set decimal to point or comma",
                line,
            )
        pairs = self._has_pairs or (self._has_odd_pairs and self.found == ".")
        return Notation(self.found or ".", self.thousands, pairs)
