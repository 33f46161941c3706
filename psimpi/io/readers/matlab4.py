"""MATLAB's level 4 MAT-files, as written by save -v4, Octave and SciPy.

A file is a row of variables: five integers, a name, and the values column by column.
SciPy's reader loads a variable whole. This one streams.
"""

import struct
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from psimpi.io.readers import storage
from psimpi.io.readers.source import ReadError, Source, StreamSource, working_dtype
from psimpi.io.readers.variables import Variable, choose
from psimpi.submatrices import Entries, Piece

_HEADER_BYTES = 20
# The first integer has the decimal digits: byte order, 0, type of value, kind of matrix.
_ORDERS = "<>"
_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_FULL, _TEXT, _SPARSE = range(3)
_MAX_NAME = 4096  # Far above any name.


class _Header(NamedTuple):
    """`parts` is 2 if imaginary parts follow the real ones, and else 1."""

    kind: int
    stored: np.dtype[Any]
    rows: int
    cols: int
    parts: int
    name_bytes: int


def _parse_header(head: bytes) -> _Header | None:
    for machine, order in enumerate(_ORDERS):
        code, rows, cols, imaginary, name_bytes = struct.unpack_from(f"{order}5i", head)
        value, kind = divmod(code - 1000 * machine, 10)
        if (
            0 <= value < len(_TYPES)
            and kind <= _SPARSE
            and min(rows, cols) >= 0
            and imaginary in (0, 1)
            and 0 < name_bytes <= _MAX_NAME
        ):
            stored = np.dtype(order + _TYPES[value])
            return _Header(kind, stored, rows, cols, 1 + imaginary, name_bytes)
    return None


def recognises(head: bytes) -> bool:
    """Tell whether a file starts with a variable's header. The format has no magic number."""
    return len(head) >= _HEADER_BYTES and _parse_header(head) is not None


def open_matlab4(path: str, variable: str | None) -> Source:
    """Describe the chosen variable of a level 4 MAT-file."""
    found, places = [], []
    size = Path(path).stat().st_size
    with Path(path).open("rb") as file:
        while (start := file.tell()) < size:
            header = _parse_header(bytes(storage.read_exactly(file, _HEADER_BYTES)))
            if header is None:
                raise ReadError(f"no variable starts at byte {start}; the file is damaged")
            name = storage.read_exactly(file, header.name_bytes).rstrip(b"\0").decode("latin-1")
            offset = file.tell()
            length = header.parts * header.rows * header.cols * header.stored.itemsize
            if length > size - offset:
                raise ReadError(
                    f"a variable promises {length} bytes, but {size - offset} follow; "
                    "it is cut short"
                )
            unfit = "text" if header.kind == _TEXT else None
            found.append(Variable(name, _shape(file, header, offset), unfit))
            places.append((header, offset))
            file.seek(offset + length)
    position = choose(found, variable)
    (header, offset), (rows, cols) = places[position], found[position].shape
    sparse = header.kind == _SPARSE
    dtype = working_dtype(header.cols == 4 if sparse else header.parts == 2)
    return _Variable(
        path=path, shape=(rows, cols), dtype=dtype, sparse=sparse, header=header, offset=offset
    )


def _shape(file: BinaryIO, header: _Header, offset: int) -> tuple[int, ...]:
    """A sparse matrix is stored as rows of (i, j, real[, imaginary]), the last with its shape."""
    if header.kind != _SPARSE:
        return header.rows, header.cols
    if header.rows and header.cols in (3, 4) and header.parts == 1:
        sides = []
        for column in (1, 2):
            file.seek(offset + (column * header.rows - 1) * header.stored.itemsize)
            sides.append(float(storage.taking(file, header.stored)(1)[0]))
        if all(side.is_integer() for side in sides):
            return tuple(map(int, sides))
    raise ReadError("a sparse variable does not end with its shape; the file is damaged")


@dataclass(frozen=True, kw_only=True)
class _Variable(StreamSource):
    header: _Header
    offset: int

    def _stream(self) -> Iterator[Piece]:
        _, stored, rows, cols, parts, _ = self.header
        # The stored arrays that are read side by side: a list's columns, or a matrix's parts.
        count, length = (cols, rows) if self.sparse else (parts, rows * cols)
        with ExitStack() as stack:
            arrays = []
            for k in range(count):
                file = stack.enter_context(Path(self.path).open("rb"))
                file.seek(self.offset + k * length * stored.itemsize)
                arrays.append(storage.taking(file, stored))
            if not self.sparse:
                yield from storage.dense_pieces(storage.joining(arrays), self, False, range(length))
                return
            values = storage.joining(arrays[2:])
            for run in storage.entry_runs(length - 1):
                places = [take(len(run)) for take in arrays[:2]]
                yield Entries(*storage.from_one_based(places, self.shape), values(len(run)))
