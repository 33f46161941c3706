"""The names above a table's columns."""

import re
from collections.abc import Sequence
from itertools import takewhile

from psimpi.io.readers import cells
from psimpi.io.readers.text import Text, numbered

Names = tuple[str, ...]  # of one column: a header may have several rows, as for units

_MOST_ROWS = 3
_UNIT = re.compile(r"\s*[(\[/].*")


def counts(labels: Sequence[str]) -> bool:
    """Tell whether these count up from 0 or from 1."""
    return any(all(cell == str(k) for k, cell in enumerate(labels, start)) for start in (0, 1))


def names_above(text: Text, first_line: int, delimiter: str | None, width: int) -> list[Names]:
    """Return each column's names, from the last lines above the data that have a cell for each.

    A comment counts too, since NumPy and gnuplot write their headers so.
    """
    rows: list[list[str]] = []
    for _, line in takewhile(lambda item: item[0] < first_line, numbered(text)):
        bare = line if isinstance(line, cells.SheetRow) else line.lstrip("#%/ ")
        for way in (delimiter, "\t", ",", None):
            row = cells.split(bare, way)
            is_over_labels = bare.startswith(('"', "\t")) and len(row) == width - 1 > 0
            has_empty_columns = way in ("\t", ",", ";") and len(row) > width
            if len(row) == width or is_over_labels or has_empty_columns:
                rows = [[""] * is_over_labels + row, *rows[: _MOST_ROWS - 1]]
                break
    return [tuple(row[k] for row in rows[::-1]) for k in range(width)]


def match(pattern: str, names: Names) -> bool:
    """Tell whether a name fits the pattern, but for its case and a unit."""
    plain = (re.sub(r"[ .-]+", "_", _UNIT.sub("", name).strip()) for name in names)
    return any(re.fullmatch(pattern, name, re.IGNORECASE) for name in plain)


def is_called(wanted: str, names: Names) -> bool:
    """Tell whether the user may mean this column."""
    return wanted.lower() in {n.lower() for name in names for n in (name, _UNIT.sub("", name))}
