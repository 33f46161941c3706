"""A logger's table: a column of times and one for each sensor, with gaps."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from psimpi.array_types import Array
from psimpi.io.readers.source import ArraySource, Hints, ReadError, Source
from psimpi.io.readers.tables import cells, headings
from psimpi.io.readers.tables.clock import is_stamp, seconds_of
from psimpi.io.readers.tables.columns import Column, Row, cell_at, delimiter_of, listing, records
from psimpi.io.readers.tables.values import MISSING, DecimalMark, is_number, is_word, values_of
from psimpi.io.readers.tables.vectors import columns_of, picked
from psimpi.io.readers.text import Text

_SAMPLE = 200  # rows that show the delimiter and the kinds of the columns
_TIMES = (
    r"t|(elapsed_?)?(time|zeit|temps|tiempo)(_\w+)?|t_(s|min|h|d)|elapsed\w*"
    r"|seconds|minutes|hours|days"
)
_COUNTERS = r"|#|no_?|nr_?|index|record|row|scan|sample|unnamed:_0"
_PLACEHOLDERS = (-999, -999.9, -6999, -7999, -9999, -99999, 9999)  # that loggers write for a gap


def from_table(path: str, text: Text, hints: Hints, start: str | None) -> Source:
    """Return the times, and beside them the readings of `hints.order` sensors. A gap is NaN."""
    lines = [(number, line) for number, whole in records(text) if (line := cells.content(whole))]
    if not lines:
        raise ReadError("the file holds no readings")
    sample = [
        line for _, line in lines[-_SAMPLE:]
    ]  # a title's number must not choose the delimiter
    delimiter = delimiter_of([x for x in sample if re.match(r"\W*\d", x)] or sample, hints.decimal)
    rows = [(number, cells.split(line, delimiter)) for number, line in lines]
    body, above, warnings = _body(rows)
    width = max(len(row) for row in [*(row for _, row in body), above if delimiter else []])
    if (
        delimiter not in (None, "|") and not hints.columns
    ):  # a last sensor may have no reading at all
        slots = min(line.count(delimiter) + 1 for number, line in lines if number >= body[0][0])
        width = max(width, min(slots, (hints.order or 0) + 1))
    for number, row in body if delimiter is None else ():
        if len(row) < width:
            raise ReadError(
                "the row is short, and spaces do not show which reading is missing; "
                "write NaN for it",
                number,
            )
    names, mark = (
        headings.names_above(text, body[0][0], delimiter, width),
        DecimalMark(delimiter, hints.decimal),
    )
    for number, row in body:
        if mark.could_learn("".join(row)):
            mark.observe(row, number)
    table = [[cell_at(row, k) for _, row in body] for k in range(width)]
    numbers = [number for number, _ in body]
    columns = [
        Column(k + 1, names[k], _is_text(table[k]), partial(_values, table[k], k, numbers, mark))
        for k in range(width)
    ]
    clock = [c for c, own in zip(columns, table, strict=True) if _is_clock(own)]
    named = [c for c in columns if not c.is_text and headings.match(_TIMES, c.names)]
    counters = [
        c
        for c, own in zip(columns, table, strict=True)
        if c.names and headings.match(_COUNTERS, c.names[:1]) and _counts(own)
    ]
    if clock and (start or not named):
        stamps = [
            " ".join(filter(None, parts))
            for parts in zip(*(table[c.position - 1] for c in clock), strict=True)
        ]
        times, used = np.array(seconds_of(stamps, numbers, start)), clock
        if start is None:
            warnings.append(
                f"its times are taken as seconds from {stamps[0]}; problem.start sets the time 0."
            )
    else:
        used = named[:1] or [c for c in columns if c not in counters[:1] and not c.is_text][:1]
        if (
            not named
            and counters[:1] == columns[:1]
            and sum(not c.is_text for c in columns) == (hints.order or 0) + 1
        ):
            used = columns[:1]  # pandas leaves an index of times without a name
        if start is not None or not used:
            raise ReadError(
                "problem.start is set, but the table has no dates or times of day"
                if used
                else "the table has no column of times"
            )
        times = used[0].read()
    for k in np.flatnonzero(~np.isfinite(times))[:1]:
        raise ReadError("the row has no time", numbers[k])
    others = [c for c in columns if not (c.is_text or c in [*used, *named, *counters])]
    taken = picked(columns, hints) if hints.columns else others
    notes = [f"took the times from {listing(used)}, and the readings from {listing(taken)}"]
    return _joined(path, times, taken, hints, (notes, warnings))


def from_array(source: Source, hints: Hints) -> Source:
    """The same for any other file, whose first column has the times."""
    columns = columns_of(source.whole(), [()] * source.shape[1], 1)
    if not columns:
        raise ReadError("the file holds no readings")
    taken = picked(columns, hints) if hints.columns else columns[1:]
    return _joined(source.path, columns[0].read(), taken, hints, (source.notes, source.warnings))


def _joined(
    path: str,
    times: Array,
    taken: list[Column],
    hints: Hints,
    remarks: tuple[Sequence[str], Sequence[str]],
) -> Source:
    if len(taken) != hints.order:
        raise ReadError(
            f"beside the times it has readings in {listing(taken) if taken else 'no column'}, but "
            f"problem.sensors has {hints.order} sensors; "
            "name one column for each, by the key columns"
        )
    readings, (notes, warnings) = np.column_stack([c.read() for c in taken]), remarks
    odd = [
        f"it holds {x:g}, which is taken as a reading; leave a gap empty."
        for x in _PLACEHOLDERS
        if (readings == x).any()
    ]
    return ArraySource.of(path, np.column_stack([times, readings]), notes, [*warnings, *odd])


def _is_time(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _body(rows: list[Row]) -> tuple[list[Row], list[str], list[str]]:
    """Return the rows of readings, the cells of the row above them, and any warning."""
    sample = [row for _, row in rows[-_SAMPLE:]]
    filled = [
        sum(_is_time(cell_at(row, k)) for row in sample) for k in range(max(map(len, sample)))
    ]
    if not any(filled):
        raise ReadError(
            "the file holds no table of numbers, and is in no other format that is read"
        )
    k = next(
        k for k, count in enumerate(filled) if 2 * count >= max(filled)
    )  # the first full column

    def is_reading(row: list[str]) -> bool:
        return _is_time(cell_at(row, k)) and any(map(is_number, row[k + 1 :]))

    found = [i for i, (_, row) in enumerate(rows) if is_reading(row)]
    if not found:
        raise ReadError("no row has both a time and a reading")
    first, last, warnings = found[0], found[-1], []
    if (
        len(rows[first][1]) > 2
        and rows[first][1] == [str(j) for j in range(len(rows[first][1]))]
        and found[1:]
    ):
        warnings.append(f"line {rows[first][0]} is taken for a header, as pandas writes it.")
        first += 1
    while first and not warnings and _is_gap(rows[first - 1][1], k):
        first -= 1
    while last + 1 < len(rows) and _is_gap(rows[last + 1][1], k):
        last += 1
    # Titles and notes are words, and a header may number the sensors. All else is a broken row.
    for i, (number, row) in enumerate(rows):
        is_broken = first <= i <= last or (
            any(map(is_number, row[k + 1 :])) and not is_word(cell_at(row, k))
        )
        is_header = (
            i < first and not cell_at(row, k) and all(cell.isdecimal() for cell in row[k + 1 :])
        )
        if is_broken and not is_header and not _is_time(cell := cell_at(row, k)):
            raise ReadError(
                f"cell {k + 1} is {cell[:40]!r}, which is no time"
                if cell
                else "the row has no time",
                number,
            )
    return rows[first : last + 1], rows[first - 1][1] if first else [], warnings


def _is_gap(row: list[str], k: int) -> bool:
    """Tell whether the row has a time, and no reading."""
    return _is_time(cell_at(row, k)) and all(
        MISSING.fullmatch(c) or is_stamp(c) for c in row[k + 1 :]
    )


def _is_text(column: list[str]) -> bool:
    """A column of readings may have mistyped cells, which are then refused."""
    filled = [cell for cell in column if not MISSING.fullmatch(cell)]
    return 2 * sum(is_word(cell) or is_stamp(cell) for cell in filled) > len(filled)


def _is_clock(column: list[str]) -> bool:
    return 2 * sum(is_stamp(cell) or cell.upper() in ("AM", "PM") for cell in column) > len(column)


def _counts(column: list[str]) -> bool:
    return all(map(str.isdecimal, column)) and bool((np.diff([*map(int, column)]) == 1).all())


def _values(column: list[str], k: int, lines: list[int], mark: DecimalMark) -> Array:
    filled = ["nan" if MISSING.fullmatch(cell) else cell for cell in column]
    return np.array(values_of(filled, mark.verdict(), lambda i: (k + 1, lines[i])))
