"""The weights that make A self-adjoint are found on any ranks, and give the same answer."""

from contextlib import ExitStack

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import psimpi
from models.problem_models import filtered_by_modes, finite_volumes, ghost_point_rod, with_noise
from petsc_models import mat_of, shell_of
from psimpi import problems

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error")]

T, NOISE = 0.02, 1e-3
FORMS = ["DistMatrix", *(pytest.param(x, marks=pytest.mark.petsc) for x in ("Mat", "shell"))]


def plane_and_disc(m):
    """Two components, numbered at random so that every rank has scraps of both."""
    line, widths, _ = finite_volumes(np.linspace(0, 1, m + 1) ** 1.5)
    plane = sparse.kron(line, np.diag(widths)) + sparse.kron(np.diag(widths), line)
    disc, areas, _ = finite_volumes(np.linspace(0, 1, 21), 2)
    order = np.random.default_rng(0).permutation(m * m + 20)
    stiffness = sparse.csr_array(sparse.block_diag([plane, disc]))[order][:, order]
    return stiffness, np.append(np.kron(widths, widths), areas)[order]


def solve(form, a, data):
    with ExitStack() as stack:
        if form == "DistMatrix":
            given = psimpi.DistMatrix.from_numpy(a, block=16)
        else:
            given = stack.enter_context((mat_of if form == "Mat" else shell_of)(a))
        return problems.initial_state(given, data, T, noise=NOISE, report=True)


@pytest.mark.parametrize("m", [6, 18])
@pytest.mark.parametrize("form", FORMS)
def test_the_answer_is_made_of_the_slow_modes(form, m):
    stiffness, weights = plane_and_disc(m)
    a = sparse.csr_array(sparse.diags_array(1 / weights) @ stiffness)
    data = with_noise(np.full(len(weights), 20.0), NOISE, 0)
    found, report = solve(form, a, data)
    pencil = stiffness, sparse.diags_array(weights)
    expected = filtered_by_modes(*pencil, lambda z: np.exp(T * z), data, report.regularization)
    assert np.linalg.norm(found - expected) < 2e-3 * np.linalg.norm(expected)
    assert np.abs(found - 20).max() < 0.5
    assert report.route != "LSQR"


@pytest.mark.petsc
@pytest.mark.parametrize("route", ["Chebyshev", "shift and invert", "LSQR"])
def test_each_route_gives_the_answer_of_one_process(route, steer):
    steer(first=[route])
    stiffness, weights = plane_and_disc(18)
    a = sparse.csr_array(sparse.diags_array(1 / weights) @ stiffness)
    data = with_noise(np.full(len(weights), 20.0), NOISE, 0)
    serial = problems.initial_state(a, data, T, noise=NOISE)
    assert np.abs(solve("Mat", a, data)[0] - serial).max() < 1e-5


@pytest.mark.petsc
@pytest.mark.parametrize("speed", [0, 20])
def test_the_ranks_choose_the_inner_product_as_one_process_does(speed):
    n = 320
    drift = sparse.diags_array(np.r_[0, np.full(n - 2, speed * n / 2), 0])
    a = ghost_point_rod(n) - drift @ (sparse.eye_array(n, k=1) - sparse.eye_array(n, k=-1))
    start = np.exp(-((np.linspace(0, 1, n) - 0.3) ** 2) / 0.01)
    data = with_noise(psimpi.phi_multiply(a, start, 0, t=T), NOISE, 0)
    data = MPI.COMM_WORLD.bcast(data)
    found, report = solve("Mat", a, data)
    serial, alone = problems.initial_state(a, data, T, noise=NOISE, report=True)
    assert report.route == alone.route
    assert (report.route == "LSQR") == bool(speed)
    assert np.abs(found - serial).max() < 1e-6


@pytest.mark.parametrize("form", FORMS)
def test_a_rank_may_have_no_rows(form):
    # The modes (1, 1) and (3, −1) have the rates 0 and −4000, so only the first is left.
    found, _ = solve(form, sparse.csr_array([[-3e3, 3e3], [1e3, -1e3]]), np.array([20.0, 20.0]))
    assert np.allclose(found, 20, rtol=0.01)
