"""The same answer on every grid."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import psimpi
from layouts import grids, whole
from models.references import a1_dense, a1_psi2, a2_dense, long_psi, relative_error
from psimpi.operators.assembly import operator_matrix

pytestmark = pytest.mark.mpi


def squarest():
    return grids()[(len(grids()) - 1) // 2]


@pytest.mark.slow
def test_psi_2_of_a2():
    grid = squarest()
    value, report = psimpi.psi(operator_matrix("A2", 144, grid, None)[0], 2, report=True)
    value = value.to_numpy()
    assert grid.decide(lambda: relative_error(value, long_psi(a2_dense(144), 2))) <= 1e-13
    assert report.error_estimate < 1e-10


def test_low_rank_levels_repeat_bit_for_bit():
    A = psimpi.DistMatrix.from_numpy(a1_dense(200), squarest(), 24)
    value, report = psimpi.psi(A, 2, report=True)
    assert "low rank" in {level.kind for level in report.levels}
    assert relative_error(whole(value), a1_psi2(200)) <= 1e-14
    assert_array_equal(psimpi.psi(A, 2).local, value.local)


@pytest.mark.parametrize(("n", "block"), [(1, 4), (3, 1), (5, 3), (4, 100)])
@pytest.mark.parametrize("options", [{}, {"precision": "extended"}, {"method": "paper"}])
def test_ranks_may_own_little_or_nothing(n, block, options):
    a = np.random.default_rng(n).standard_normal((n, n)) * (1 + 1j) - 5 * np.eye(n)
    A = psimpi.DistMatrix.from_numpy(a, squarest(), block)
    value = psimpi.psi(A, 2, degree=12, **options)
    assert relative_error(whole(value), long_psi(a, 2)) <= 1e-14
    assert_array_equal(whole(A), a)


def test_balancing_and_the_factored_start():
    d = np.array([1e-8, 1, 1e9])
    a = np.array([[-0.05, 4, 1], [-4, -0.05, 1], [0.5, 0, 1]]) * d[:, None] / d
    A = psimpi.DistMatrix.from_numpy(a, squarest(), 1)
    value, report = psimpi.psi(A, 1, report=True)
    assert report.levels[-1].kind == "factored start"
    assert relative_error(whole(value), long_psi(a, 1)) <= 1e-14


def test_failures_reach_every_rank():
    a = -np.eye(4)
    a[3, 2] = np.nan
    with pytest.raises(ValueError, match="NaN at row 4, column 3"):
        psimpi.psi(psimpi.DistMatrix.from_numpy(a, block=1), 1)
    with pytest.raises(ArithmeticError, match="overflows"):
        psimpi.phi(psimpi.DistMatrix.from_numpy(np.diag([0, 0, 9000]), block=1), 1)


def test_an_array_is_computed_by_its_caller_alone():
    z = -1.0 - squarest().rank
    for _ in range(squarest().rank + 1):
        assert psimpi.psi([[z]], 1)[0, 0] == pytest.approx(z / np.expm1(z), rel=1e-15)
