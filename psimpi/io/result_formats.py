"""Where each entry of a dense matrix lies in a result file, and as which bytes.

In every format all entries have the same width, so a rank can compute the offset of its stripe
without communication. Each `start_*` function creates the file, writes the headers, and returns
the `Placement` of the entries.
"""

import os
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from psimpi.array_types import Array

Shape = tuple[int, int]

MAT_VARIABLE = b"result"
# MATLAB keeps a variable in a version 5 file only below 2 GiB, tags included.
MAT5_LIMIT = 2**31 - 128
# PETSc's usual build counts the entries of a sparse matrix in 32 bits.
PETSC_SPARSE_LIMIT = 2**31 - 1
_PETSC_MATRIX_CLASS = 1211216
# 17 significant digits identify a double; a sign and a three-digit exponent make 24 characters.
_DECIMAL = b"%24.16e"
_DECIMAL_WIDTH = 25


@dataclass(frozen=True)
class Section:
    """A part of a file with `width` bytes per entry. `encode` takes whole rows or columns."""

    offset: int
    width: int
    encode: Callable[[Array], bytes]


@dataclass(frozen=True)
class Placement:
    """The sections of a file, each of which goes through the matrix `by` rows or by columns."""

    by: Literal["rows", "columns"]
    sections: tuple[Section, ...]

    def end(self, shape: Shape) -> int:
        """Return the offset just past the last entry."""
        return max(part.offset + part.width * shape[0] * shape[1] for part in self.sections)


def start_npy(path: Path, shape: Shape, is_complex: bool) -> Placement:
    """Begin a NumPy file in C order."""
    code = "<c16" if is_complex else "<f8"
    with path.open("wb") as file:
        header = {"descr": code, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        return Placement("rows", (_binary(file.tell(), code),))


def reshape_npy(path: Path, shape: tuple[int, ...]) -> None:
    """Give a NumPy file another shape of the same size. The header's padding has room for it."""
    with path.open("r+b") as file:
        header = file.readline()
        start = header.rindex(b"(")
        file.seek(start)
        file.write(f"{shape}, }}".encode().ljust(len(header) - start - 1))
        file.flush()
        os.fsync(file.fileno())


def start_mtx(path: Path, shape: Shape, is_complex: bool) -> Placement:
    """Begin a Matrix Market file in array form."""
    field, numbers = ("complex", 2) if is_complex else ("real", 1)
    header = f"%%MatrixMarket matrix array {field} general\n{shape[0]} {shape[1]}\n".encode()
    if shape[0] == 0:  # SciPy's reader crashes on an array without rows
        header = f"%%MatrixMarket matrix coordinate {field} general\n0 {shape[1]} 0\n".encode()
    path.write_bytes(header)
    return Placement("columns", (Section(len(header), numbers * _DECIMAL_WIDTH, _decimal_lines),))


def start_mat(path: Path, shape: Shape, is_complex: bool) -> Placement:
    """Begin a MATLAB file: version 5, which SciPy reads, or 7.3 where that cannot hold it."""
    fits = shape[0] * shape[1] * (16 if is_complex else 8) <= MAT5_LIMIT
    return (_start_mat5 if fits else _start_mat73)(path, shape, is_complex)


def start_petsc(path: Path, shape: Shape, is_complex: bool) -> Placement:
    """Begin a PETSc binary file with 32-bit indices.

    MatLoad's default type, AIJ, refuses the dense form, so every entry is stored as a non-zero
    for as long as their count fits an index.
    """
    rows, cols = shape
    code = ">c16" if is_complex else ">f8"
    if rows * cols > PETSC_SPARSE_LIMIT:
        start = path.write_bytes(struct.pack(">4i", _PETSC_MATRIX_CLASS, rows, cols, -1))
        return Placement("rows", (_binary(start, code),))
    header = struct.pack(">4i", _PETSC_MATRIX_CLASS, rows, cols, rows * cols)
    start = path.write_bytes(header + struct.pack(">i", cols) * rows)
    indices = Section(start, 4, _column_indices)
    return Placement("rows", (indices, _binary(start + 4 * rows * cols, code)))


def _start_mat5(path: Path, shape: Shape, is_complex: bool) -> Placement:
    int8, int32, uint32, double, matrix = 1, 5, 6, 9, 14  # the format's element types
    double_class, complex_flag = 6, 0x800
    part_bytes = 8 * shape[0] * shape[1]
    part_tag = struct.pack("<2I", double, part_bytes)
    description = (
        struct.pack("<4I", uint32, 8, double_class | (complex_flag if is_complex else 0), 0)
        + struct.pack("<4I", int32, 8, *shape)
        + struct.pack("<2I8s", int8, len(MAT_VARIABLE), MAT_VARIABLE)
    )
    parts = (_real_parts, _imaginary_parts) if is_complex else (_real_parts,)
    length = len(description) + len(parts) * (len(part_tag) + part_bytes)
    sections = []
    with path.open("wb") as file:
        file.write(_mat_banner("5.0", 0x0100) + struct.pack("<2I", matrix, length) + description)
        for encode in parts:
            file.write(part_tag)
            sections.append(Section(file.tell(), 8, encode))
            file.seek(file.tell() + part_bytes)
    return Placement("columns", tuple(sections))


def _start_mat73(path: Path, shape: Shape, is_complex: bool) -> Placement:
    import h5py  # slow to load, and needed only above 2 GiB

    # A contiguous dataset, allocated at once, is a plain byte range: no parallel HDF5 is needed.
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    entry = np.dtype([("real", "<f8"), ("imag", "<f8")] if is_complex else "<f8")
    with h5py.File(path, "w", userblock_size=512, locking=False) as store:
        space = h5py.h5s.create_simple(shape[::-1])
        dataset = h5py.h5d.create(
            store.id, MAT_VARIABLE, h5py.h5t.py_create(entry), space, dcpl=creation
        )
        h5py.Dataset(dataset).attrs["MATLAB_class"] = np.bytes_("double")
        offset = int(dataset.get_offset())
    with path.open("r+b") as file:
        file.write(_mat_banner("7.3", 0x0200))
    return Placement("columns", (_binary(offset, "<c16" if is_complex else "<f8"),))


def _mat_banner(version: str, code: int) -> bytes:
    text = f"MATLAB {version} MAT-file, written by psimpi".encode()
    return text.ljust(116) + struct.pack("<8xH2s", code, b"IM")


def _binary(offset: int, code: str) -> Section:
    return Section(offset, np.dtype(code).itemsize, partial(_as_type, code))


def _as_type(code: str, lines: Array) -> bytes:
    return lines.astype(code, copy=False).tobytes()


def _real_parts(lines: Array) -> bytes:
    return _as_type("<f8", lines.real)


def _imaginary_parts(lines: Array) -> bytes:
    return _as_type("<f8", lines.imag)


def _column_indices(lines: Array) -> bytes:
    return np.arange(lines.shape[1], dtype=">i4").tobytes() * len(lines)


def _decimal_lines(lines: Array) -> bytes:
    if np.iscomplexobj(lines):
        pattern, numbers = _DECIMAL + b" " + _DECIMAL, np.stack([lines.real, lines.imag], axis=-1)
    else:
        pattern, numbers = _DECIMAL, lines
    return (pattern + b"\n") * lines.size % tuple(numbers.ravel().tolist())
