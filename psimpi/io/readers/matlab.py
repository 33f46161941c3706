"""MAT-files of level 4 (save -v4) and level 5 (-v6 and -v7). SciPy loads the chosen matrix.

A damaged file can crash SciPy, so it runs in a child process. It cannot list a struct's fields, and
its list of variables fails on objects, so a level 5 file is split into single matrices here.
"""

import inspect
import io
import mmap
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from psimpi.io.readers import storage
from psimpi.io.readers.isolation import isolated
from psimpi.io.readers.source import ReadError, Source, StreamSource, join_complex, working_dtype
from psimpi.io.readers.variables import Variable, pick
from psimpi.submatrices import Entries, Piece

HEADER_BYTES = 128
# Level 5's codes: element types (mi…) with their sizes, array classes (mx…) and array flags.
_INTEGER_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 12: 8, 13: 8, 16: 1}
_NUMBER_BYTES = _INTEGER_BYTES | {7: 4, 9: 8}
_UINT8, _INT32, _MATRIX, _COMPRESSED = 2, 5, 14, 15
_STRUCT, _SPARSE, _DOUBLE, _NUMERIC, _OPAQUE = 2, 5, 6, range(5, 16), 17
_UNFIT = {1: "a cell array", 2: "a struct array", 4: "text", 16: "a function"}
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEAD_BYTES = 1 << 14  # Far above any name and list of dimensions.


def is_level4(head: bytes) -> bool:
    """Tell whether a file starts with a level 4 variable. The format has no magic number."""
    for machine, order in enumerate("<>" if len(head) >= 20 else ""):
        # The code's decimal digits are the byte order, 0, the type of value and the kind of matrix.
        code, rows, cols, imaginary, name_bytes = struct.unpack_from(f"{order}5i", head)
        is_code = 0 <= code - 1000 * machine < 60 and code % 10 < 3
        if is_code and min(rows, cols) >= 0 and imaginary in (0, 1) and 0 < name_bytes <= 4096:
            return True
    return False


def open_level4(path: str, variable: str | None) -> Source:
    """Describe the chosen variable of a level 4 MAT-file."""
    (source,) = isolated(_describe, path, variable, _find_level4)
    return source


def open_level5(path: str, variable: str | None) -> Source:
    """Describe the chosen variable of a level 5 MAT-file."""
    (source,) = isolated(_describe, path, variable, _find_level5)
    return source


class _Found(NamedTuple):
    """The chosen variable. `load` returns it as an array or as a sparse matrix of SciPy's."""

    variable: Variable
    notes: tuple[str, ...]
    sparse: bool
    is_complex: bool
    load: Callable[[], Any]


_Find = Callable[[str, str | None], _Found]


def _describe(path: str, wanted: str | None, find: _Find) -> Iterator[Source]:
    variable, notes, sparse, is_complex, _ = find(path, wanted)
    rows, cols = variable.shape
    yield _Matrix(
        path=path,
        shape=(rows, cols),
        dtype=working_dtype(is_complex),
        sparse=sparse,
        notes=notes,
        name=variable.name,
        find=find,
    )


@dataclass(frozen=True, kw_only=True)
class _Matrix(StreamSource):
    name: str
    find: _Find

    def _stream(self) -> Iterator[Piece]:
        return isolated(self._read, self.path)

    def _read(self, path: str) -> Iterator[Piece]:
        """Cut up the matrix as stored: SciPy's conversions trust indices, and add in their type."""
        matrix = self.find(path, self.name).load()
        if not self.sparse:
            values = storage.slicing(matrix.ravel("F"))
            yield from storage.dense_pieces(values, self, False, range(matrix.size))
        elif matrix.format == "coo":  # Its constructor has checked the indices.
            arrays = matrix.row.astype("i8"), matrix.col.astype("i8"), matrix.data
            for run in storage.entry_runs(matrix.nnz):
                yield Entries(*(array[run.start : run.stop] for array in arrays))
        else:
            starts = storage.checked_pointers(matrix.indptr, self.shape[1], matrix.data.size)
            rows, values = storage.slicing(matrix.indices), storage.slicing(matrix.data)
            yield from storage.compressed_pieces(starts, rows, values, self.shape, by_rows=False)


def _loaded(file: Any, **options: Any) -> Any:
    """SciPy gives sparse arrays from version 1.15 on, and later warns unless it is asked to."""
    from scipy.io import loadmat

    if "spmatrix" in inspect.signature(loadmat).parameters:
        options["spmatrix"] = False
    return loadmat(file, **options)


def _find_level4(path: str, wanted: str | None) -> _Found:
    import scipy.io  # Slow to import, and only the child needs it.

    listed = scipy.io.whosmat(path)
    found = [Variable(name, shape, "text" if k == "char" else None) for name, shape, k in listed]
    variable, notes = pick(found, wanted)
    # Loading the last variable too shows whether the file is cut short.
    matrix = _loaded(path, variable_names=[variable.name, found[-1].name])[variable.name]
    sparse = hasattr(matrix, "nnz")
    return _Found(variable, notes, sparse, matrix.dtype.kind == "c", lambda: matrix)


class _Element(NamedTuple):
    """A type code and its data. A matrix's data are elements: flags, shape, name and the rest."""

    code: int
    data: memoryview


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    while data:
        (code,) = struct.unpack_from(f"{order}I", data)
        if code >> 16:  # Up to four bytes of data share eight with their tag.
            yield _Element(code & 0xFFFF, data[4:8][: code >> 16])
            data = data[8:]
            continue
        (size,), data = struct.unpack_from(f"{order}I", data, 4), data[8:]
        if size > len(data):
            raise ReadError(
                f"a variable promises {size} bytes, but {len(data)} follow; "
                "the file is damaged or cut short, so copy or save it again"
            )
        yield _Element(code, data[:size])
        data = data[size if code in (_MATRIX, _COMPRESSED) else size + -size % 8 :]


def _contents(matrix: _Element, order: str, head_only: bool = False) -> Iterator[_Element]:
    code, data = matrix
    if code == _COMPRESSED:
        if head_only:  # Without the checksum, which matters only to the variable that is taken.
            start = data[:-4][: 2 * _HEAD_BYTES]
            data = memoryview(zlib.decompressobj().decompress(start, _HEAD_BYTES))
        else:
            data = memoryview(zlib.decompress(data))  # This tests the checksum.
        code, size = struct.unpack_from(f"{order}II", data)
        data = data[8 : 8 + size]
    if code != _MATRIX:
        raise ReadError("a variable is not where it should be; the file is damaged")
    return _elements(data, order)


def _variable(matrix: _Element, order: str, name: str | None = None) -> Variable:
    if not matrix.data:  # A field that was never set.
        return Variable(name or "", unfit="empty")
    head = _contents(matrix, order, head_only=True)
    kind = struct.unpack_from(f"{order}I", next(head).data)[0] & 0xFF
    sides = b"" if kind == _OPAQUE else next(head).data
    shape = struct.unpack(f"{order}{len(sides) // 4}i", sides)
    name = name or str(next(head).data, "utf-8", "replace")
    if kind == _STRUCT and shape == (1, 1):
        return Variable(name, unfit="a struct", fields=partial(_fields, matrix, order))
    unfit = None if kind in _NUMERIC else _UNFIT.get(kind, "an object")
    return Variable(name, shape, unfit, place=matrix)


def _fields(matrix: _Element, order: str) -> Iterator[Variable]:
    contents = _contents(matrix, order)
    length, names = (element.data for element in islice(contents, 3, 5))
    step = max(struct.unpack(f"{order}i", length)[0], 1)
    for start in range(0, len(names), step):
        name = str(names[start : start + step], "utf-8", "replace").partition("\0")[0]
        yield _variable(next(contents), order, name)


def _find_level5(path: str, wanted: str | None) -> _Found:
    with Path(path).open("rb") as file:
        data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    order = "<" if bytes(data[:HEADER_BYTES][-2:]) == b"IM" else ">"
    found = [_variable(matrix, order) for matrix in _elements(data[HEADER_BYTES:], order)]
    # MATLAB keeps the workspace of objects in a nameless variable.
    variable, notes = pick([variable for variable in found if variable.name], wanted)
    contents = _contents(variable.place, order)
    head, _, _, first = islice(contents, 4)
    (flags,), (rows, cols) = struct.unpack_from(f"{order}I", head.data), variable.shape
    is_logical, parts = flags & _LOGICAL, 2 if flags & _COMPLEX else 1
    # Octave gives a sparse logical array the class of a dense one. Its data starts with row
    # indices and goes on, where a dense one has a single element.
    sparse = flags & 0xFF == _SPARSE
    more = 1 + parts if sparse or (is_logical and first.code == _INT32) else parts - 1
    arrays = [first, *islice(contents, more)]
    sparse = sparse or len(arrays) > parts
    indices, values = (arrays[:2], arrays[2:]) if sparse else ([], arrays)
    counts = [len(data) / _NUMBER_BYTES.get(code, -1) for code, data in arrays]
    if (
        len(values) != parts
        or any(index.code not in _INTEGER_BYTES for index in indices)
        or any(part.code not in _NUMBER_BYTES for part in values)
        or (counts[1] != cols + 1 if sparse else set(counts) != {rows * cols})
    ):
        raise ReadError(
            f"the header promises a {rows}×{cols} matrix, which the data does not match; "
            "the file is damaged"
        )
    # MATLAB tags the one-byte values of a sparse logical array as doubles. There are never more
    # of them than row indices, which tells them from true doubles.
    if sparse and is_logical and len(values[0].data) <= counts[0]:
        values[0] = values[0]._replace(code=_UINT8)
    load = partial(_load, (rows, cols), indices, values, order)
    return _Found(variable, notes, sparse, parts == 2, load)


def _load(
    shape: tuple[int, int], indices: list[_Element], values: list[_Element], order: str
) -> Any:
    """Load real and imaginary parts apart: SciPy rounds both to single if the first has 4 bytes."""

    def load(part: _Element) -> Any:
        flags = struct.pack(f"{order}II", _SPARSE if indices else _DOUBLE, 0)
        head = [(6, flags), (_INT32, struct.pack(f"{order}2i", *shape)), (1, b"A")]
        body: list[Any] = []
        for code, data in (*head, *indices, part):
            body += struct.pack(f"{order}II", code, len(data)), data, bytes(-len(data) % 8)
        tags = struct.pack(f"{order}HHII", 0x100, 0x4D49, _MATRIX, sum(map(len, body)))
        return _loaded(io.BytesIO(b"".join([b"MATLAB".ljust(124), tags, *body])))["A"]

    real, *imaginary = map(load, values)
    if imaginary and indices:
        real.data = join_complex(real.data, imaginary[0].data)
    elif imaginary:
        return join_complex(real.T, imaginary[0].T).T
    return real
