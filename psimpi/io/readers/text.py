"""Text files, compressed or not and in any encoding, as numbered lines."""

import io
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from psimpi.io.encoding import detect_encoding
from psimpi.io.readers.compression import HEAD_BYTES, MAX_LINE, PLAIN, packing_of, unpacked_head
from psimpi.io.readers.source import ReadError
from psimpi.submatrices import PIECE_BYTES

# As Python strings, short lines take several times their size on disk.
_BATCH_CHARACTERS = PIECE_BYTES // 4
# The minus sign of typeset text, and the full-width forms that East Asian keyboards give.
_PLAIN = str.maketrans("\N{MINUS SIGN}－＋．０１２３４５６７８９", "--+.0123456789")
_LAST_NUMBER = re.compile(r"(\d*)\.?(\d*)([eEdD][-+]?\d*)?$")

# Starts a pass over a file or a sheet, as `batches` does. It can be pickled.
Text = Callable[[], Iterator[tuple[int, list[str]]]]


class Run(NamedTuple):
    """Whole lines of a file, which can be read apart from the rest."""

    offset: int
    size: int
    first_line: int
    line_count: int


def plain(words: str) -> str:
    """Return the text with typeset signs and full-width digits in ASCII."""
    return words if words.isascii() else words.translate(_PLAIN)


def _opened(path: str) -> io.TextIOWrapper:
    encoding = detect_encoding(unpacked_head(path))
    return io.TextIOWrapper(packing_of(path).open(path, "rb"), encoding, errors="replace")


def batches(path: str) -> Iterator[tuple[int, list[str]]]:
    """Yield runs of lines, each with the number of its first line."""
    number, rest = 1, ""
    recent: list[str] = []
    with _opened(path) as file:
        while more := file.read(_BATCH_CHARACTERS):
            *whole, rest = (rest + plain(more)).split("\n")
            if len(rest) > MAX_LINE:
                raise ReadError(f"the line is over {MAX_LINE >> 20} MB long", number + len(whole))
            if whole:
                recent = (recent + [line[-64:] for line in whole[-20:]])[-20:]
                yield number, whole
                number += len(whole)
    if rest := rest.rstrip("\x1a"):  # DOS ends a file with Ctrl-Z.
        if _looks_cut(rest[-64:], recent):
            raise ReadError(
                "the file ends inside a number that is shorter than those above it, so it looks "
                "cut short; if it is whole, add a line break at its end",
                number,
            )
        yield number, [rest]


def lines(path: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number."""
    return numbered(partial(batches, path))


def numbered(text: Text) -> Iterator[tuple[int, str]]:
    """Yield each line of any text with its number."""
    for first, batch in text():
        yield from enumerate(batch, first)


def ends_with_line_break(path: str) -> bool:
    """Tell whether the file's last line is complete. It passes over the whole file."""
    last = ""
    with _opened(path) as file:
        while more := file.read(_BATCH_CHARACTERS):
            last = more.rstrip("\x1a")[-1:] or last
    return last == "\n"


def runs(path: str, last_line: int) -> tuple[Run, ...]:
    """Cut a file into runs by counting its line breaks, which is far quicker than parsing it.

    There are none unless the file is uncompressed UTF-8, with a line feed at the end of each line,
    and its text ends on line `last_line`.
    """
    if packing_of(path) is not PLAIN or detect_encoding(unpacked_head(path)) != "utf-8-sig":
        return ()
    found, number, last = [], 1, 0
    with Path(path).open("rb") as file:
        while data := file.read(_BATCH_CHARACTERS) + file.readline(_BATCH_CHARACTERS + HEAD_BYTES):
            if data[-1:] != b"\n" or (b"\r" in data and data.count(b"\r") != data.count(b"\r\n")):
                return ()
            run = Run(file.tell() - len(data), len(data), number, data.count(b"\n"))
            found.append(run)
            number += run.line_count
            if filled := len(data.rstrip()):
                last = number - data.count(b"\n", filled)
    return tuple(found) if last == last_line else ()


def batches_of(path: str, some_runs: Iterable[Run]) -> Iterator[tuple[int, list[str]]]:
    """Yield the lines of these runs, as `batches` does."""
    with Path(path).open("rb") as file:
        for run in some_runs:
            file.seek(run.offset)
            more = file.read(run.size).decode(errors="replace").replace("\r", "")
            yield run.first_line, plain(more).split("\n")[:-1]


def _looks_cut(last: str, above: list[str]) -> bool:
    """Tell whether a last line with no line break stops short of the format of the lines above.

    People leave out the last line break all the time, so its absence alone proves nothing.
    """
    if not last[-1].isdigit() and not last.endswith("."):
        return False
    whole, decimals, exponent = _digits(last)
    # Size lines and titles have no decimals and say nothing about the format; they come first.
    forms = [_digits(line.rstrip()) for line in above if line.rstrip()[-1:].isdigit()]
    if forms and not forms[0][1]:
        forms = forms[1:]
    if not forms:
        return False
    places = min(form[1] for form in forms)
    if places == max(form[1] for form in forms):
        shortest = min(form[2] for form in forms)
        if shortest and places >= 3:  # As by %e.
            return decimals <= places and exponent < shortest
        if places >= 4 and len(forms) >= 3:  # As by %f.
            return decimals < places and not exponent
    # As by the shortest spelling that reads back exactly, which has 15 to 17 digits.
    return len(forms) >= 3 and places >= 12 and whole + decimals < 12 and not exponent


def _digits(line: str) -> tuple[int, ...]:
    """Return the lengths of the last number's whole part, decimals and exponent."""
    found = _LAST_NUMBER.search(line)
    return tuple(len(part or "") for part in found.groups()) if found else (0, 0, 0)
