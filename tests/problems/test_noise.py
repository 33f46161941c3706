"""Regularised answers, beside Tikhonov's at its best parameter."""

import math
from functools import cache

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import psimpi
from models.problem_models import (
    CONSTANT,
    LINEAR,
    Tikhonov,
    Waveform,
    dense_generator,
    response_matrix,
    state,
    with_noise,
)
from models.sparse_models import a2_sparse, laplacian, linear_elements, second_difference
from psimpi import problems

pytestmark = pytest.mark.filterwarnings("error")

M, T = 18, 0.01
X, Y = (v.ravel() for v in np.meshgrid(*[np.arange(1, M + 1) / (M + 1)] * 2))
SMOOTH = np.exp(-((X - 0.4) ** 2 + (Y - 0.3) ** 2) / 0.03)
JUMPS = 1.0 * ((abs(X - 0.4) < 0.2) & (abs(Y - 0.3) < 0.15))
U0 = T * np.sin(np.pi * X) * np.sin(np.pi * Y)
G = Waveform.of(2, 1, 7 / T)
MASS = linear_elements(M)[1]
MODELS = {
    "heat": (100 * laplacian(M), None),
    "elements": (100 * laplacian(M), MASS),
    "convection": (a2_sparse(M), None),
    "convection with mass": (a2_sparse(M), sparse.diags_array(0.5 + X + Y)),
}
KINDS = {"from_average": CONSTANT, "constant_source": CONSTANT, "linear_source": LINEAR}
KINDS |= {"source": G, "initial_state": None}


@cache
def forward_map(model, kind):
    a = dense_generator(*MODELS[model])
    exp = scipy.linalg.expm(T * a)
    matrix = exp if kind == "initial_state" else response_matrix(a, KINDS[kind], T)
    matrix = matrix / T if kind == "from_average" else matrix
    return matrix, exp @ U0 * ("source" in kind), Tikhonov(matrix)


def ratio_to_best(model, kind, truth, level, operator=None, claimed=None):
    matrix, free, tikhonov = forward_map(model, kind)
    truth = truth / T * 2 if kind == "linear_source" else truth
    data = with_noise(matrix @ truth + free, level, 1)
    arguments = [U0] * ("source" in kind) + [data, T] + [G] * (kind == "source")
    operator = psimpi.Operator(*MODELS[model]) if operator is None else operator
    found, report = getattr(problems, kind)(
        operator, *arguments, noise=claimed or level, report=True
    )
    return np.linalg.norm(found - truth) / tikhonov.least_error(data - free, truth), report


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "model",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "elements")) for name in MODELS],
)
def test_the_error_is_near_the_best(model, kind):
    cases = [(SMOOTH, 0.01), (JUMPS, 0.05), (JUMPS, 0.001)]
    for truth, level in cases[: 1 if (model, kind) == ("convection", "source") else 3]:
        ratio, report = ratio_to_best(model, kind, truth, level)
        assert ratio < (2 if model == "convection with mass" else 1.4)
        assert report.error_estimate < 1e-5
        chosen = dict(report.residuals)[report.regularization]
        assert level / 20 < chosen < 1.2 * level


@pytest.mark.parametrize("kind", ["source", "initial_state"])
@pytest.mark.parametrize("route", ["whole function", "LSQR", "shift and invert", "Chebyshev"])
def test_every_route_is_near_the_best(steer, route, kind):
    steer(first=[route])
    ratio, report = ratio_to_best("heat", kind, JUMPS, 0.01)
    assert ratio < 1.3
    assert report.route == route


@pytest.mark.parametrize(
    "form", [aslinearoperator, lambda a: LinearOperator(a.shape, a.dot), lambda a: a.toarray()]
)
def test_any_form_of_a_matrix_that_is_not_normal(form):
    assert ratio_to_best("convection", "initial_state", SMOOTH, 0.01, form(a2_sparse(M)))[0] < 1.6


@pytest.mark.parametrize("factor", [0.93, 1.07])
def test_the_noise_need_not_be_known_exactly(factor):
    assert ratio_to_best("heat", "initial_state", SMOOTH, 0.01, claimed=0.01 * factor)[0] < 2


@pytest.mark.slow_except("heat")
@pytest.mark.parametrize("model", ["heat", "elements", "convection"])
def test_data_that_cannot_be_fitted_are_warned_of(model):
    with pytest.warns(psimpi.AccuracyWarning, match="cannot be fitted to the noise 1e-05"):
        ratio, _ = ratio_to_best(model, "initial_state", JUMPS, 0.02, claimed=1e-5)
    assert ratio < 3


@pytest.mark.parametrize("claimed", [0.007, 1e-6])
@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_noise_that_is_understated_is_measured(form, claimed):
    a, x = 501**2 * second_difference(500), np.arange(1, 501) / 501
    p = np.sin(np.pi * x) + x * (1 - x)
    data = with_noise(state(a.toarray(), 0 * p, p, CONSTANT, T), 0.01, 0)
    with pytest.warns(psimpi.AccuracyWarning, match=r"white noise of about 0\.0(09|1)"):
        found = problems.constant_source(form(a), 0 * p, data, T, noise=claimed)
    assert np.linalg.norm(found - p) < 0.03 * np.linalg.norm(p)


def test_a_fast_mode_is_not_taken_for_noise():
    p = SMOOTH + np.sin(17 * np.pi * X) * np.sin(17 * np.pi * Y)
    assert ratio_to_best("heat", "constant_source", p / T, 0.001)[0] < 1.4


def test_a_source_that_is_lost_in_the_noise_is_zero():
    with pytest.warns(psimpi.AccuracyWarning, match="below their noise"):
        found = problems.constant_source([[0]], [1], [1.001], 1, noise=0.01)
    assert found.tolist() == [0]


def test_a_wave_goes_back_without_loss():
    a, start = 20j * second_difference(400), np.exp(-(np.linspace(-9, 9, 400) ** 2)) + 0j
    data = with_noise(scipy.linalg.expm(a.toarray()) @ start, 0.01, 0)
    found = problems.initial_state(a, data, 1, noise=0.01)
    assert np.linalg.norm(found - start) < 0.016 * np.linalg.norm(start)


def test_noise_settles_a_source_that_a_pulse_leaves_undetermined():
    rates = -(np.arange(400.0) ** 2)
    response = (
        np.exp(np.outer(rates, 1 - (t := np.linspace(0, 1, 4001))))
        @ np.exp(-200 * (t - 0.5) ** 2)
        / 4000
    )
    p = 1.0 * (rates > -5)
    data = with_noise(response * p, 1e-3, 0)
    found = problems.source(
        sparse.diags_array(rates),
        0 * p,
        data,
        1,
        lambda t: math.exp(-200 * (t - 0.5) ** 2),
        noise=1e-3,
    )
    assert np.linalg.norm(found - p) < 0.02


def test_each_column_has_its_own_parameter_and_a_trajectory_follows():
    a = MODELS["heat"][0]
    means = [
        with_noise(forward_map("heat", "from_average")[0] @ x, 0.01, 0) for x in (SMOOTH, JUMPS)
    ]
    data = np.column_stack([*means, 0 * X, 1e-200j * means[0]])
    start, end = problems.from_average(a, data, T, times=[0, T], noise=0.01)
    alone = problems.from_average(a, means[0], T, noise=0.01)
    assert np.allclose(start[:, 0], alone, atol=1e-8)
    assert np.allclose(start[:, 3] / 1e-200j, alone, atol=1e-8)
    assert not start[:, 2].any()
    assert np.allclose(end, scipy.linalg.expm(T * a.toarray()) @ start, atol=1e-8)
