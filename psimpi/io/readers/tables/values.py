"""The one way from a table's cells to numbers, under either decimal mark."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from psimpi.io.readers.numerals import PAIR, parse_complex, parse_real
from psimpi.io.readers.source import ReadError
from psimpi.io.readers.tables.cells import Number

# 1,234 and 1.234 are each a number under both conventions.
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    decimal: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{other}'\u2019 \xa0\u2009\u202f])\d{{3}}"
        rf"(?:\1\d{{3}})*(?:[{decimal}]\d*)?"
    )
    for decimal, other in (".,", ",.")
}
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


def values_of(
    cells: Sequence[str], notation: Notation, place: Callable[[int], tuple[int, int]]
) -> list[float | complex]:
    """Return the numbers, or refuse a cell by the column and the line that `place` gives it."""
    values = []
    for k, cell in enumerate(cells):
        if (value := _parse(cell, notation)) is None:
            column, line = place(k)
            raise complaint(cell, column, notation.decimal, line)
        values.append(value)
    return values


def _parse(cell: str, notation: Notation) -> float | complex | None:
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
    return _parse(cell, _POINTS) is not None or _parse(cell, _COMMAS) is not None


def is_word(cell: str) -> bool:
    """Tell whether the cell is a name, and no number that is missing or mistyped."""
    return not (MISSING.fullmatch(cell) or _MISTYPED.search(cell) or is_number(cell))


def complaint(cell: str, column: int, decimal: str, line: int) -> ReadError:
    """Return the fault for a cell that holds no number."""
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
        self._ambiguity: tuple[str, int] | None = None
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
                    self._ambiguity = self._ambiguity or (cell, line)
            elif "." in cell or "," in cell:
                marks = [mark for mark in ".," if _parse(cell, Notation(mark)) is not None]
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
        if self.found is None and self._ambiguity:
            cell, line = self._ambiguity
            raise ReadError(
                f"{cell!r} could have a decimal mark or a thousands mark; "
                "set decimal to point or comma",
                line,
            )
        pairs = self._has_pairs or (self._has_odd_pairs and self.found == ".")
        return Notation(self.found or ".", self.thousands, pairs)
