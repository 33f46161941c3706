"""MATLAB's level 5 MAT-files, as written by save -v6 and -v7, Octave and SciPy.

SciPy's reader loads a variable whole, and a damaged file can crash it. This one streams, and
checks every size against the element that encloses it.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from psimpi.array_types import Array
from psimpi.io.readers import storage
from psimpi.io.readers.source import DEFLATE_RATIO, ReadError, Source, StreamSource, working_dtype
from psimpi.io.readers.variables import Variable, choose
from psimpi.submatrices import PIECE_BYTES, Piece

HEADER_BYTES = 128
# The format's codes: element types (mi…), array classes (mx…) and array flags.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_TYPES |= {12: "i8", 13: "u8", 16: "u1"}
_INT32, _MATRIX, _COMPRESSED = 5, 14, 15
_SPARSE, _NUMERIC, _OPAQUE = 5, range(5, 16), 17
_UNFIT = {1: "a cell array", 2: "a struct", 4: "text", 16: "a function"}
_COMPLEX, _LOGICAL = 0x800, 0x200
_MAX_FIELD = 4096  # Far above any name or list of dimensions.
_DAMAGED = "a variable's header does not match its data; the file is damaged"


class _Inflater:
    """The next `size` bytes of a file, decompressed as they are read."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._left = file, size
        self._zlib = zlib.decompressobj()

    def read(self, size: int, /) -> bytes:
        while not self._zlib.eof:
            packed = self._zlib.unconsumed_tail or self._more()
            if data := self._zlib.decompress(packed, size):
                return data
            if not packed and not self._zlib.eof:
                raise ReadError("a compressed variable is cut short; copy or save it again")
        return b""

    def _more(self) -> bytes:
        packed = self._file.read(min(self._left, 1 << 16))
        self._left -= len(packed)
        return packed


class _Field(NamedTuple):
    """One array inside a variable. `take` is valid until the cursor moves on."""

    stored: np.dtype[Any]
    length: int
    take: storage.Take


class _Cursor:
    """Reads the variable at `offset`: its header at once, and then field after field."""

    def __init__(self, file: BinaryIO, offset: int, order: str) -> None:
        self._order = order
        self._stream: storage.Readable = file
        file.seek(offset)
        kind, size = struct.unpack(f"{order}II", storage.read_exactly(file, 8))
        self.end = offset + 8 + size
        held = os.fstat(file.fileno()).st_size - offset - 8
        if size > held:
            raise ReadError(f"a variable promises {size} bytes, but {held} follow; it is cut short")
        if kind == _COMPRESSED:
            self._stream, most = _Inflater(file, size), size * DEFLATE_RATIO
            kind, size = struct.unpack(f"{order}II", storage.read_exactly(self._stream, 8))
            size = min(size, most)
        if kind != _MATRIX:
            raise ReadError(f"no variable starts at byte {offset}; the file is damaged")
        self.left: int = size
        self._next = self.left  # What will be left at the start of the next field.
        self._lengths: list[int] = []  # Of the fields so far: flags, shape, name, and the data.
        self.flags = int(self._short_field()[0])
        self.kind = self.flags & 0xFF
        self.shape = () if self.kind == _OPAQUE else tuple(map(int, self._short_field()))
        self.name = self._short_field().tobytes().decode("utf-8", errors="replace")

    def read(self, size: int, /) -> bytes:
        if size > self.left:
            raise ReadError(_DAMAGED)
        data = self._stream.read(size)
        self.left -= len(data)
        return data

    def field(self) -> _Field:
        """Move to the next field."""
        while self.left > self._next:
            storage.read_exactly(self, min(self.left - self._next, PIECE_BYTES))
        (code,) = struct.unpack(f"{self._order}I", storage.read_exactly(self, 4))
        # Up to four bytes of data share eight with their tag; longer data is padded to eight.
        size, code, room = code >> 16, code & 0xFFFF, 4
        if not size:
            (size,) = struct.unpack(f"{self._order}I", storage.read_exactly(self, 4))
            room = size + -size % 8
        if code not in _TYPES or size > min(room, self.left):
            raise ReadError(_DAMAGED)
        self._next = max(self.left - room, 0)
        stored = np.dtype(self._order + _TYPES[code])
        # Octave gives a sparse logical array the class of a dense one. Its data starts with row
        # indices and goes on, where a dense one has a single field.
        if len(self._lengths) == 3 and self.flags & _LOGICAL and code == _INT32 and self._next:
            self.kind = _SPARSE
        # MATLAB tags the one-byte values of a sparse logical array as doubles. There are never
        # more of them than row indices, which tells them from true doubles.
        at_values = len(self._lengths) == 5 and self.kind == _SPARSE
        if at_values and self.flags & _LOGICAL and size <= self._lengths[3]:
            stored = np.dtype("u1")
        if size % stored.itemsize:
            raise ReadError(_DAMAGED)
        self._lengths.append(size // stored.itemsize)
        return _Field(stored, self._lengths[-1], storage.taking(self, stored))

    def finish(self) -> None:
        """Read a compressed variable to its end, where zlib tests the checksum."""
        while isinstance(self._stream, _Inflater) and self._stream.read(PIECE_BYTES):
            pass

    def _short_field(self) -> Array:
        field = self.field()
        if field.length > _MAX_FIELD or field.stored.kind == "f":
            raise ReadError(_DAMAGED)
        return field.take(field.length)


def open_matlab5(path: str, variable: str | None) -> Source:
    """Describe the chosen variable of a level 5 MAT-file."""
    found, offsets = [], []
    with Path(path).open("rb") as file:
        order = "<" if storage.read_exactly(file, HEADER_BYTES).endswith(b"IM") else ">"
        offset, size = HEADER_BYTES, Path(path).stat().st_size
        while offset < size:
            cursor = _Cursor(file, offset, order)
            if cursor.name:  # MATLAB keeps the workspace of objects in a nameless variable.
                unfit = None if cursor.kind in _NUMERIC else _UNFIT.get(cursor.kind, "an object")
                found.append(Variable(cursor.name, cursor.shape, unfit))
                offsets.append(offset)
            offset = cursor.end
        offset = offsets[choose(found, variable)]
        cursor = _Cursor(file, offset, order)
        if len(cursor.shape) != 2:
            raise ReadError(_DAMAGED)
        rows, cols = cursor.shape
        first = cursor.field()
        sparse = cursor.kind == _SPARSE
    if 4 * cols > cursor.left if sparse else first.length != rows * cols:
        raise ReadError(
            f"the header promises a {rows}×{cols} matrix, which the data does not match; "
            "the file is damaged"
        )
    dtype = working_dtype(bool(cursor.flags & _COMPLEX))
    return _Variable(
        path=path, shape=(rows, cols), dtype=dtype, sparse=sparse, offset=offset, order=order
    )


@dataclass(frozen=True, kw_only=True)
class _Variable(StreamSource):
    """Row indices and column starts if sparse, then the real parts, then the imaginary parts.

    Each of these fields gets a cursor of its own, so that they are read side by side.
    """

    offset: int
    order: str

    def _stream(self) -> Iterator[Piece]:
        with ExitStack() as stack:
            cursors: list[_Cursor] = []

            def field(position: int) -> _Field:
                file = stack.enter_context(Path(self.path).open("rb"))
                cursors.append(_Cursor(file, self.offset, self.order))
                return [cursors[-1].field() for _ in range(position + 1)][-1]

            first = 2 if self.sparse else 0
            parts = [field(first + k) for k in range(2 if self.dtype.kind == "c" else 1)]
            values = storage.joining([part.take for part in parts])
            if self.sparse:
                rows, pointers = field(0), field(1)
                stored = min(part.length for part in (rows, *parts))
                starts = storage.checked_pointers(
                    pointers.take(pointers.length), self.shape[1], stored
                )
                yield from storage.compressed_pieces(starts, rows.take, values, self.shape, False)
            else:
                count = math.prod(self.shape)
                if any(part.length != count for part in parts):
                    raise ReadError(_DAMAGED)
                yield from storage.dense_pieces(values, self, False, range(count))
            cursors[len(parts) - 1].finish()
