import numpy as np
import pytest

from models.references import a1_dense, a2_dense
from psimpi.backends.petsc import destroying
from psimpi.errors import InputError
from psimpi.operators.assembly import operator_mat, operator_matrix

pytestmark = pytest.mark.mpi

SIZES = [("A1", 1), ("A1", 2), ("A1", 5), ("A1", 101), ("A2", 1), ("A2", 4), ("A2", 256)]


@pytest.mark.parametrize(("name", "n"), SIZES)
def test_the_operator_equals_its_formula(name, n, grid, backend):
    matrix, assembler = operator_matrix(name, n, grid, 3)
    assert (assembler, matrix.block, matrix.dtype) == (backend, 3, np.float64)
    if name == "A1":
        np.testing.assert_array_max_ulp(matrix.to_numpy(None), a1_dense(n), maxulp=1)
    else:
        np.testing.assert_array_equal(matrix.to_numpy(None), a2_dense(n))


@pytest.mark.petsc
@pytest.mark.parametrize(("name", "n"), SIZES)
def test_petsc_and_scipy_assemble_the_same_bits(name, n, grid, monkeypatch):
    by_petsc, first = operator_matrix(name, n, grid)
    monkeypatch.setenv("PSIMPI_PETSC", "off")
    by_scipy, second = operator_matrix(name, n, grid)
    assert (first, second) == ("petsc", "scipy")
    np.testing.assert_array_equal(by_petsc.local, by_scipy.local)


@pytest.mark.petsc
def test_petsc_holds_a_distributed_aij_matrix(petsc, grid):
    with destroying(operator_mat(petsc, "A2", 100, grid)) as mat:
        assert mat.getType() == ("mpiaij" if grid.size > 1 else "seqaij")
        assert abs(mat.getLocalSize()[0] - 100 / grid.size) < 1
        assert mat.norm(petsc.NormType.INFINITY) == np.linalg.norm(a2_dense(100), np.inf)


@pytest.mark.parametrize(
    ("name", "n", "message"),
    [("A2", 1000, "perfect square; try 961 or 1024"), ("A3", 4, "A1 or A2"), ("A1", 0, "least 1")],
)
def test_a_bad_operator_is_refused_on_every_rank(name, n, message, grid, backend):
    with pytest.raises(InputError, match=message):
        operator_matrix(name, n, grid)
