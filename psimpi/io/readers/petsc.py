"""PETSc's binary format.

A file is a row of big-endian objects. It records neither the width of an index nor that of a
value. The first shows in the class id, and the second in where the objects end.
PETSc itself is optional, and loads only files of the widths that it was built for.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from psimpi.io.readers import storage
from psimpi.io.readers.source import ReadError, Source, StreamSource, working_dtype
from psimpi.io.readers.variables import Variable, choose
from psimpi.submatrices import Piece

# The *_FILE_CLASSID constants of PETSc's headers.
_REAL, _VEC, _MAT, _INDEX_SET = 1211213, 1211214, 1211216, 1211218
_CLASSES = range(_REAL, 1211226)
MAGICS = tuple(kind.to_bytes(width, "big") for kind in _CLASSES for width in (4, 8))
_DENSE = -1  # In place of the number of entries.
_MAX_OBJECTS = 100_000  # Keeps the walk over the headers within a second or so.


class _Object(NamedTuple):
    variable: Variable
    entries: int
    offset: int


def open_petsc(path: str, variable: str | None) -> Source:
    """Describe the chosen Mat or Vec. Objects have no names, so they are numbered from 1."""
    with Path(path).open("rb") as file:
        index = np.dtype(">i8" if file.read(4) == bytes(4) else ">i4")
        stored, objects = _contents(file, Path(path).stat().st_size, index)
    found, entries, offset = objects[
        choose([item.variable for item in objects], variable if len(objects) > 1 else None)
    ]
    common: dict[str, Any] = {
        "path": path,
        "shape": (*found.shape, 1)[:2],
        "ndim": len(found.shape),
        "dtype": working_dtype(stored.kind == "c"),
        "offset": offset,
        "stored": stored,
    }
    if entries == _DENSE:
        return storage.RawSource(sparse=False, by_rows=True, **common)
    return _SparseMat(sparse=True, index=index, entries=entries, **common)


def _contents(
    file: BinaryIO, size: int, index: np.dtype[Any]
) -> tuple[np.dtype[Any], list[_Object]]:
    """Return the type of value with which the objects end exactly at the end of the file.

    Real comes first. Values taken as complex can swallow whole objects, and so fit by chance.
    Taken as real, complex ones fit only if a header stands in their midst.
    """
    faults = []
    for stored in (np.dtype(">f8"), np.dtype(">c16")):
        try:
            return stored, _walk(file, size, index, stored)
        except ReadError as fault:
            faults.append(fault)
    raise faults[0]


def _walk(file: BinaryIO, size: int, index: np.dtype[Any], stored: np.dtype[Any]) -> list[_Object]:
    take = storage.taking(file, index)
    objects: list[_Object] = []
    file.seek(0)
    while file.tell() < size:
        name = str(len(objects) + 1)
        kind = int(take(1)[0])
        if kind == _REAL:  # The time that a TS monitor writes after each solution.
            storage.read_exactly(file, 8)
            continue
        if kind not in (_VEC, _MAT, _INDEX_SET):
            cause = "the file is damaged, or is complex and cut short"
            if kind in _CLASSES:
                cause = "save the Mat or Vec in a file of its own"
            raise ReadError(f"object {name} is no Mat, Vec or IS; {cause}")
        rows, cols, entries = take(3).tolist() if kind == _MAT else (int(take(1)[0]), 1, _DENSE)
        if entries == np.iinfo(index).max and rows >= 0:  # To MatLoad, too many to count.
            start = file.tell()
            entries = sum(int(take(len(run)).sum(dtype=int)) for run in storage.entry_runs(rows))
            file.seek(start)
        if min(rows, cols) < 0 or entries < _DENSE:
            raise ReadError(f"object {name} has a negative size; the file is damaged")
        count = rows * cols if entries == _DENSE else entries
        length = count * (index if kind == _INDEX_SET else stored).itemsize
        if entries != _DENSE:
            length += (rows + entries) * index.itemsize
        offset = file.tell()
        if length > size - offset:
            raise ReadError(
                f"the header promises {count} values in {length} bytes, but {size - offset} "
                "follow; the file is cut short, or is from a single-precision PETSc"
            )
        if len(objects) == _MAX_OBJECTS:
            raise ReadError(f"there are over {_MAX_OBJECTS} objects; save the matrix alone")
        shape = (rows, cols) if kind == _MAT else (rows,)
        unfit = "an index set" if kind == _INDEX_SET else None
        objects.append(_Object(Variable(name, shape, unfit), entries, offset))
        file.seek(offset + length)
    return objects


@dataclass(frozen=True, kw_only=True)
class _SparseMat(StreamSource):
    """The lengths of the rows, then all column indices, then all values."""

    offset: int
    entries: int
    index: np.dtype[Any]
    stored: np.dtype[Any]

    def _stream(self) -> Iterator[Piece]:
        rows = self.shape[0]
        with Path(self.path).open("rb") as structure, Path(self.path).open("rb") as numbers:
            structure.seek(self.offset)
            numbers.seek(self.offset + (rows + self.entries) * self.index.itemsize)
            indices = storage.taking(structure, self.index)
            ends = np.cumsum(indices(rows), dtype=np.int64)
            starts = storage.checked_pointers(np.insert(ends, 0, 0), rows, self.entries)
            if starts[-1] != self.entries:
                raise ReadError(
                    f"the rows hold {starts[-1]} entries, but the header says {self.entries}; "
                    "the file is damaged"
                )
            values = storage.taking(numbers, self.stored)
            yield from storage.compressed_pieces(starts, indices, values, self.shape, by_rows=True)
