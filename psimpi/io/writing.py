"""Write a distributed matrix to one file, with every rank writing its own stripes."""

import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

from psimpi.backends.mpi import on_root
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.redistribute import stripes
from psimpi.errors import InputError
from psimpi.io import result_formats
from psimpi.io.flushing import flushed
from psimpi.io.result_formats import Placement, Shape
from psimpi.io.shared_file import SharedFile
from psimpi.submatrices import Block
from psimpi.system.units import spell_bytes

WRITERS: Mapping[str, Callable[[Path, Shape, bool], Placement]] = {
    "npy": result_formats.start_npy,
    "mtx": result_formats.start_mtx,
    "mat": result_formats.start_mat,
    "petsc": result_formats.start_petsc,
}

# Entries encoded at a time. As text, each passes through some 80 bytes of Python objects.
_BATCH = 1 << 18


def write_matrix(matrix: DistMatrix, path: Path, form: str, label: Path | None = None) -> None:
    """Write `matrix` to `path` in the format `form`, and flush it to the disk. Collective.

    A failure is an InputError on every rank, whose message names the file as `label`. It leaves
    a partial file; `psimpi.io.output` makes the write atomic.
    """
    comm, label = matrix.grid.comm, label or path
    rows, cols = matrix.shape
    is_complex = matrix.dtype.kind == "c"
    placement = on_root(comm, lambda: start_file(path, form, (rows, cols), is_complex, label))
    with SharedFile(comm, path, label) as file:
        for stripe in stripes(matrix, by=placement.by):
            _write_stripe(file, placement, stripe)


def start_file(path: Path, form: str, shape: Shape, is_complex: bool, label: Path) -> Placement:
    """Create the file at its full length, without its entries, if the disk has room for them."""
    try:
        placement = WRITERS[form](path, shape, is_complex)
        length = placement.end(shape)
        disk = shutil.disk_usage(path.parent)
        # Some network file systems report no size at all.
        if disk.total > 0 and length > disk.free:
            raise InputError(
                f"{label} needs {spell_bytes(length)}, but its disk has {spell_bytes(disk.free)} "
                "free; make room, or choose another output.directory"
            )
        with flushed(path, "r+b") as file:
            if os.fstat(file.fileno()).st_size < length:
                file.truncate(length)
    except OSError as error:
        raise write_failure(label, error) from None
    return placement


def write_failure(label: Path, error: OSError) -> InputError:
    """Return the error for a failed write of `label`."""
    return InputError(
        f"cannot write {label}: {error.strerror or error}; "
        "mend that, or choose another output.directory"
    )


def _write_stripe(file: SharedFile, placement: Placement, stripe: Block) -> None:
    if stripe.values.size == 0:
        return
    by_rows = placement.by == "rows"
    first, lines = (stripe.row, stripe.values) if by_rows else (stripe.col, stripe.values.T)
    length = lines.shape[1]
    step = max(_BATCH // length, 1)
    for section in placement.sections:
        for start in range(0, len(lines), step):
            offset = section.offset + (int(first) + start) * length * section.width
            file.write(offset, section.encode(lines[start : start + step]))
