"""NumPy's .npz archives: SciPy's sparse matrices, and named dense arrays."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from zipfile import ZipFile

import numpy as np

from psimpi.array_types import Array
from psimpi.io.readers import npy, storage
from psimpi.io.readers.source import ReadError, Source, StreamSource, working_dtype
from psimpi.io.readers.variables import Variable, pick
from psimpi.submatrices import PIECE_BYTES, Entries, Piece


def open_npz(path: str, variable: str | None) -> Source:
    """Describe the sparse matrix, or the chosen dense array, in a .npz archive."""
    with ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise ReadError(
                "this zip archive holds no NumPy arrays and is no .xlsx workbook; unpack it, "
                "or if it is a spreadsheet such as .ods, save it as CSV or .xlsx"
            )
        headers = {name: _header(archive, name) for name in names}
        if {"format", "shape", "data"} <= headers.keys():
            return _open_sparse(path, archive, headers)
    if {"indptr", "indices", "data"} <= headers.keys() and variable is None:
        raise ReadError("the sparse arrays name no format; save them with scipy.sparse.save_npz")
    found = [Variable(name, headers[name].shape, headers[name].unfit) for name in names]
    (name, *_), notes = pick(found, variable)
    return _DenseMember(path=path, name=name, notes=notes, **headers[name].description())


def _header(archive: ZipFile, name: str) -> npy.Header:
    info = archive.getinfo(f"{name}.npy")
    with archive.open(info) as stream:
        return npy.read_header(stream, info.file_size)


@contextmanager
def _member(archive: ZipFile, name: str) -> Iterator[tuple[npy.Header, storage.Take]]:
    info = archive.getinfo(f"{name}.npy")
    with archive.open(info) as stream:
        header = npy.read_header(stream, info.file_size)
        if header.stored.hasobject:
            raise ReadError(f"{name} holds {header.unfit}")
        yield header, storage.taking(stream, header.stored)
        while stream.read(PIECE_BYTES):  # zipfile tests the checksum only at the end.
            pass


def _whole(archive: ZipFile, name: str) -> Array:
    with _member(archive, name) as (header, take):
        values = take(math.prod(header.shape))
    return values.reshape(header.shape, order="C" if header.by_rows else "F")


@dataclass(frozen=True, kw_only=True)
class _DenseMember(StreamSource):
    name: str

    def _stream(self) -> Iterator[Piece]:
        with ZipFile(self.path) as archive, _member(archive, self.name) as (header, take):
            span = range(math.prod(self.shape))
            yield from storage.dense_pieces(take, self, header.by_rows, span)


def _open_sparse(path: str, archive: ZipFile, headers: dict[str, npy.Header]) -> Source:
    if headers["format"].shape or headers["format"].stored.itemsize > 64:
        raise ReadError("the sparse format is not a name; save it with scipy.sparse.save_npz")
    scheme = _whole(archive, "format").item()
    scheme = scheme.decode("latin-1") if isinstance(scheme, bytes) else scheme
    if scheme not in _SCHEMES:
        raise ReadError(f"the sparse format {scheme!r} is none of {', '.join(_SCHEMES)}")
    if headers["shape"].shape not in ((1,), (2,)) or headers["shape"].stored.kind not in "iu":
        raise ReadError("the sparse array does not have 2 dimensions, as a matrix has")
    sides = _whole(archive, "shape").tolist()
    data = headers["data"]
    if data.unfit:
        raise ReadError(f"the sparse matrix holds {data.unfit}")
    _, dimensions, companions = _SCHEMES[scheme]
    shapes = dict.fromkeys(companions, data.shape[:1])
    if scheme == "coo" and "coords" in headers:
        shapes = {"coords": (len(sides), *data.shape)}
    if len(data.shape) != dimensions or any(
        name not in headers or headers[name].shape != shape for name, shape in shapes.items()
    ):
        raise ReadError(f"the indices and values of the {scheme} matrix do not match")
    return _SparseArchive(
        path=path,
        shape=(sides[0], sides[1] if len(sides) == 2 else 1),
        ndim=len(sides),
        dtype=working_dtype(data.stored.kind == "c"),
        sparse=True,
        scheme=scheme,
    )


@dataclass(frozen=True, kw_only=True)
class _SparseArchive(StreamSource):
    """Read without SciPy's constructors, which trust indices and add entries in the stored type."""

    scheme: str

    def _stream(self) -> Iterator[Piece]:
        with ZipFile(self.path) as archive:
            read = _SCHEMES[self.scheme][0]
            if self.ndim == 2:
                yield from read(archive, self)
                return
            # SciPy stores a vector as a row.
            for rows, cols, values in read(archive, replace(self, shape=self.shape[::-1])):
                yield Entries(cols, rows, values)


def _compressed(archive: ZipFile, source: _SparseArchive) -> Iterator[Entries]:
    by_rows = source.scheme == "csr"
    with _member(archive, "indices") as (header, indices), _member(archive, "data") as (_, data):
        lines = source.shape[0 if by_rows else 1]
        starts = storage.checked_pointers(_whole(archive, "indptr"), lines, header.shape[0])
        yield from storage.compressed_pieces(starts, indices, data, source.shape, by_rows)


def _coordinates(archive: ZipFile, source: _SparseArchive) -> Iterator[Entries]:
    with _member(archive, "data") as (header, data):
        for rows, cols in _places(archive, storage.entry_runs(header.shape[0])):
            yield Entries(
                storage.checked_indices(rows, source.shape[0], "row"),
                storage.checked_indices(cols, source.shape[1], "column"),
                data(cols.size),
            )


def _places(archive: ZipFile, runs: Iterator[range]) -> Iterator[tuple[Array, Array]]:
    """Yield the rows and columns of each run, from `coords` or else from `row` and `col`."""
    if "coords.npy" in archive.namelist():
        coords = _whole(archive, "coords")
        for run in runs:
            *leading, last = coords[:, run.start : run.stop]
            yield leading[0] if leading else np.zeros_like(last), last
        return
    with _member(archive, "row") as (_, rows), _member(archive, "col") as (_, cols):
        for run in runs:
            yield rows(len(run)), cols(len(run))


def _diagonals(archive: ZipFile, source: _SparseArchive) -> Iterator[Entries]:
    offsets = _whole(archive, "offsets")
    if offsets.dtype.kind not in "iu":
        raise ReadError("the diagonals' offsets are not integers; the file is damaged")
    height, width = source.shape
    for offset, diagonal in zip(offsets.tolist(), _whole(archive, "data"), strict=True):
        if -height < offset < width:
            cols = np.arange(max(offset, 0), min(height + offset, width, diagonal.size))
            yield Entries(cols - offset, cols, diagonal[cols])


def _block_rows(archive: ZipFile, source: _SparseArchive) -> Iterator[Entries]:
    data = _whole(archive, "data")
    count, height, width = data.shape
    rows, cols = source.shape
    if not (height and width) or rows % height or cols % width:
        raise ReadError(f"blocks of {height}×{width} do not tile a {rows}×{cols} matrix")
    starts = storage.checked_pointers(_whole(archive, "indptr"), rows // height, count)
    indices = _whole(archive, "indices")[: starts[-1]]
    across = storage.checked_indices(indices, cols // width, "block column")
    for run in storage.entry_runs(int(starts[-1]) * height * width):
        block, i, j = np.unravel_index(np.arange(run.start, run.stop), data.shape)
        down = np.searchsorted(starts, block, side="right") - 1
        yield Entries(down * height + i, across[block] * width + j, data[block, i, j])


# For each scheme: its reader, the dimensions of `data`, and the arrays as long as `data`.
_SCHEMES = {
    "csr": (_compressed, 1, ("indices",)),
    "csc": (_compressed, 1, ("indices",)),
    "coo": (_coordinates, 1, ("row", "col")),
    "dia": (_diagonals, 2, ("offsets",)),
    "bsr": (_block_rows, 3, ("indices",)),
}
