"""Opening a matrix file in any of the formats that are read."""

import os
import re
import stat
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from zipfile import ZipFile

from psimpi.errors import InputError
from psimpi.io.encoding import detect_encoding
from psimpi.io.readers import (
    compression,
    harwell_boeing,
    matlab,
    matlab73,
    matrix_market,
    npy,
    npz,
    octave,
    petsc,
    petsc_text,
    text,
    workbook,
)
from psimpi.io.readers.source import ArraySource, Hints, ReadError, Source, blaming
from psimpi.io.readers.tables import readings, vectors
from psimpi.io.readers.tables.square import square_matrix
from psimpi.io.readers.tables.table import Table, open_table

__all__ = ["Hints", "Source", "open_matrix", "open_readings", "open_square", "open_vectors"]

READERS: dict[str, Callable[[str, str | None], Source]] = {
    "Matrix Market": matrix_market.open_matrix_market,
    "MATLAB v4": matlab.open_level4,
    "MATLAB v5": matlab.open_level5,
    "MATLAB v7.3": matlab73.open_matlab73,
    "Octave text": octave.open_octave,
    "npy": npy.open_npy,
    "npz": npz.open_npz,
    "PETSc binary": petsc.open_petsc,
    "PETSc ASCII": petsc_text.open_petsc_text,
    "Harwell–Boeing": harwell_boeing.open_harwell_boeing,
}
_TABLE, _WORKBOOK = "plain table", ".xlsx"
_NAMELESS = ("Matrix Market", "npy", "Harwell–Boeing", _TABLE)

_MAGICS: dict[str, tuple[bytes, ...]] = {
    "npy": (npy.MAGIC,),
    "npz": (b"PK\x03\x04", b"PK\x05\x06"),
    "PETSc binary": petsc.MAGICS,
}
# A MAT-file's header ends with its version and "MI", both in the writer's byte order.
_MATLAB_VERSIONS = {b"\0\1IM": "MATLAB v5", b"\1\0MI": "MATLAB v5"}
_MATLAB_VERSIONS |= {b"\0\2IM": "MATLAB v7.3", b"\2\0MI": "MATLAB v7.3"}
_NOT_READ = {
    b"\x89HDF": "plain HDF5 does not say whether rows or columns come first; use .npy or save -v7",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file is not read; save it as .xlsx or CSV",
    b"Octave-1-": "Octave's binary format is not read; use save -v7",
    b"MATLAB 5.0 MAT": "the MAT-file's header is damaged or cut short",
    b"MATLAB 7.3 MAT": "the MAT-file's header is damaged or cut short",
    b"version https://git-lfs": "this is a Git LFS pointer; fetch the file with git lfs pull",
    **{
        bytes([0x80, k]): "this is a pickle, which is never loaded; save it as .npy"
        for k in (2, 3, 4, 5)
    },
}


def open_matrix(path: str, variable: str | None = None, decimal: str | None = None) -> Source:
    """Describe the matrix in the file at `path`, without loading it. One rank calls this.

    The format is told from the content, and a table is taken as it stands. `variable` chooses among
    a file's matrices or sheets, and means nothing to a file that holds one nameless matrix.
    Raises InputError if the file cannot be read or is ambiguous.
    """
    return _opened(path, variable, lambda name, rows: open_table(name, rows, decimal))


def open_square(path: str, hints: Hints) -> Source:
    """Like `open_matrix`, for a square matrix, which a table may give as triplets."""
    source = _opened(path, hints.variable, partial(square_matrix, hints=hints))
    if hints.shares_file and not _has_names(source):
        raise InputError(
            f"{path} holds one matrix, and none called {hints.variable}; "
            "give the mass matrix's own file as matrix.mass"
        )
    rows, cols = source.shape
    if rows != cols:
        held = f"a vector of {rows} entries" if source.ndim == 1 else f"a {rows}×{cols} matrix"
        is_narrow = isinstance(source, Table) and 2 <= cols <= 4
        hint = "; if it lists entries, set matrix.format=triplets" * is_narrow
        hint = hint or "; matrix.variable chooses another" * bool(source.notes)
        raise InputError(f"{path} holds {held}, but a matrix function needs a square matrix{hint}")
    return source


def open_vectors(path: str, hints: Hints) -> Source:
    """Like `open_matrix`, for vectors of `hints.order` entries, which are some of the columns."""
    source = _opened(path, hints.variable, partial(vectors.from_table, hints=hints), hints.order)
    with blaming(source.path):
        return source if isinstance(source, ArraySource) else vectors.from_array(source, hints)


def open_readings(path: str, hints: Hints, start: str | None) -> Source:
    """Like `open_matrix`, for times beside the readings of `hints.order` sensors.

    `start` is the date and the time of day of the time 0, if the table has such.
    """
    source = _opened(path, hints.variable, partial(readings.from_table, hints=hints, start=start))
    with blaming(source.path):
        return source if isinstance(source, ArraySource) else readings.from_array(source, hints)


def _opened(
    path: str,
    variable: str | None,
    from_table: Callable[[str, text.Text], Source],
    length: int | None = None,
) -> Source:
    """`length` is that of the vectors, if the file is to hold vectors."""
    path = os.fspath(path)
    with blaming(path):
        if (name := _checked_format(path, length)) == _TABLE:
            return from_table(path, partial(text.batches, path))
        if name != _WORKBOOK:
            return READERS[name](path, variable)
        rows, notes, warnings = workbook.open_sheet(path, variable)
        source = from_table(path, rows)
        return replace(source, notes=notes + source.notes, warnings=warnings + source.warnings)


def _has_names(source: Source) -> bool:
    """Tell whether the file's format can hold several matrices."""
    with blaming(source.path):
        name = _checked_format(source.path, None)
    return name not in _NAMELESS and not (name == "npz" and source.sparse)


def _binary_format(head: bytes) -> str | None:
    for name, magics in _MAGICS.items():
        if head.startswith(magics):
            return name
    if matlab.is_level4(head):
        return "MATLAB v4"
    return _MATLAB_VERSIONS.get(head[matlab.HEADER_BYTES - 4 : matlab.HEADER_BYTES])


def _checked_format(path: str, length: int | None) -> str:
    """Return the format of a file that unpacks to no more than is allowed."""
    if not stat.S_ISREG(Path(path).stat().st_mode):
        raise ReadError("this is a directory, pipe or device; name a regular file")
    with Path(path).open("rb") as file:
        name = _binary_format(file.read(matlab.HEADER_BYTES))
    if name == "npz":
        with ZipFile(path) as archive:
            compression.check_members(archive)
            if workbook.recognises(archive):
                compression.check_workbook(archive, length)
                return _WORKBOOK
    if name:
        return name
    head = compression.unpacked_head(path)
    if not head:
        raise ReadError("the file is empty")
    if name := _binary_format(head) or ("tar" if head[257:262] == b"ustar" else None):
        raise ReadError(f"this is a packed {name} file; unpack it first")
    for magic, cause in _NOT_READ.items():
        if head.startswith(magic):
            raise ReadError(cause)
    start = head.decode(detect_encoding(head), "replace").replace("\r", "\n")
    name = _text_format(path, start)
    compression.check_text(path, length, matrix_market.array_shape(start))
    return name


def _text_format(path: str, start: str) -> str:
    # Without its banner, a list of entries would pass for a table with three columns.
    if matrix_market.BANNER.search(start) or _suffix(path) == ".mtx":
        return "Matrix Market"
    if octave.HEADING.search(start):
        return "Octave text"
    if petsc_text.recognises(start):
        return "PETSc ASCII"
    if harwell_boeing.recognises(start):
        return "Harwell–Boeing"
    if "\0" in start:
        hint = "; from MATLAB or Octave, use save -v7" if _suffix(path) == ".mat" else ""
        raise ReadError(
            f"the file is damaged, or is none of {', '.join([*READERS, _TABLE, _WORKBOOK])}{hint}"
        )
    return _TABLE


def _suffix(path: str) -> str:
    """Return the file's suffix, not counting a compressor's."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.lower())).suffix
