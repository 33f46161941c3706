"""Result files, read back by SciPy, NumPy, HDF5 and PETSc."""

import resource
import shutil
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from mpi4py import MPI

from psimpi.distributed.grid import Grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import InputError
from psimpi.io import result_formats, writing
from psimpi.io.shared_file import SharedFile
from psimpi.io.writing import WRITERS, start_file, write_matrix
from shared_directory import shared_directory

WORLD = MPI.COMM_WORLD


def read_petsc(path, dtype):
    with path.open("rb") as file:
        kind, rows, cols, stored = np.fromfile(file, ">i4", 4)
        assert kind == 1211216
        if stored == -1:
            return np.fromfile(file, np.dtype(dtype).newbyteorder(">")).reshape(rows, cols)
        starts = np.cumsum([0, *np.fromfile(file, ">i4", rows)])
        indices = np.fromfile(file, ">i4", stored).astype(int)
        values = np.fromfile(file, np.dtype(dtype).newbyteorder(">")).astype(dtype)
    assert len(values) == stored
    return scipy.sparse.csr_matrix((values, indices, starts), shape=(rows, cols)).toarray()


def read_mtx(path, _):
    matrix = scipy.io.mmread(path)
    return matrix if matrix.shape[0] else matrix.toarray()


READERS = {
    "npy": lambda path, _: np.load(path),
    "mtx": read_mtx,
    "mat": lambda path, _: scipy.io.loadmat(path)["result"],
    "petsc": read_petsc,
}


def sample(shape, dtype=float):
    """Entries with every digit in use, over the whole range of exponents."""
    rng = np.random.default_rng(0)
    parts = rng.standard_normal((2, *shape)) * 10.0 ** rng.integers(-300, 300, (2, *shape))
    limits = np.finfo(float)
    extremes = [limits.min, -limits.smallest_subnormal, limits.tiny, 0.0][: parts[0].size]
    parts[0].flat[: len(extremes)] = extremes
    return parts[0] + 1j * parts[1] if dtype is complex else parts[0]


def write(a, path, form, block=3, grid_shape=None):
    with Grid(WORLD, grid_shape) as grid:
        write_matrix(DistMatrix.from_numpy(a, grid, block), path, form)


@contextmanager
def file_size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size or before[0], before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.mpi
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", WRITERS)
def test_every_bit_comes_back_on_every_layout(tmp_path, monkeypatch, form, dtype):
    monkeypatch.setattr(writing, "_BATCH", 40)
    directory = shared_directory(tmp_path)
    layouts = [
        ((0, 0), 3, None),
        ((1, 1), 8, None),
        ((5, 2), 3, None),
        ((17, 17), 5, (WORLD.size, 1)),
    ]
    for number, (shape, block, grid_shape) in enumerate(layouts):
        a, path = sample(shape, dtype), directory / f"{number}.{form}"
        write(a, path, form, block, grid_shape)
        back = READERS[form](path, dtype)
        assert back.dtype == a.dtype
        assert np.array_equal(back, a)


@pytest.mark.mpi
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_matrix_too_large_for_mat_5_is_written_as_7_3(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(result_formats, "MAT5_LIMIT", 100)
    a, path = sample((7, 5), dtype), shared_directory(tmp_path) / "large.mat"
    write(a, path, "mat")
    assert scipy.io.matlab.matfile_version(str(path)) == (2, 0)
    with h5py.File(path, "r", locking=False) as store:
        assert store["result"].attrs["MATLAB_class"] == b"double"
        stored = store["result"][...].T
    assert np.array_equal(stored["real"] + 1j * stored["imag"] if dtype is complex else stored, a)


@pytest.mark.mpi
@pytest.mark.petsc
@pytest.mark.parametrize(("n", "kind"), [(0, None), (7, None), (7, "dense")])
def test_petsc_loads_the_file(tmp_path, monkeypatch, n, kind):
    from petsc4py import PETSc

    if PETSc.IntType != np.int32:
        pytest.skip("the file is for builds with 32-bit indices")
    if kind == "dense":
        monkeypatch.setattr(result_formats, "PETSC_SPARSE_LIMIT", n * n - 1)
    a, path = sample((n, n)).astype(PETSc.ScalarType), shared_directory(tmp_path) / "result.petsc"
    write(a, path, "petsc")
    viewer = PETSc.Viewer().createBinary(str(path), "r", comm=PETSc.COMM_SELF)
    loaded = PETSc.Mat().create(PETSc.COMM_SELF)
    if kind:
        loaded.setType(kind)
    loaded.load(viewer)
    assert loaded.getSize() == (n, n)
    assert [[loaded.getValue(i, j) for j in range(n)] for i in range(n)] == a.tolist()
    loaded.destroy()
    viewer.destroy()


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["ufs:12:30 ψ", "x" * 250], ids=["colons", "long"])
def test_paths_that_trouble_mpi_libraries_are_written(tmp_path, name):
    directory = shared_directory(tmp_path) / name
    directory.mkdir(exist_ok=True)
    write(sample((4, 4)), directory / "result.npy", "npy")
    assert np.array_equal(np.load(directory / "result.npy"), sample((4, 4)))
    assert [path.name for path in directory.iterdir()] == ["result.npy"]


@pytest.mark.mpi
@pytest.mark.parametrize("room", [0, 10], ids=["refused", "cut short"])
def test_a_write_that_fails_on_one_rank_fails_on_all(tmp_path, room):
    path, last, far = shared_directory(tmp_path) / "part", WORLD.size - 1, 1 << 26
    path.touch()
    with (
        file_size_limit(far + room if WORLD.rank == last else None),
        pytest.raises(InputError, match=f"cannot write .*part from rank {last}"),
        SharedFile(WORLD, path, path) as file,
    ):
        file.write(far, bytes(100))


@pytest.mark.mpi
def test_a_file_that_one_rank_cannot_see_fails_on_all(tmp_path):
    path, last = tmp_path / "part", WORLD.size - 1
    if WORLD.rank != last:
        path.touch()
    with (
        pytest.raises(InputError, match=f"rank {last}.*all nodes share"),
        SharedFile(WORLD, path, path) as file,
    ):
        file.write(0, b"data")


def test_offsets_beyond_four_gibibytes_are_reached(tmp_path):
    path = tmp_path / "sparse"
    path.touch()
    with SharedFile(MPI.COMM_SELF, path, path) as file:
        file.write(2**32 + 5, b"far")
    with path.open("rb") as back:
        back.seek(2**32 + 4)
        assert back.read() == b"\0far"
    path.unlink()


def test_a_result_larger_than_the_disk_is_refused_before_it_is_written(tmp_path):
    n = int((shutil.disk_usage(tmp_path).total / 8) ** 0.5) + 1
    path = tmp_path / "result.npy"
    with pytest.raises(InputError, match=r"result\.npy needs .*B, but its disk has"):
        start_file(path, "npy", (n, n), False, path)
