"""The lines of a plain table as cells."""

import csv
import re
from collections.abc import Sequence

from psimpi.io.readers.numerals import DIVISIBLE

# A spreadsheet's #N/A and #DIV/0! are broken cells, not comments. ``` is Markdown's fence.
_COMMENT = re.compile(
    r"(?:^|(?<=\s))(?:#(?!N/A|[A-Z/0]+[!?]|#+(?:[,;\t]|$))|//)|^\s*%|^#+\s*$|^```\w*\s*$"
)
_BLANK = re.compile(r"[\s,;|\"]*")
_QUOTED = re.compile(r'"[^"]*"')
_SPACED_LABEL = re.compile(r"[^\W\d]\S* [^\t,]*\t")
_SPACED_CELL = re.compile(r'"[^"]*"|[^ \t]+')
_SPACE_BETWEEN_NUMBERS = re.compile(r"[\d.)]\s+[-+.(]*\d|[^,\s] *\t\s*[^,\s]")
_IMAGINARY = re.compile(r"[\d.fn]\*?(?:im|[ij])\b|, *[-+.\w]+ *\)", re.IGNORECASE)
_UNQUOTED_COMPLEX = re.compile(
    rf"{_QUOTED.pattern}|(?<![^\s,])({DIVISIBLE.pattern})(?![^\s,;])", DIVISIBLE.flags
)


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
