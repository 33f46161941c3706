"""The smooth and the white prior, whose size the readings choose; warnings; and bad input."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.fft import irfft, rfft
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import psimpi
from bench.sensors import least_tikhonov_error, noisy
from models import sensor_models as models
from models.problem_models import rod_elements
from models.sparse_models import by_sines, laplacian, laplacian_spectrum, second_difference
from psimpi.problems import from_sensors

pytestmark = pytest.mark.filterwarnings("error")

SIDE, TIMES = 16, np.linspace(0.01, 0.05, 5)


@cache
def problem(kind="heat", unknown="source", shape="bumps"):
    (a, mass, x, y), rng = models.plate(kind, SIDE), np.random.default_rng(5)
    sensors, truth = rng.choice(SIDE**2, 30, replace=False), models.truth(shape, x, y, rng)
    forward = models.propagators(a, mass, TIMES, unknown)[:, sensors]
    return a, mass, sensors, truth, forward, *noisy(forward @ truth, rng)


@pytest.mark.slow_except("heat-source-bumps", "convection-state-slope")
@pytest.mark.parametrize("shape", ["bumps", "slope"])
@pytest.mark.parametrize("unknown", ["source", "state"])
@pytest.mark.parametrize("kind", models.KINDS)
def test_it_beats_tikhonov_and_its_error_bars_hold(kind, unknown, shape):
    a, mass, sensors, truth, forward, readings, sigma = problem(kind, unknown, shape)
    op, best = psimpi.Operator(a, mass), least_tikhonov_error(forward, readings, truth)
    fit = from_sensors(op, sensors, TIMES, readings, unknown=unknown)
    error = fit.value - truth
    assert np.linalg.norm(error) < best
    assert np.mean(np.abs(error) < 2 * fit.std) > 0.9
    assert np.linalg.norm(fit.std) < 5 * np.linalg.norm(error)
    assert fit.sigma == fit.report.sigma == pytest.approx(sigma, rel=0.2)
    bounded = from_sensors(op, sensors, TIMES, readings, unknown=unknown, bounds=(0, None))
    assert bounded.value.min() >= 0
    assert np.linalg.norm(bounded.value - truth) < best


@pytest.mark.slow
@pytest.mark.parametrize("unknown", ["source", "state"])
def test_a_true_bound_leaves_at_most_four_fifths_of_tikhonovs_error_in_the_mean(unknown):
    ratios = []
    for kind in models.KINDS:
        a, mass, sensors, truth, forward, readings, _ = problem(kind, unknown)
        op, best = psimpi.Operator(a, mass), least_tikhonov_error(forward, readings, truth)
        fit = from_sensors(op, sensors, TIMES, readings, unknown=unknown, bounds=(0, None))
        ratios.append(np.linalg.norm(fit.value - truth) / best)
    assert np.mean(ratios) < 0.8


def test_the_white_prior_is_tikhonovs_method_at_the_likeliest_parameter():
    a, _, sensors, _, forward, readings, sigma = problem()
    fit, rows = (
        from_sensors(a, sensors, TIMES, readings, sigma=sigma, prior="white"),
        forward.reshape(-1, SIDE**2),
    )
    values, vectors = np.linalg.eigh(rows @ rows.T)
    sizes = np.geomspace(1e-3, 10, 20001)
    variances = np.outer(sizes, values) + sigma**2
    size = sizes[
        (np.log(variances) + (readings.ravel() @ vectors) ** 2 / variances).sum(axis=1).argmin()
    ]
    mean, std = models.posterior(forward, readings, sigma, size * np.eye(SIDE**2))
    assert np.allclose(fit.value, mean, atol=1e-4)
    assert np.allclose(fit.std, std, rtol=1e-3)


@pytest.mark.parametrize("form", [sparse.csr_array.toarray, aslinearoperator])
def test_the_form_of_the_matrix_and_the_units_do_not_matter(form):
    a, _, sensors, _, _, readings, _ = problem("convection")
    fit = from_sensors(a, sensors, TIMES, readings)
    other = from_sensors(form(a / 3600), sensors, 3600 * TIMES, 1e-30 * readings)
    for name in ("value", "std"):
        assert np.allclose(3600e30 * getattr(other, name), getattr(fit, name), rtol=0, atol=1e-5)


def test_refining_a_graded_mesh_changes_little():
    times, fits = np.linspace(0.002, 0.02, 5), []
    places, rng = np.arange(4, 64, 8), np.random.default_rng(6)
    for cells in (128, 64, 512):
        nodes = np.expm1(np.linspace(0, 2, cells + 1)) / np.expm1(2)
        a, mass, step = *rod_elements(nodes), cells // 64
        if not fits:
            exact = models.propagators(a, mass, times, "source")[:, step * places] @ np.sin(
                5 * nodes
            )
            readings = noisy(exact, rng)[0]
        fit = from_sensors(psimpi.Operator(a, mass), step * places, times, readings)
        fits.append((fit.value[::step], fit.std[::step]))
    for value, std in fits[1:]:
        assert (np.abs(value - fits[0][0]) < 0.15 * fits[0][1]).all()
        assert np.allclose(std, fits[0][1], rtol=0.1)


@pytest.mark.slow
def test_sampled_error_bars_on_a_fine_grid_agree_with_exact_ones_on_a_coarse_grid():
    fits, rng = [], np.random.default_rng(7)
    i, j = rng.integers(1, 32, (2, 25))
    for cells in (96, 32):
        m, step = cells - 1, cells // 32
        a, _, x, y = models.plate("heat", m)
        sensors, z = (step * i - 1) * m + step * j - 1, 100 * laplacian_spectrum(m)
        if not fits:
            truth = models.truth("wave", x, y, rng)
            readings = noisy(
                np.array([by_sines(np.exp(t * z), truth)[sensors] for t in TIMES]), rng
            )[0]
        fit = from_sensors(a, sensors, TIMES, readings, unknown="state")
        fits.append(
            [v.reshape(m, m)[step - 1 :: step, step - 1 :: step] for v in (fit.value, fit.std)]
        )
    for fine, coarse in zip(*fits, strict=True):
        assert np.linalg.norm(fine - coarse) < 0.1 * np.linalg.norm(fine)


@pytest.mark.slow
def test_an_operator_whose_entries_cannot_be_found():
    n, rng = 5120, np.random.default_rng(8)
    rates, x = -np.minimum(np.arange(n // 2 + 1) ** 2, 100.0), np.arange(n) / n
    a = LinearOperator((n, n), lambda u: irfft(rates * rfft(u.ravel())), dtype=float)
    sensors, truth = np.arange(0, n, n // 10), np.exp(np.sin(2 * np.pi * x))
    exact = np.array([irfft(np.exp(t * rates) * rfft(truth))[sensors] for t in TIMES])
    fit = from_sensors(a, sensors, TIMES, noisy(exact, rng)[0], unknown="state")
    assert np.abs(fit.value - truth).max() < 0.1


def test_readings_without_noise():
    a, _, sensors, truth, forward, *_ = problem()
    fit = from_sensors(a, sensors, TIMES, forward @ truth)
    assert np.mean(np.abs(fit.value - truth) < 2 * fit.std) > 0.9
    assert fit.sigma < 1e-5 * np.abs(fit.fitted).max()


@pytest.mark.parametrize("prior", ["smooth", "white"])
@pytest.mark.parametrize("sigma", [None, 1e-3])
def test_a_source_downstream_of_all_sensors_gets_wide_error_bars(prior, sigma):
    n = 80
    a = n * sparse.diags_array([1.0, -1.0], offsets=[-1, 0], shape=(n, n))
    readings = 1e-3 * np.random.default_rng(9).standard_normal((5, 6))
    with pytest.warns(psimpi.AccuracyWarning, match="nothing above their noise"):
        fit = from_sensors(a, range(5, 35, 5), 4 * TIMES, readings, prior=prior, sigma=sigma)
    assert fit.std[50:].min() > 1 > 10 * np.abs(fit.value).max()


@pytest.mark.parametrize(("prior", "std"), [("smooth", np.inf), (4 * np.eye(3), 2)])
def test_a_source_cannot_be_seen_at_the_time_zero(prior, std):
    with pytest.warns(psimpi.AccuracyWarning, match="see nothing"):
        fit = from_sensors(
            second_difference(3), [0, 1], [0], [[0.1, -0.1]], prior=prior, bounds=(1, 2)
        )
    assert (fit.value == 1).all()
    assert (fit.std == std).all()
    assert fit.sigma == pytest.approx(0.1)


def test_a_part_that_no_sensor_reaches_keeps_a_wide_std():
    a, _, sensors, truth, _, readings, _ = problem()
    fit = from_sensors(sparse.block_diag([a, a]), sensors, TIMES, readings)
    seen, unseen = np.split(fit.std, 2)
    assert np.mean(truth < 2 * unseen) > 0.8
    assert unseen.mean() > 3 * seen.mean()


@pytest.mark.parametrize("fault", ["sigma", "a broken sensor", "bounds"])
def test_readings_that_cannot_be_fitted_are_warned_of(fault):
    a, _, sensors, _, _, readings, sigma = problem()
    readings, options = readings.copy(), {"sigma": sigma / 3 if fault == "sigma" else sigma}
    readings[::2, 7] += 30 * sigma * (fault == "a broken sensor")
    named = "sensor 8 " if fault == "a broken sensor" else ""
    with pytest.warns(
        psimpi.AccuracyWarning, match=f"cannot fit the readings within sigma.*{named}"
    ):
        from_sensors(
            a,
            sensors,
            TIMES,
            readings,
            bounds=(None, 0.1 if fault == "bounds" else None),
            **options,
        )


def test_too_few_readings_to_tell_sigma():
    with pytest.warns(psimpi.AccuracyWarning) as caught:
        from_sensors(second_difference(9), [2, 6], 1.0, [1.0, 2.0])
    assert any("too few readings" in str(warning.message) for warning in caught)


BAD = [
    ({"sensors": [0, 4]}, "sensors holds 4, which is outside the matrix"),
    ({"sensors": [-1, 2]}, "sensors holds -1"),
    ({"sensors": [0.5, 2]}, "sensors holds 0.5"),
    ({"sensors": [True, False]}, "truth values"),
    ({"sensors": np.ones((4, 2))}, "4×2 matrix"),
    ({"sensors": np.full((2, 4), np.nan)}, "not finite"),
    ({"times": [1, 3, 2]}, "out of order: 2 follows 3"),
    ({"times": [-1, 2, 3]}, "starts at -1"),
    ({"times": [1, 2, np.nan]}, "finite real"),
    ({"readings": np.ones((2, 3))}, r"need \(3, 2\); transpose"),
    ({"readings": np.ones(6)}, r"need \(3, 2\)"),
    ({"readings": np.full((3, 2), np.nan)}, "no readings: all are missing"),
    ({"readings": [], "times": []}, "no readings"),
    ({"readings": np.ones((3, 0)), "sensors": []}, "no readings"),
    ({"readings": [[1, 1], [1, np.inf], [1, 1]]}, "infinite in row 2, column 2"),
    ({"sigma": 0}, "sigma holds 0"),
    ({"sigma": [1, -1]}, "sigma holds -1"),
    ({"sigma": np.nan}, "sigma holds nan"),
    ({"sigma": [1, 1, 1]}, "does not broadcast"),
    ({"bounds": (1, 0)}, "crossed"),
    ({"bounds": ([0, 0, 2, 0], 1)}, "from 2 up to 1"),
    ({"bounds": 0}, "a pair"),
    ({"bounds": (np.nan, 1)}, "a real number"),
    ({"bounds": (0, 1), "readings": 1j * np.ones((3, 2))}, "need a real answer"),
    ({"unknown": "flux"}, "'source' or 'state'"),
    ({"unknown": "state", "u0": np.ones(4)}, "u0 is given"),
    ({"breaks": [1.5]}, "no profile"),
    ({"u0": np.ones(3)}, "u0 has the shape"),
    ({"prior": "smoth"}, "'smooth', 'white' or a covariance"),
    ({"prior": np.eye(3)}, r"needs \(4, 4\)"),
    ({"prior": np.tri(4)}, "conjugate transpose"),
    ({"prior": -np.eye(4)}, "negative entry"),
    ({"prior": 2 - np.eye(4)}, "negative eigenvalue"),
    ({"prior": np.full((4, 4), np.nan)}, "not finite"),
]


@pytest.mark.parametrize(("changes", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_refused_by_its_cause(changes, message):
    good = {"sensors": [0, 2], "times": [1, 2, 3], "readings": np.ones((3, 2))}
    with pytest.raises(psimpi.InputError, match=message):
        from_sensors(second_difference(4), **(good | changes))


def test_too_many_sensors_are_refused_at_once():
    with pytest.raises(psimpi.InputError, match=r"at least 3600 independent.*limit is 3000"):
        from_sensors(laplacian(60), range(3600), 1.0, np.ones(3600))
