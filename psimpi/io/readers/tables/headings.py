"""The names above a table's columns."""

import re
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

from psimpi.io.readers.tables import cells
from psimpi.io.readers.text import Text, numbered

Names = tuple[str, ...]  # of one column: a header may have several rows, as for units

_MOST_ROWS = 3
_UNIT = re.compile(r"\s*[(\[/@].*")  # COMSOL also gives the time: T (K) @ t=0.5
_MARKS = "#%/! "  # that start a comment
_ANNOUNCEMENT = re.compile(
    r"^(columns?|fields|variables|names|header) *[:=] *|^FIELDS +", re.IGNORECASE
)
_SETTING = re.compile(r"\w[\w ]*:[\s,]")  # as in "% Length unit: m"
# A name among spaces, with its unit and COMSOL's parameters.
_NAME = re.compile(
    r"[^\s(\[@]\S*(?: ?(?:\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]))?(?: @ (?:\d+: )?(?:\S+, )*\S+)?"
)
# Each may stand at the start or the end of a word, as in ReU or u_re.
_REAL, _IMAGINARY = (
    re.compile(rf"(?<![a-z])(?:{part})|(?:{part})(?![a-z])")
    for part in ("real|re", r"imaginary|imaginär|imag|im")
)


class Pair(NamedTuple):
    """The columns with a complex vector's two parts, and the names that they share."""

    real: int
    imag: int
    names: Names


def counts(labels: Sequence[str]) -> bool:
    """Tell whether these count up from 0 or from 1."""
    return any(all(cell == str(k) for k, cell in enumerate(labels, start)) for start in (0, 1))


def names_above(
    text: Text, first_line: int, delimiter: str | None, width: int, *, has_labels: bool = False
) -> list[Names]:
    """Return each column's names, from the last lines above the data that have a cell for each.

    A comment counts too, since NumPy, gnuplot and COMSOL write their headers so. A column of
    labels is not part of the `width`, and needs no name.
    """
    rows: list[list[str]] = []
    full = width + has_labels
    for _, line in takewhile(lambda item: item[0] < first_line, numbered(text)):
        is_sheet = isinstance(line, cells.SheetRow)
        is_over_labels = has_labels or is_sheet or line.lstrip(_MARKS).startswith(('"', "\t"))
        ways = list(_readings(line, delimiter))
        fits = [row for row, is_open in ways if len(row) == full or (is_open and len(row) > full)]
        if is_sheet and not has_labels:  # each name is above its column
            fits += [[*row, "?"] for row, _ in ways if len(row) == full - 1 > 1]
        fits += [["", *row] for row, _ in ways if is_over_labels and len(row) == full - 1 > 0]
        if fits:
            rows = [fits[0][has_labels:], *rows[: _MOST_ROWS - 1]]
    return [tuple(row[k] for row in rows[::-1]) for k in range(width)]


def _readings(line: str, delimiter: str | None) -> Iterator[tuple[list[str], bool]]:
    """Yield the ways to cut a header into names, and whether a column may then have no values.

    Between spaces, a name may hold a space itself: the columns are aligned, or it has a unit.
    """
    if isinstance(line, cells.SheetRow):
        yield cells.split(line, None), True
        return
    bare = _ANNOUNCEMENT.sub("", line.lstrip(_MARKS))
    if _SETTING.match(bare) and not cells.content(line):
        return
    if delimiter is not None or '"' in bare:
        yield cells.split(bare, delimiter), delimiter in ("\t", ",", ";")
    yield cells.split(bare, "\t"), True
    if "@" not in bare or delimiter == ",":  # COMSOL lists its parameters with commas
        yield cells.split(bare, ","), True
    yield re.split(r"\s{2,}", bare.strip()), False
    yield _NAME.findall(bare), False
    yield cells.split(bare, None), False


def complex_pairs(names: Sequence[Names]) -> list[Pair]:
    """Pair the columns whose names differ only in re and im, such as Re(u) and Im(u)."""
    pairs: dict[int, Pair] = {}
    waiting: dict[tuple[str, str], list[int]] = {}
    for k, around in _around(_IMAGINARY, names):
        waiting.setdefault(around, []).append(k)
    for k, around in _around(_REAL, names):
        if waiting.get(around) and k not in pairs:
            shared = [word.strip("_") for word in re.findall(r"\w+", " ".join(around))[:1]]
            others = [name for name in names[k] if not _REAL.search(name.lower())]
            pairs[k] = Pair(k, waiting[around].pop(0), (*others, *shared))
    return list(pairs.values())


def _around(part: re.Pattern[str], names: Sequence[Names]) -> Iterator[tuple[int, tuple[str, str]]]:
    """Yield each column that is named for this part, with the text before and after the word."""
    for k, column in enumerate(names):
        for name in dict.fromkeys(name.lower().replace(".", " ") for name in column):
            for found in part.finditer(name):
                yield k, (name[: found.start()].strip(), name[found.end() :].strip())


def match(pattern: str, names: Names) -> bool:
    """Tell whether a name fits the pattern, but for its case and a unit."""
    plain = (re.sub(r"[ .-]+", "_", _UNIT.sub("", name).strip()) for name in names)
    return any(re.fullmatch(pattern, name, re.IGNORECASE) for name in plain)


def is_called(wanted: str, names: Names, *, any_case: bool) -> bool:
    """Tell whether the user may mean this column, with or without its unit."""
    spellings = {n for name in names for n in (name, _UNIT.sub("", name))}
    return wanted.lower() in map(str.lower, spellings) if any_case else wanted in spellings
