import threading
import time

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_array_equal

from layouts import grids, integers, whole
from psimpi import DistMatrix, Grid
from psimpi.backends import progress
from psimpi.distributed import panels, pipeline, summa

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True)
def _panels_on_one_rank_too(monkeypatch):
    monkeypatch.setattr(summa, "_TOO_SMALL_TO_PLAN", -1)


LAYOUTS = [
    *[(n, n, n, 4) for n in (0, 1, 2, 3, 4, 5, 29)],  # below the grid's side, and round the block
    (3, 3, 3, 1),
    (5, 5, 5, 3),
    (5, 5, 5, 100),
    (5, 2, 5, 2),
    (2, 5, 2, 2),
    (3, 0, 4, 2),
    (1, 37, 1, 3),
    (50, 53, 7, 3),  # thin results
    (7, 53, 50, 3),
    (6, 61, 6, 2),
]


@pytest.mark.parametrize(("m", "k", "n", "block"), LAYOUTS)
@pytest.mark.parametrize("kinds", [(float, float), (complex, float), (complex, complex)])
def test_the_product_equals_numpys(m, k, n, block, kinds):
    a, b = integers(m, k, kinds[0]), integers(k, n, kinds[1], seed=1)
    for grid in grids():
        A, B = (DistMatrix.from_numpy(x, grid, block) for x in (a, b))
        assert_array_equal(whole(A @ B), a @ b)
        assert_array_equal(whole(A), a)


def test_five_ranks_of_a_larger_job():
    group = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 5)
    a = integers(23, 23, seed=MPI.COMM_WORLD.rank // 5)
    for shape in ((1, group.size), (group.size, 1)):
        with Grid(group, shape) as grid:
            A = DistMatrix.from_numpy(a, grid, 2)
            assert_array_equal(whole(A @ A), a @ a)
    group.Free()


def test_many_panels_and_sliced_updates(monkeypatch):
    monkeypatch.setattr(panels, "PANEL_WIDTH", 16)
    monkeypatch.setattr(pipeline, "_ROWS_ON_ONE_HOST", 7)
    monkeypatch.setattr(pipeline, "_MESSAGE_BYTES", 5000)
    a, b = integers(150, 301), integers(301, 170)
    for grid in grids():
        A, B = (DistMatrix.from_numpy(x, grid, 8) for x in (a, b))
        assert_array_equal(whole(A @ B), a @ b)


def test_the_rounding_does_not_depend_on_when_messages_arrive(monkeypatch):
    monkeypatch.setattr(pipeline, "_ROWS_ON_ONE_HOST", 128)
    A = DistMatrix.from_numpy(np.random.default_rng(0).random((600, 600)), grids()[0], 32)
    prompt = whole(A.times(A, rough=True))
    prepare = summa._prepare

    def late(*arguments):
        time.sleep(0.02 * (A.grid.rank == 0))
        return prepare(*arguments)

    monkeypatch.setattr(summa, "_prepare", late)
    assert_array_equal(whole(A.times(A, rough=True)), prompt)


@pytest.mark.parametrize(("ranks_a_host", "has_thread"), [(1, True), (2, True), (1, False)])
def test_the_schedule_for_several_hosts_gives_the_product(monkeypatch, ranks_a_host, has_thread):
    """Each rank then has its own order of panels, and polls in a thread or between slices."""
    if not has_thread:
        monkeypatch.setattr(progress, "can_poll", lambda: False)
    monkeypatch.setattr(pipeline, "_FLOPS_A_PAUSE", 0)
    monkeypatch.setattr(pipeline, "_FEWEST_ROWS", 7)
    monkeypatch.setattr(panels, "PANEL_WIDTH", 16)
    monkeypatch.setattr(pipeline, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(progress, "_PAUSE", 1e-5)
    a, b = integers(150, 301) * patterns(301)["scattered"][:150], integers(301, 170)
    for grid in grids():
        monkeypatch.setattr(grid, "hosts", [rank // ranks_a_host for rank in range(grid.size)])
        monkeypatch.setattr(grid, "spans_hosts", True)
        A, B = (DistMatrix.from_numpy(x, grid, 4) for x in (a, b))
        assert_array_equal(whole(A @ B), a @ b)
    assert threading.active_count() <= 2  # with pytest-timeout's


def patterns(n):
    i, j = np.indices((n, n))
    scattered = np.kron(np.random.default_rng(1).random((n, n)) < 0.2, np.ones((4, 4)))[:n, :n]
    return {
        "band": abs(i - j) <= 3,
        "periodic": (i - j + 1) % n <= 2,
        "triangle": i < j,
        "scattered": scattered,
        "last entry": (i == n - 1) & (j == n - 1),
        "all but the corners of tiles": (i % 4 > 0) | (j % 4 > 0),
    }


@pytest.mark.parametrize("name", patterns(1))
def test_skipping_zero_tiles_changes_nothing(name):
    a, b = integers(61, 61) * patterns(61)[name], integers(61, 61, seed=1) * patterns(61)[name]
    for grid in grids():
        A, B = (DistMatrix.from_numpy(x, grid, 4) for x in (a, b))
        assert_array_equal(whole(A @ B), a @ b)


@pytest.mark.parametrize("name", patterns(1))
def test_a_thin_product_leaves_the_large_factor_in_place(name):
    a, b = integers(240, 240) * patterns(240)[name], integers(240, 3)
    for grid in grids():
        A, B, C = (DistMatrix.from_numpy(x, grid, 4) for x in (a, b, b.T))
        meter = grid.reset_meter()
        assert_array_equal(whole(A.times(B, onto=1 * B)), a @ b + b)
        assert_array_equal(whole(C @ A), b.T @ a)
        assert meter.bytes_received <= 6 * b.nbytes


def test_zero_tiles_cost_neither_flops_nor_traffic():
    grid = grids()[0]
    A = DistMatrix.from_numpy(integers(128, 128) * patterns(128)["band"], grid, 4)

    def cost(skip):
        before = grid.meter.flops, grid.meter.bytes_received
        with grid.skipping_tiles(skip):
            A @ A
        after = grid.meter.flops, grid.meter.bytes_received
        return [grid.total(new - old) for new, old in zip(after, before, strict=True)]

    (flops, traffic), (full_flops, full_traffic) = cost(True), cost(False)
    assert full_flops == 2 * 128**3
    assert flops <= full_flops * (3 / 32) ** 2
    assert traffic <= full_traffic * 3 / 32


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("scale", [1e-60, 1 / 3, 1e60])
def test_a_rough_product_has_single_precision_at_any_scale(kind, scale):
    a, b = scale * integers(20, 20, kind), scale * integers(20, 20, seed=1)
    A, B = (DistMatrix.from_numpy(x, grids()[-1], 3) for x in (a, b))
    error = abs(whole(A.times(B, rough=True)) - a @ b).max() / abs(a @ b).max()
    assert 1e-10 < error < 1e-6
