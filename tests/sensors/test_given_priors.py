"""With a covariance as the prior, the answer is that of the dense posterior formulas."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm, solve_triangular
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import psimpi
from models import sensor_models as models
from models.problem_models import Waveform, dense_generator, response_matrix
from models.sparse_models import second_difference, vector_error
from psimpi.problems import from_sensors

pytestmark = pytest.mark.filterwarnings("error")

SIDE, TIMES = 11, np.array([0, 0.004, 0.01, 0.01, 0.03])
N = SIDE**2
HEAT = models.plate("heat", SIDE)
COVARIANCE = models.matern(np.column_stack([HEAT.x, HEAT.y]), 0.15)
TRUTH = models.truth("bumps", HEAT.x, HEAT.y, np.random.default_rng(0))
SENSORS = np.random.default_rng(1).choice(N, 9, replace=False)


def measured(forward, truth=TRUTH, level=0.01):
    exact = forward @ truth
    sigma = level * np.abs(exact).mean()
    return exact + sigma * np.random.default_rng(2).standard_normal(exact.shape), sigma


def assert_is_posterior(fit, forward, readings, sigma, covariance=COVARIANCE, start=0):
    mean, std = models.posterior(forward, readings - start, sigma, covariance)
    assert vector_error(fit.value, mean) < 1e-6
    assert np.abs(fit.std / std - 1).max() < 1e-6
    assert vector_error(fit.fitted.ravel(), (start + forward @ mean).ravel()) < 1e-7


@pytest.mark.parametrize("unknown", ["source", "state"])
@pytest.mark.parametrize("kind", models.KINDS)
def test_gaps_and_a_sigma_for_each_sensor(kind, unknown):
    a, mass, *_ = models.plate(kind, SIDE)
    forward = models.propagators(a, mass, TIMES, unknown)[:, SENSORS]
    readings, sigma = measured(forward)
    readings[1, 2] = readings[3] = readings[:, 5] = np.nan
    sigma = sigma * np.linspace(1, 3, len(SENSORS))
    with psimpi.Operator(a, mass) as op:
        fit = from_sensors(
            op, SENSORS, TIMES, readings, unknown=unknown, sigma=sigma, prior=COVARIANCE
        )
    assert_is_posterior(fit, forward, readings, sigma)
    assert (fit.sigma == sigma).all()
    assert isinstance(fit, psimpi.Fit)
    assert fit.report.error_estimate < 1e-8


@pytest.mark.parametrize("form", [np.array, sparse.coo_matrix, aslinearoperator])
def test_every_form_of_the_matrix_the_sensors_and_the_prior(form):
    a, rows = (
        models.plate("convection", SIDE).a.toarray(),
        np.random.default_rng(3).random((4, N)) ** 9,
    )
    forward = rows @ models.propagators(a, None, TIMES, "source")
    readings, sigma = measured(forward)
    sensors = rows if form is aslinearoperator else form(rows)
    fit = from_sensors(form(a), sensors, TIMES, readings, sigma=sigma, prior=form(COVARIANCE))
    assert_is_posterior(fit, forward, readings, sigma)
    assert fit.sigma == sigma


def test_a_prior_whose_matvec_takes_only_vectors():
    scales = np.linspace(1, 2, N)
    forward = models.propagators(HEAT.a, None, TIMES, "state")[:, SENSORS]
    readings, sigma = measured(forward)
    prior = LinearOperator((N, N), lambda x: scales * x, dtype=float)
    fit = from_sensors(HEAT.a, SENSORS, TIMES, readings, unknown="state", sigma=sigma, prior=prior)
    assert_is_posterior(fit, forward, readings, sigma, np.diag(scales))


@pytest.mark.parametrize("is_matrix_complex", [False, True])
def test_complex_readings(is_matrix_complex):
    a = (1 + 0.5j * is_matrix_complex) * models.plate("convection", SIDE).a
    a, turn = a if is_matrix_complex else a.real, np.exp(3j * HEAT.x)
    rows, covariance = np.eye(N)[SENSORS] * turn, turn[:, None] * COVARIANCE * turn.conj()
    forward = rows @ models.propagators(a, None, TIMES, "source")
    readings, sigma = measured(forward, TRUTH * turn)
    fit = from_sensors(a, rows, TIMES, readings, sigma=sigma, prior=covariance)
    assert_is_posterior(fit, forward, readings, sigma, covariance)
    smooth = from_sensors(a, rows, TIMES, readings, sigma=sigma)
    assert np.linalg.norm(smooth.value - TRUTH * turn) < 0.6 * np.linalg.norm(TRUTH)


def test_a_start_and_a_profile():
    a, mass, *_ = models.plate("P1 elements", SIDE)
    generator, g = dense_generator(a, mass), Waveform.of(2, 1, 200)
    forward = np.array([response_matrix(generator, g, t)[SENSORS] for t in TIMES])
    start = np.array([expm(t * generator)[SENSORS] @ HEAT.x for t in TIMES])
    readings, sigma = measured(forward)
    options = {"sigma": sigma, "prior": COVARIANCE, "u0": HEAT.x, "profile": g}
    fit = from_sensors(psimpi.Operator(a, mass), SENSORS, TIMES, start + readings, **options)
    assert_is_posterior(fit, forward, start + readings, sigma, start=start)


def test_a_heater_that_is_switched_on_late_and_off_again():
    on, off = 0.005, 0.01

    def since(time):
        return models.propagators(HEAT.a, None, np.maximum(TIMES - time, 0), "source")[:, SENSORS]

    readings, sigma = measured(forward := since(on) - since(off))
    options = {"profile": lambda t: on <= t < off, "breaks": [on, off, 7.0]}
    fit = from_sensors(HEAT.a, SENSORS, TIMES, readings, sigma=sigma, prior=COVARIANCE, **options)
    assert_is_posterior(fit, forward, readings, sigma)


@pytest.mark.parametrize(("unknown", "n"), [("source", 50), ("state", 400)])
def test_a_logger_with_many_times(unknown, n):
    a, times, x = n**2 * second_difference(n), np.linspace(1e-3, 0.3, 400), np.linspace(0, 1, n)
    rates, modes = np.linalg.eigh(a.toarray())
    z, sensors = np.outer(times, rates), [n // 9, n // 3, n // 2, n - 4]
    courses = np.exp(z) if unknown == "state" else np.expm1(z) / rates
    forward, covariance = (
        courses[:, None] * modes[sensors] @ modes.T,
        models.matern(x[:, None], 0.1),
    )
    readings, sigma = measured(forward, np.sin(3 * x) ** 2)
    readings[np.random.default_rng(4).random(readings.shape) < 0.2] = np.nan
    fit = from_sensors(a, sensors, times, readings, unknown=unknown, sigma=sigma, prior=covariance)
    assert_is_posterior(fit, forward, readings, sigma, covariance)
    estimated = from_sensors(a, sensors, times, readings, unknown=unknown, prior=covariance).sigma
    assert estimated == pytest.approx(sigma, rel=0.06)


def test_more_readings_than_the_first_room_holds():
    times = np.linspace(0.002, 0.03, 10)
    forward = models.propagators(HEAT.a, None, times, "source")
    readings, sigma = measured(forward)
    fit = from_sensors(HEAT.a, range(N), times, readings, sigma=sigma, prior=COVARIANCE)
    assert_is_posterior(fit, forward, readings, sigma)


@pytest.mark.parametrize("bounds", [(0, None), (None, 0.5), (0.1 * HEAT.x, 0.6)])
@pytest.mark.parametrize(
    "covariance", [COVARIANCE, np.diag(1 + HEAT.y)], ids=["smooth", "diagonal"]
)
def test_bounds_give_the_likeliest_answer_within_them(covariance, bounds):
    forward = models.propagators(HEAT.a, None, TIMES, "source")[:, SENSORS]
    low, high = (far if x is None else x for x, far in zip(bounds, (-np.inf, np.inf), strict=True))
    readings, sigma = measured(forward, np.clip(TRUTH - 0.2, low, high))
    fit = from_sensors(
        HEAT.a, SENSORS, TIMES, readings, sigma=sigma, prior=covariance, bounds=bounds
    )
    whitening = solve_triangular(np.linalg.cholesky(covariance), np.eye(N), lower=True)
    system = np.vstack([forward.reshape(-1, N) / sigma, whitening])
    right = np.append(readings / sigma, np.zeros(N))
    expected = lsq_linear(system, right, (low, high), method="bvls", tol=1e-14, max_iter=2000).x
    mean, std = models.posterior(forward, readings, sigma, covariance)
    assert vector_error(fit.value, expected) < 1e-6 < 1e-3 < vector_error(mean, expected)
    assert ((low <= fit.value) & (fit.value <= high)).all()
    assert np.allclose(fit.std, std, rtol=1e-6)
    assert np.allclose(fit.fitted, forward @ fit.value, atol=1e-9)
