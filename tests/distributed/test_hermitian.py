"""Hermitian sums, products and inverses from the lower triangle, and the one-pass kernels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from layouts import grids, integers, whole
from psimpi import DistMatrix
from psimpi.backends import kernels, passes
from psimpi.distributed import hermitian, summa, triangles
from psimpi.errors import SingularError


@pytest.fixture
def _narrow(monkeypatch):
    monkeypatch.setattr(summa, "_TOO_SMALL_TO_PLAN", -1)
    monkeypatch.setattr(triangles, "_STAIR_WIDTH", 2)
    monkeypatch.setattr(triangles, "_STRIP_ROWS", 5)
    monkeypatch.setattr(hermitian, "_SWEEP_WIDTH", 7)


@pytest.mark.mpi
@pytest.mark.usefixtures("_narrow")
@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize(("n", "block"), [(1, 4), (9, 1), (23, 3), (30, 8), (12, 100)])
def test_each_operation_equals_numpys(n, block, kind):
    g = integers(n, n, kind)
    h = g @ g.conj().T + 50 * np.eye(n)
    for grid in grids():
        G, H = (DistMatrix.from_numpy(x, grid, block) for x in (g, h))
        gaps = np.abs(g - g.conj().T)
        assert_allclose(hermitian.skew_part(G), [gaps.sum(axis=1), gaps.max(axis=1)], rtol=1e-14)
        for bounds, error in ((None, 0), ((2.0**13, 2.0**13), 1e-6)):
            found = whole(hermitian.add_product(hermitian.lower_sum([(2, H)], 3), H, H, bounds))
            exact = h @ h + 2 * h + 3 * np.eye(n)
            assert np.abs(found - exact).max() <= error * np.abs(exact).max()
        inverse = whole(hermitian.invert_negative(DistMatrix.from_numpy(np.tril(h), grid, block)))
        assert np.abs(inverse @ h + np.eye(n)).max() < 1e-12


@pytest.mark.mpi
def test_an_indefinite_matrix_is_refused_on_every_rank():
    for grid in grids():
        with pytest.raises(SingularError):
            hermitian.invert_negative(DistMatrix.from_numpy([[1, 2], [2, 1]], grid, 1))


@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize("kind", [float, complex])
def test_the_passes_equal_numpys(monkeypatch, kind, is_compiled):
    if not is_compiled:
        monkeypatch.setattr(kernels, "library", lambda: None)
    x, y = (integers(70, 75, kind, seed) for seed in (0, 1))
    for axis in (0, 1):
        assert_allclose(passes.abs_sums(x, axis), np.abs(x).sum(axis=axis), rtol=1e-14)
    assert_array_equal(passes.times_vectors(x, y[:2].T), x @ y[:2].T)
    out, lower = x.copy(), x.copy()
    passes.combine(out, [(3, out), (-0.5, y)])
    passes.combine(lower, [(3, lower), (-0.5, y)], np.arange(1, 71))
    assert_array_equal(out, 3 * x - y / 2)
    assert_array_equal(np.tril(lower), np.tril(out))
    x[5, 40] = np.nan
    assert np.flatnonzero(np.isnan(passes.abs_sums(x, 1))).tolist() == [5]
