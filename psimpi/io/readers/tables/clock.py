"""A logger's dates and times of day, as seconds from a start."""

import re
from collections.abc import Sequence
from datetime import date

from psimpi.io.readers.source import ReadError

_DAY = r"(?P<first>\d{4}|\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<third>\d{4}|\d\d?)"
_TIME = (
    r"(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<seconds>[0-6]\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?"
)
_STAMP = re.compile(rf"(?=\d)(?:{_DAY}(?:T|,? +|$))?(?:{_TIME})?", re.IGNORECASE | re.ASCII)
_ISO = "write it as 2025-01-31 13:05:00"


def is_stamp(cell: str) -> bool:
    """Tell whether the cell is a date, a time of day, or both."""
    return bool(_STAMP.fullmatch(cell))


def seconds_of(cells: Sequence[str], lines: Sequence[int], start: str | None) -> list[float]:
    """Return the seconds from `start` to each cell, or from the first cell."""
    stamps = [_STAMP.fullmatch(cell) for cell in cells]
    for cell, line, stamp in zip(cells, lines, stamps, strict=True):
        if not stamp or _form(stamp) != _form(stamps[0] or stamp):
            raise ReadError(f"the time {cell[:40]!r} is not in the form of the first; {_ISO}", line)
    found = [stamp for stamp in stamps if stamp]
    origin = found[0] if start is None else _STAMP.fullmatch(start.strip())
    if not origin or _form(origin) != _form(found[0]):
        raise ReadError(f"problem.start is {start!r}, but must be in the form of {cells[0]!r}")
    # 01/02/2025 is in January in some countries, and in February in others.
    ways, fault = [], None
    for is_month_first in (False, True):
        try:
            days = [
                _day(*pair, is_month_first)
                for pair in zip([origin, *found], [lines[0], *lines], strict=True)
            ]
        except ReadError as error:
            fault = error
            continue
        ways.append([86400 * (day - days[0]) for day in days[1:]])
    if fault and not ways:
        raise fault
    if ways[0] != ways[-1]:
        raise ReadError(
            f"{cells[0]!r} could start with the day or with the month; {_ISO}", lines[0]
        )
    return [
        day + (_clock(stamp) - _clock(origin)) for day, stamp in zip(ways[0], found, strict=True)
    ]


def _form(stamp: re.Match[str]) -> tuple[bool, bool]:
    return bool(stamp["first"]), bool(stamp["zone"])


def _day(stamp: re.Match[str], line: int, is_month_first: bool) -> int:
    if not stamp["first"]:
        return 0
    a, b, c = (int(stamp[part]) for part in ("first", "second", "third"))
    if len(stamp["first"]) == 4:
        year, month, day = a, b, c
    elif stamp["mark"] == "-" and c < 100:
        raise ReadError(f"{stamp[0]!r} could start with the year or with the day; {_ISO}", line)
    else:
        year = c + 2000 * (c < 100)
        month, day = (a, b) if is_month_first and stamp["mark"] != "." else (b, a)
    try:
        return date(year, month, day).toordinal()
    except ValueError:
        raise ReadError(f"{stamp[0]!r} is no date; {_ISO}", line) from None


def _clock(stamp: re.Match[str]) -> float:
    """Return the seconds since midnight, in UTC if the stamp has a zone."""
    hour, zone = int(stamp["hour"] or 0), re.sub(r"[^-+\d]", "", stamp["zone"] or "").ljust(5, "0")
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"].upper() == "PM")
    ahead = (60 * int(zone[1:3]) + int(zone[3:])) * (-1 if zone[0] == "-" else 1)
    minutes = 60 * hour + int(stamp["minute"] or 0) - ahead
    return 60 * minutes + float((stamp["seconds"] or "0").replace(",", "."))
