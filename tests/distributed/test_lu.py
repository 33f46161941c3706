"""The distributed LU factors, on every grid and with panels that cross tiles."""

import numpy as np
import pytest
from scipy.linalg import hadamard

from layouts import grids, whole
from psimpi import DistMatrix
from psimpi.distributed import lu, pipeline
from psimpi.errors import SingularError

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize(("n", "block", "width"), [(1, 4, 3), (23, 3, 5), (40, 16, 8), (9, 1, 64)])
def test_a_solve_has_a_small_residual_however_ill_conditioned(monkeypatch, n, block, width, unit):
    monkeypatch.setattr(lu, "_PANEL_WIDTH", width)
    monkeypatch.setattr(pipeline, "_ROWS_ON_ONE_HOST", 5)
    left, right, x = np.random.default_rng(n).standard_normal((3, n, n))
    a = (left + unit * right) * np.geomspace(1, 1e-12, n) @ right
    a[0, 0] *= n == 1  # elimination without exchanges would stop here
    b = a @ x
    for grid in grids():
        factors = lu.LU(DistMatrix.from_numpy(a, grid, block))
        found = whole(factors.solve(DistMatrix.from_numpy(b, grid, block)))
        assert np.abs(a @ found - b).max() < 1e-14 * n * np.abs(a).max() * np.abs(found).max()


def test_a_zero_pivot_is_raised_on_every_rank():
    for grid in grids():
        with pytest.raises(SingularError):
            lu.LU(DistMatrix.from_numpy(np.diag([1.0, 2, 0, 3, 4]), grid, 2))


def test_ranks_that_round_differently_still_share_one_factorisation(monkeypatch):
    """Every pivot of a Hadamard matrix is a tie, so the last bits decide it."""
    monkeypatch.setattr(lu, "_PANEL_WIDTH", 6)
    random, find = np.random.default_rng(grids()[0].rank), lu.get_lapack_funcs

    def own_rounding(name, arrays):
        return lambda x: find(name, arrays)(x * (1 + 2.0**-52 * random.integers(-1, 2, x.shape)))

    monkeypatch.setattr(lu, "get_lapack_funcs", own_rounding)
    a = hadamard(16, float)
    for grid in grids():
        factors = lu.LU(DistMatrix.from_numpy(a, grid, 2))
        found = whole(factors.solve(DistMatrix.from_numpy(np.eye(16), grid, 2)))
        assert np.abs(found - a.T / 16).max() < 1e-14


@pytest.mark.parametrize("unit", [1, 1j])
def test_the_inverse_norm_of_a_normal_matrix_needs_no_factors_sent(monkeypatch, unit):
    monkeypatch.setattr(lu, "_PANEL_WIDTH", 6)
    q = hadamard(32) / 32**0.5
    a = q * np.r_[1e-3, unit * np.arange(1, 32)] @ q.T
    for grid in grids():
        factors, meter = lu.LU(DistMatrix.from_numpy(a, grid, 3)), grid.reset_meter()
        assert factors.inverse_norm() == pytest.approx(1e3, rel=1e-6)
        assert meter.bytes_received == 0
