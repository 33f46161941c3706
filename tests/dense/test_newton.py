import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from psimpi import DistMatrix
from psimpi.dense.failures import NotConvergedError
from psimpi.dense.newton import invert, newton_schulz
from psimpi.dense.newton_rules import MixedPrecision, VariableOrder, second_order
from psimpi.distributed.grid import own_grid

STEP_RULES = [second_order, VariableOrder(1e-15), MixedPrecision(1e-15)]


def matrix(a):
    return DistMatrix.from_numpy(a, own_grid())


def test_the_residual_is_squared_by_each_step():
    found = newton_schulz(matrix([[0.5]]), matrix([[1.0]]))
    assert found.residuals[:5] == (2**-1, 2**-2, 2**-4, 2**-8, 2**-16)
    assert found.value.local[0, 0] == 2


@pytest.mark.parametrize("steps", STEP_RULES)
def test_an_exact_start_ends_at_once(steps):
    assert newton_schulz(matrix(4 * np.eye(3)), matrix(np.eye(3) / 4), steps).updates == (0,)


@pytest.mark.parametrize("steps", STEP_RULES)
def test_a_poor_start_gives_way_to_the_adjoint(steps):
    found = invert(matrix(scipy.linalg.hilbert(7)), matrix(5 * np.eye(7)), steps)
    assert_allclose(found.value.local, scipy.linalg.invhilbert(7), 1e-7)


def test_noise_far_above_the_papers_threshold_still_ends():
    found = invert(matrix(1e-20 * scipy.linalg.hilbert(5)), matrix(1e20 * np.eye(5)))
    assert found.updates[-1] > 0.1
    assert_allclose(found.value.local, 1e20 * scipy.linalg.invhilbert(5), 1e-10)


@pytest.mark.parametrize("steps", STEP_RULES)
def test_a_small_update_is_not_taken_for_convergence(steps):
    found = invert(matrix(np.diag([1, 1e-12])), matrix(np.diag([1, 1e-12])), steps)
    assert_allclose(found.value.local, np.diag([1, 1e12]), 1e-14)


@pytest.mark.parametrize("steps", STEP_RULES)
@pytest.mark.parametrize("a", [[[1, 0], [0, 0]], [[0, 0], [0, 0]], [[1, np.nan], [0, 1]]])
def test_a_matrix_without_an_inverse_ends_in_an_error(a, steps):
    with pytest.raises(NotConvergedError):
        invert(matrix(a), matrix(np.eye(2)), steps)
