import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import launching
from psimpi import Operator
from psimpi.backends.petsc import destroying, is_mat, mat_of_rows
from psimpi.errors import InputError

ASSEMBLE = """
from psimpi.distributed.grid import Grid
from psimpi.errors import InputError
from psimpi.operators.assembly import operator_matrix
grid = Grid()
try:
    outcome = operator_matrix("A1", 4, grid)[1]
except InputError as error:
    outcome = str(error)
outcomes = set(grid.comm.allgather(outcome))
if grid.rank == 0:
    print(*outcomes, sep="\\n")
"""

START = """
import os, signal, sys
from mpi4py import MPI
from psimpi.backends.petsc import is_mat, start_slepc
assert not is_mat(object()) and "petsc4py" not in sys.modules
signal.signal(signal.SIGTERM, lambda *_: print("ours"))
petsc, slepc = start_slepc(MPI.COMM_WORLD)
assert not petsc.Options().hasName("from_our_argv")
slepc.EPS().create().destroy()
signal.raise_signal(signal.SIGTERM)
"""

ONE_RANK_ALONE = """
from mpi4py import MPI
from psimpi.distributed.grid import Grid
from psimpi.operators.assembly import operator_matrix
if MPI.COMM_WORLD.rank == 1:
    print(operator_matrix("A1", 4, Grid(MPI.COMM_SELF))[1])
from petsc4py import PETSc
assert PETSc.Sys.isInitialized()

from psimpi.backends.petsc import start_slepc
if MPI.COMM_WORLD.rank == 1:
    assert start_slepc(MPI.COMM_SELF) is None
assert start_slepc(MPI.COMM_WORLD)
if MPI.COMM_WORLD.rank == 1:
    assert start_slepc(MPI.COMM_SELF)
"""


def sample(shape):
    values = np.random.default_rng(1).integers(-9, 10, shape).astype(float)
    return values * (np.abs(values) > 4)


def filled(petsc, a, kind, comm=MPI.COMM_WORLD):
    mat = petsc.Mat().create(comm)
    mat.setSizes(a.shape)
    mat.setType(kind)
    mat.setUp()
    mat.setOption(petsc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    first, last = mat.getOwnershipRange()
    for i, j in np.argwhere(np.triu(a) if kind == "sbaij" else a):
        if first <= i < last:
            mat[int(i), int(j)] = a[i, j]
    mat.assemble()
    return destroying(mat)


def from_mat(mat):
    with Operator(mat) as operator:
        return operator.dense()


@pytest.mark.mpi
@pytest.mark.petsc
class TestFromMat:
    @pytest.mark.parametrize("n", [1, 11])
    @pytest.mark.parametrize("kind", ["aij", "baij", "sbaij", "dense"])
    def test_each_storage_arrives_whole(self, petsc, kind, n):
        a = sample((n, n)) + np.eye(n)
        a = a + a.T if kind == "sbaij" else a
        with filled(petsc, a, kind) as mat:
            assert is_mat(mat)
            matrix = from_mat(mat)
            assert mat.getType().endswith(kind)
        np.testing.assert_array_equal(matrix.to_numpy(None), a)

    def test_a_mat_that_stores_no_entries_arrives_too(self, petsc):
        a = sample((9, 9))
        with filled(petsc, a, "aij") as mat, destroying(petsc.Mat().createTranspose(mat)) as view:
            np.testing.assert_array_equal(from_mat(view).to_numpy(None), a.T)

    def test_the_result_lives_on_the_ranks_of_the_mat(self, petsc):
        world = MPI.COMM_WORLD
        half = world.Split(world.rank % 2)
        a = sample((6, 6)) + world.rank % 2
        with filled(petsc, a, "aij", half) as mat:
            matrix = from_mat(mat)
        assert matrix.grid.size == half.size
        np.testing.assert_array_equal(matrix.to_numpy(None), a)
        half.Free()

    def test_an_unassembled_mat_is_refused(self, petsc):
        with filled(petsc, np.eye(8), "aij") as mat:
            if MPI.COMM_WORLD.rank == 0:
                mat[0, 0] = 2.0
            with pytest.raises(InputError, match="not assembled"):
                from_mat(mat)
            mat.assemble()

    def test_factors_are_not_taken_for_entries(self, petsc):
        with (
            filled(petsc, sample((4, 4)) + 40 * np.eye(4), "dense", MPI.COMM_SELF) as mat,
            destroying(petsc.IS().createStride(4, 0, 1, comm=MPI.COMM_SELF)) as order,
        ):
            mat.factorLU(order, order)
            with pytest.raises(InputError, match="not factored"):
                from_mat(mat)

    def test_a_destroyed_mat_is_refused(self, petsc):
        with pytest.raises(InputError, match="destroyed"):
            from_mat(petsc.Mat())


def test_an_array_is_no_mat():
    assert not is_mat(np.eye(2))


@pytest.mark.petsc
def test_starting_leaves_our_signals_and_arguments_alone():
    finished = launching.run_python(None, "-c", START, "-from_our_argv")
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "ours\n", "")


@pytest.mark.petsc
def test_one_rank_alone_starts_nothing_and_the_job_still_ends():
    finished = launching.run_python(2, "-c", ONE_RANK_ALONE, timeout=60)
    assert (finished.returncode, finished.stdout) == (0, "scipy\n"), finished.stderr


@pytest.mark.petsc
def test_options_that_keep_petsc_from_starting_are_bad_input(tmp_path):
    options = {"PETSC_OPTIONS": "-options_file absent"}
    finished = launching.run_program(2, "--check", cwd=tmp_path, env=options, timeout=60)
    assert (finished.returncode, finished.stderr.count("check PETSC_OPTIONS")) == (2, 1)


@pytest.mark.mpi
@pytest.mark.petsc
def test_indices_that_do_not_fit_are_refused(petsc, monkeypatch):
    monkeypatch.setattr(petsc, "IntType", np.int8)
    rows = sparse.csr_array(np.ones((12 if MPI.COMM_WORLD.rank == 0 else 0, 12)))
    with pytest.raises(InputError, match=r"144 .* 127; .*64-bit-indices"):
        mat_of_rows(petsc, rows, MPI.COMM_WORLD)


@pytest.mark.slow_except("broken")
@pytest.mark.parametrize(
    ("loader", "switch", "outcome"),
    [
        ("raise ValueError('numpy.dtype size changed')", None, "does not load (numpy.dtype size"),
        ("from numpy.linalg import _umath_linalg as m; return m", None, "not built on mpi4py's"),
        ("raise ValueError", "off", "scipy"),
    ],
    ids=["broken", "without-our-mpi", "switched-off"],
)
def test_an_unusable_petsc_is_reported_on_every_rank(tmp_path, loader, switch, outcome):
    (tmp_path / "petsc4py").mkdir()
    (tmp_path / "petsc4py" / "__init__.py").touch()
    (tmp_path / "petsc4py" / "lib.py").write_text(f"def ImportPETSc():\n    {loader}\n")
    finished = launching.run_python(2, "-c", ASSEMBLE, cwd=tmp_path, env={"PSIMPI_PETSC": switch})
    [line] = finished.stdout.splitlines()
    assert outcome in line
    assert ("PSIMPI_PETSC=off" in line) == (switch is None)
