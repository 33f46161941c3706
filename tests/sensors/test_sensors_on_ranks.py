"""Sensors with PETSc's matrices and with a DistMatrix, against one process and dense formulas."""

import numpy as np
import pytest
from mpi4py import MPI

import psimpi
from bench.sensors import noisy
from models import sensor_models as models
from models.sparse_models import vector_error
from petsc_models import mat_of, shell_of, vec_of
from psimpi.problems import from_sensors

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error")]

SIDE, TIMES, SENSORS = 9, [0.01, 0.02, 0.04], [3, 11, 25, 30, 44, 52, 67, 71]


def problem(kind):
    (a, mass, x, y), rng = models.plate(kind, SIDE), np.random.default_rng(0)
    forward = models.propagators(a, mass, TIMES, "source")[:, SENSORS]
    readings, sigma = noisy(forward @ models.truth("bumps", x, y, rng), rng)
    return a, mass, forward, readings, sigma, models.matern(np.column_stack([x, y]), 0.2)


def assert_alike(fit, value, std):
    assert max(vector_error(fit.value, value), vector_error(fit.std, std)) < 1e-6


@pytest.mark.petsc
def test_a_mass_matrix_a_start_and_a_prior_as_mats():
    a, mass, forward, readings, sigma, covariance = problem("P1 elements")
    u0 = np.linspace(0, 1, SIDE**2)
    start = models.propagators(a, mass, TIMES, "state")[:, SENSORS] @ u0
    with (
        mat_of(a) as mat,
        mat_of(mass) as weights,
        mat_of(covariance) as prior,
        vec_of(u0) as vec,
        psimpi.Operator(mat, weights) as op,
    ):
        fit = from_sensors(op, SENSORS, TIMES, start + readings, sigma=sigma, u0=vec, prior=prior)
    assert_alike(fit, *models.posterior(forward, readings, sigma, covariance))
    assert fit.report.ranks == MPI.COMM_WORLD.size


@pytest.mark.petsc
@pytest.mark.slow_except("white-convection")
@pytest.mark.parametrize("kind", ["convection", "heat"])
@pytest.mark.parametrize("prior", ["smooth", "white"])
def test_the_chosen_priors_and_bounds_are_as_on_one_process(prior, kind):
    a, _, _, readings, sigma, _ = problem(kind)
    options = {"prior": prior, "bounds": (0, None), "sigma": sigma}
    alone = from_sensors(a, SENSORS, TIMES, readings, **options)
    with mat_of(a) if kind == "convection" else shell_of(a) as mat:
        assert_alike(from_sensors(mat, SENSORS, TIMES, readings, **options), alone.value, alone.std)


def test_a_distmatrix_with_the_smooth_prior():
    a, _, _, readings, *_ = problem("heat")
    alone = from_sensors(a, SENSORS, TIMES, readings)
    with psimpi.Grid() as grid:
        fit = from_sensors(
            psimpi.DistMatrix.from_numpy(a.toarray(), grid), SENSORS, TIMES, readings
        )
    assert_alike(fit, alone.value, alone.std)


def test_one_rank_with_a_bad_sigma_stops_all():
    sigma = -1 if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 else 1
    with psimpi.Grid() as grid, pytest.raises(psimpi.InputError, match="sigma holds -1"):
        from_sensors(psimpi.DistMatrix.from_numpy(-np.eye(4), grid), [0], [1], [[1]], sigma=sigma)
