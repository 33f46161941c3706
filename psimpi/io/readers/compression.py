"""Compressed files, and the limit on what they may unpack to.

Parsing is up to a hundred times slower than unpacking, so a file is measured before it is parsed.
A ratio alone would not do as the limit: a dense matrix or a vector may be nearly all zeros, and
then shrinks as much as any text can. So those get the room that their shape needs.
"""

import bz2
import gzip
import io
import lzma
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

from psimpi.io.encoding import detect_encoding
from psimpi.io.readers.source import DEFLATE_RATIO, ReadError


class Packing(NamedTuple):
    """How to open a file, and by how much it may expand and can expand.

    Lists of entries shrink by up to 15 with gzip, 34 with bzip2 and 130 with xz, even if all
    their values are equal. `allowed` is at least four times that.
    """

    open: Callable[..., Any]
    allowed: float
    possible: float


PLAIN = Packing(open, 1, 1)
_DEFLATE = Packing(gzip.open, 100, DEFLATE_RATIO)
_PACKINGS = {
    b"\x1f\x8b": _DEFLATE,
    b"BZh": Packing(bz2.open, 200, math.inf),
    b"\xfd7zXZ\0": Packing(lzma.open, 600, math.inf),
}
HEAD_BYTES = 1 << 16
MAX_LINE = 32 << 20  # a row of a million numbers at full precision
_FREE_BYTES = 16 << 20  # allowed at any ratio
_STEP = 1 << 20
_ENTRY_BYTES = 64  # a complex number at full precision
_MATRICES = 4  # in one file, as Octave saves them
_ZEROS_RATIO = 50_000  # rows of zeros shrink by 27,000 with bzip2, and by less with the others
_SAMPLE_ROWS = 4
_NUMBER = re.compile(r"\d[^\s,;|]*")


def packing_of(path: str) -> Packing:
    """Tell from its first bytes how the file is compressed."""
    with Path(path).open("rb") as file:
        head = file.read(8)
    return next((way for mark, way in _PACKINGS.items() if head.startswith(mark)), PLAIN)


def unpacked_head(path: str) -> bytes:
    """Return the first bytes of the file, after any decompression."""
    with packing_of(path).open(path, "rb") as file:
        return bytes(file.read(HEAD_BYTES))


def most_bytes(path: str) -> float:
    """Return a bound on the size of the file after any decompression."""
    seen = len(unpacked_head(path))
    return seen if seen < HEAD_BYTES else Path(path).stat().st_size * packing_of(path).possible


def check_text(path: str, length: int | None, shape: tuple[int, int] = (0, 0)) -> None:
    """Refuse compressed text as soon as it passes the limit.

    `length` is that of the vectors, or None for a square matrix. `shape` is from a header, for a
    dense matrix that is listed one entry a line.
    """
    if (packing := packing_of(path)) is PLAIN:
        return
    most = Path(path).stat().st_size * min(packing.possible, _ZEROS_RATIO)
    rows, cols = shape
    room: float = _ENTRY_BYTES * rows * cols if length in shape or rows == cols else 0
    encoding, unpacked = detect_encoding(unpacked_head(path)), 0
    with (
        Path(path).open("rb") as raw,
        io.TextIOWrapper(packing.open(raw, "rb"), encoding, errors="replace") as file,
    ):
        while more := len(file.read(_STEP)):
            unpacked += more
            if unpacked > (limit := _FREE_BYTES + packing.allowed * raw.tell()) + room:
                # The step has ended inside the first of these lines.
                _, *lines = (file.readline(MAX_LINE) for _ in range(_SAMPLE_ROWS))
                if not lines[-1]:
                    return
                line = max(lines, key=len)
                room = max(room, _dense_bytes(_numbers_in(line), len(line), length, most))
                if unpacked > limit + room:
                    raise _refusal(packing, "unpack it first")


def check_workbook(archive: ZipFile, length: int | None) -> None:
    """Refuse a workbook that passes the limit. zipfile unpacks no more than a member states."""
    excess = {m: m.file_size - _DEFLATE.allowed * m.compress_size for m in archive.infolist()}
    if (total := sum(max(size, 0) for size in excess.values()) - _FREE_BYTES) <= 0:
        return
    largest = max(excess, key=excess.__getitem__)
    with archive.open(largest) as sheet:
        rows = sheet.read(4 * _STEP).split(b"</row>")[1:-1]
    row = max(rows[:_SAMPLE_ROWS], key=len, default=b"")
    if total > _dense_bytes(row.count(b"</v>"), len(row), length, largest.file_size):
        raise _refusal(_DEFLATE, "save the sheet as CSV")


def check_members(archive: ZipFile) -> None:
    """Refuse a zip archive that expands by more than deflate can. It bounds binary arrays too."""
    for member in archive.infolist():
        free = 0 if member.compress_type in (ZIP_STORED, ZIP_DEFLATED) else _FREE_BYTES
        if member.file_size > free + DEFLATE_RATIO * member.compress_size:
            raise ReadError(
                f"{member.filename[:64]!r} would unpack to over {DEFLATE_RATIO} times its size, "
                "which is the limit; the archive is damaged, or needs zip's usual compression"
            )


def _numbers_in(line: str) -> int:
    """Estimate their count from the line's start."""
    start = line[:HEAD_BYTES]
    return len(_NUMBER.findall(start)) * len(line) // len(start)


def _dense_bytes(width: int, size: int, length: int | None, most: float) -> float:
    """Return the room for a table whose rows have `width` numbers in `size` bytes.

    There is none for a square matrix that could not fit into the `most` bytes of its file.
    """
    if length is None and width * min(size, 2 * width) > 2 * most:
        return 0
    height = length or width
    return _MATRICES * height * min(size, _ENTRY_BYTES * min(width, height))


def _refusal(packing: Packing, way_out: str) -> ReadError:
    return ReadError(
        f"it unpacks to over {_FREE_BYTES >> 20} MB plus {packing.allowed} times its size, which "
        f"is the limit for all but a dense square matrix or vectors; if it is right, {way_out}"
    )
