"""Write a matrix in each format that is read, with code that shares nothing with the readers."""

import gzip
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import openpyxl
import scipy.io
import scipy.sparse

Matrix = Any  # one of SciPy's, in CSR


class Format(NamedTuple):
    """A writer. If the file `states_size`, a reader can tell that it has lost its end."""

    write: Callable[[Path, Matrix], object]
    is_dense: bool = False
    states_size: bool = True


def sample_matrix(order: int, is_dense: bool = False) -> Matrix:
    """Return a symmetric matrix, full or with five diagonals, whose values have six digits."""
    rng = np.random.default_rng(0)
    offsets = range(order if is_dense else 3)
    diagonals = [rng.integers(100_001, 999_999, order - k) / 1e5 * (-1) ** k for k in offsets]
    upper = scipy.sparse.diags_array(diagonals, offsets=list(offsets))
    return scipy.sparse.csr_array(upper + scipy.sparse.triu(upper, 1).T).sorted_indices()


def _save(path: Path, *parts: Iterable[str]) -> None:
    with path.open("w") as file:
        for part in parts:
            file.writelines(f"{line}\n" for line in part)


def _entries(matrix: Matrix, gap: str = " ") -> Iterable[str]:
    coo = matrix.tocoo()
    for row, col, value in zip(coo.row, coo.col, coo.data, strict=True):
        yield f"{row + 1}{gap}{col + 1}{gap}{value:.16e}"


def _market(path: Path, matrix: Matrix, symmetry: str = "general") -> None:
    held = matrix if symmetry == "general" else scipy.sparse.tril(matrix)
    banner = f"%%MatrixMarket matrix coordinate real {symmetry}"
    _save(path, [banner, "{} {} {}".format(*held.shape, held.nnz)], _entries(held))


def _market_array(path: Path, matrix: Matrix) -> None:
    header = ["%%MatrixMarket matrix array real general", "{} {}".format(*matrix.shape)]
    _save(path, header, (f"{value:.16e}" for value in matrix.toarray().T.flat))


def _market_gzip(path: Path, matrix: Matrix) -> None:
    _market(path, matrix)
    path.write_bytes(gzip.compress(path.read_bytes(), 1, mtime=0))


def _triplets(path: Path, matrix: Matrix) -> None:
    _save(path, ["row,col,value"], _entries(matrix, ","))


def _pivot(path: Path, matrix: Matrix) -> None:
    """Numbered states, with the columns in reverse."""
    states = range(1, matrix.shape[0] + 1)
    rows = zip(states, matrix.toarray()[:, ::-1].tolist(), strict=True)
    lines = [["from", *states[::-1]], *([state, *row] for state, row in rows)]
    _save(path, (",".join(map(str, line)) for line in lines))


def _harwell_boeing(path: Path, matrix: Matrix) -> None:
    held = scipy.sparse.tril(matrix, format="csc")
    layouts = (held.indptr + 1, 10, "8d"), (held.indices + 1, 10, "8d"), (held.data, 3, "23.16E")
    blocks = [
        ["".join(format(x, form) for x in data[k : k + step]) for k in range(0, len(data), step)]
        for data, step, form in layouts
    ]
    counts = [*map(len, blocks), 0]
    header = [
        f"{'A sample':72}SAMPLE",
        "".join(f"{count:14}" for count in (sum(counts), *counts)),
        f"{'RSA':14}" + "".join(f"{size:14}" for size in (*held.shape, held.nnz, 0)),
        f"{'(10I8)':16}{'(10I8)':16}(1P,3E23.16)",
    ]
    _save(path, header, *blocks)


def _petsc_rows(path: Path, matrix: Matrix) -> None:
    held = matrix.tolil()
    rows = (
        f"row {k}:" + "".join(f" ({col}, {value:g}) " for col, value in zip(*row, strict=True))
        for k, row in enumerate(zip(held.rows, held.data, strict=True))
    )
    _save(path, ["Mat Object: 1 MPI process", "  type: seqaij"], rows)


def _petsc_matlab(path: Path, matrix: Matrix) -> None:
    header = ["%Mat Object: 1 MPI process", "%  type: seqaij"]
    header += ["% Size = {} {} ".format(*matrix.shape), f"% Nonzeros = {matrix.nnz} "]
    header += [f"zzz = zeros({matrix.nnz},3);", "zzz = ["]
    _save(path, header, _entries(matrix), ["];", " A = spconvert(zzz);"])


def _petsc_binary(path: Path, matrix: Matrix) -> None:
    header = [1211216, *matrix.shape, matrix.nnz]
    whole = np.concatenate([header, np.diff(matrix.indptr), matrix.indices])
    path.write_bytes(whole.astype(">i4").tobytes() + matrix.data.astype(">f8").tobytes())


def _octave(path: Path, matrix: Matrix) -> None:
    header = ["# Created by Octave 8.4.0", "# name: A", "# type: sparse matrix"]
    header += [f"# nnz: {matrix.nnz}", "# rows: {}\n# columns: {}".format(*matrix.shape)]
    _save(path, header, _entries(matrix.tocsc()), ["", ""])


def _through_file(save: Callable[[Any, Matrix], object]) -> Callable[[Path, Matrix], None]:
    """Keep a library from adding its suffix to the name."""

    def write(path: Path, matrix: Matrix) -> None:
        with path.open("wb") as file:
            save(file, matrix)

    return write


def _matlab(path: Path, matrix: Matrix, **options: Any) -> None:
    with path.open("wb") as file:
        scipy.io.savemat(file, {"A": matrix}, **options)
        if options.get("format") != "4":
            file.seek(0)
            file.write(b"MATLAB 5.0 MAT-file".ljust(116))  # without the date, so that runs repeat


def _matlab73(path: Path, matrix: Matrix) -> None:
    held = matrix.tocsc()
    with h5py.File(path, "w", userblock_size=512) as file:
        group = file.create_group("A")
        group.attrs["MATLAB_class"] = np.bytes_("double")
        group.attrs["MATLAB_sparse"] = np.uint64(held.shape[0])
        group["data"], group["ir"] = held.data, held.indices.astype(np.uint64)
        group["jc"] = held.indptr.astype(np.uint64)
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _workbook(file: Any, matrix: Matrix) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in matrix.toarray():
        sheet.append(row.tolist())
    book.save(file)


FORMATS = {
    "mtx": Format(_market),
    "mtx-symmetric": Format(partial(_market, symmetry="symmetric")),
    "mtx-array": Format(_market_array, is_dense=True),
    "mtx-gzip": Format(_market_gzip),
    "table": Format(lambda path, a: np.savetxt(path, a.toarray()), True, states_size=False),
    "pivot": Format(_pivot, is_dense=True, states_size=False),
    "triplets": Format(_triplets, states_size=False),
    "harwell-boeing": Format(_harwell_boeing),
    "petsc-ascii": Format(_petsc_rows, states_size=False),
    "petsc-matlab": Format(_petsc_matlab),
    "petsc-binary": Format(_petsc_binary),
    "octave": Format(_octave),
    "npy": Format(_through_file(lambda file, a: np.save(file, a.toarray())), is_dense=True),
    "npz": Format(_through_file(scipy.sparse.save_npz)),
    "mat-v4": Format(partial(_matlab, format="4")),
    "mat-v5": Format(_matlab),
    "mat-v7": Format(partial(_matlab, do_compression=True)),
    "mat-v7.3": Format(_matlab73),
    "xlsx": Format(_through_file(_workbook), is_dense=True),
}
