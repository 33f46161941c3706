"""The distributed LU factors, on every grid and with panels that cross tiles."""

import numpy as np
import pytest

from layouts import grids, whole
from psimpi import DistMatrix
from psimpi.distributed import lu
from psimpi.errors import SingularError

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize(("n", "block", "width"), [(1, 4, 3), (23, 3, 5), (40, 16, 8), (9, 1, 64)])
def test_a_solve_has_a_small_residual_however_ill_conditioned(monkeypatch, n, block, width, unit):
    monkeypatch.setattr(lu, "_PANEL_WIDTH", width)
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
