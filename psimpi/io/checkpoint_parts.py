"""A checkpoint's matrix data: a file for each rank, with its share of one matrix after another.

A share is the rank's local array, row by row, in little-endian doubles.
"""

import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from psimpi.array_types import Array
from psimpi.distributed.grid import Grid
from psimpi.distributed.layout import owned
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.redistribute import place
from psimpi.io.checkpoint_manifest import Manifest, Stored, damaged, unreadable
from psimpi.io.flushing import flushed
from psimpi.submatrices import PIECE_BYTES

PART_PREFIX = "rank-"


def write_part(parts: Path, rank: int, shares: Iterable[Array]) -> list[int]:
    """Write and sync one rank's file, and return the checksum of each share."""
    checksums = []
    with flushed(parts / f"{PART_PREFIX}{rank}", "xb") as file:
        for share in shares:
            checksum, dtype = 0, _dtype(is_complex=share.dtype.kind == "c")
            for slab in _slabs(len(share), share.shape[1], dtype):
                data = np.ascontiguousarray(share[slab], dtype).data
                checksum = zlib.crc32(data, checksum)
                file.write(data)
            checksums.append(checksum)
    return checksums


def read_matrices(
    directory: Path, manifest: Manifest, grid: Grid, block: int
) -> dict[str, DistMatrix]:
    """Distribute the stored matrices over `grid`, whatever grid wrote them. Collective.

    A part that is missing or altered is an InputError on every rank.
    """
    mine = range(grid.rank, manifest.grid[0] * manifest.grid[1], grid.size)
    matrices = {}
    for index, stored in enumerate(manifest.matrices):
        dtype = _dtype(is_complex=stored.is_complex)
        matrix = DistMatrix.zeros((stored.rows, stored.cols), dtype, grid, block)
        place(matrix, (slab for part in mine for slab in _read(directory, manifest, part, index)))
        matrices[stored.name] = matrix
    return matrices


def _read(
    directory: Path, manifest: Manifest, part: int, index: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the global rows, columns and values of one share, and then verify its checksum."""
    path = directory / manifest.parts / f"{PART_PREFIX}{part}"
    shares = [_share(stored, manifest.grid, part) for stored in manifest.matrices]
    sizes = [len(rows) * len(cols) * dtype.itemsize for rows, cols, dtype in shares]
    rows, cols, dtype = shares[index]
    checksum = 0
    try:
        with path.open("rb") as file:
            if (size := os.fstat(file.fileno()).st_size) != sum(sizes):
                raise damaged(directory, path, f"has {size} bytes instead of {sum(sizes)}")
            file.seek(sum(sizes[:index]))
            for slab in _slabs(len(rows), len(cols), dtype):
                values = np.zeros((len(rows[slab]), len(cols)), dtype)
                file.readinto(values.data)
                checksum = zlib.crc32(values.data, checksum)
                yield rows[slab], cols, values
    except OSError as error:
        raise unreadable(directory, path, error) from None
    if checksum != manifest.matrices[index].checksums[part]:
        raise damaged(directory, path, "does not match its checksum")


def _share(stored: Stored, grid: tuple[int, int], part: int) -> tuple[Array, Array, np.dtype]:
    row, col = divmod(part, grid[1])
    return (
        owned(stored.rows, stored.block, row, grid[0]),
        owned(stored.cols, stored.block, col, grid[1]),
        _dtype(is_complex=stored.is_complex),
    )


def _slabs(rows: int, cols: int, dtype: np.dtype) -> Iterator[slice]:
    step = max(PIECE_BYTES // (dtype.itemsize * max(cols, 1)), 1)
    return (slice(start, start + step) for start in range(0, rows if cols else 0, step))


def _dtype(*, is_complex: bool) -> np.dtype:
    return np.dtype("<c16" if is_complex else "<f8")
