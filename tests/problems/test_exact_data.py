"""Sources that vary in time, periodic states and trajectories, against dense forward solves."""

import math

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import psimpi
from models.problem_models import CONSTANT, Waveform, dense_generator, periodic_start, state
from models.sparse_models import (
    a2_sparse,
    laplacian,
    linear_elements,
    second_difference,
    vector_error,
)
from psimpi import problems

pytestmark = pytest.mark.filterwarnings("error")

M = 18
N = M * M
U0, P = np.random.default_rng(0).standard_normal((2, N))
LINE = second_difference(N // 2)
EYE = sparse.eye_array(N // 2)
# Each is A, the mass matrix and T.
MODELS = {
    "convection": (a2_sparse(M), None, 0.02),
    "elements": (*linear_elements(M), 0.05),
    "stiff": (1e4 * second_difference(N), None, 1.0),
    "damped waves": (sparse.block_array([[None, EYE], [30 * LINE - EYE, -EYE / 2]]), None, 3.0),
    "Schrödinger": (5j * second_difference(N) - 0.1 * sparse.eye_array(N), None, 2.0),
    "growing": (30 * second_difference(N) + 4.1 * sparse.eye_array(N), None, 1.0),
}
slow_but_two = pytest.mark.slow_except("convection", "elements")


def swinging(T, turns=1.3):
    return Waveform.of(2, 1, 2 * math.pi * turns / T, 0.4)


def check(found, report, exact, tol=1e-10):
    error = max(map(vector_error, np.atleast_2d(found), np.atleast_2d(exact)))
    assert error < 1e-9
    assert report.error_estimate <= tol
    assert report.amplification >= 0.5


@slow_but_two
@pytest.mark.parametrize("name", MODELS)
def test_a_source_is_recovered(name):
    a, mass, T = MODELS[name]
    uT = state(dense_generator(a, mass), U0, P / T, swinging(T), T)
    tol = 1e-9 if name == "damped waves" else 1e-10  # GMRES cannot prove more for those
    operator = psimpi.Operator(a, mass)
    check(*problems.source(operator, U0, uT, T, swinging(T), tol=tol, report=True), P / T, tol)


@slow_but_two
@pytest.mark.parametrize("name", MODELS)
def test_a_periodic_state_is_found_at_all_times(name):
    a, mass, T = MODELS[name]
    dense, g, times = dense_generator(a, mass), swinging(T), T * np.array([0.31, 0, 0.02, 1])
    start = periodic_start(dense, P, g, T)
    found, report = problems.periodic(psimpi.Operator(a, mass), P, T, g, times=times, report=True)
    check(found, report, [state(dense, start, P, g, t) for t in times])


@slow_but_two
@pytest.mark.parametrize("name", MODELS)
def test_a_trajectory_is_found_from_its_mean(name):
    a, mass, T = MODELS[name]
    dense, times = dense_generator(a, mass), T * np.array([0.5, 0, 0.01, 1])
    mean = state(dense, 0 * P, P, CONSTANT, T) / T
    found, report = problems.from_average(
        psimpi.Operator(a, mass), mean, T, times=times, report=True
    )
    check(found, report, [scipy.linalg.expm(t * dense) @ P for t in times])


@pytest.mark.parametrize("route", ["Chebyshev", "shift and invert", "whole function", "two steps"])
def test_every_route_gives_the_source(steer, route):
    a, T = laplacian(M), 0.7
    g = swinging(T, 4.2)
    steer(first=[route])
    found, report = problems.source(a, U0, state(a.toarray(), U0, P, g, T), T, g, report=True)
    check(found, report, P)
    assert report.route == route


@pytest.mark.parametrize("form", [aslinearoperator, sparse.csr_array.toarray])
def test_products_alone_or_an_array_will_do(monkeypatch, form):
    monkeypatch.setattr("psimpi.costs.RATES.dense_call", 1.0)
    a, _, T = MODELS["convection"]
    dense, g, given = a.toarray(), swinging(T), form(sparse.csr_array(a))
    check(*problems.source(given, U0, state(dense, U0, P, g, T), T, g, report=True), P)
    check(*problems.periodic(given, P, T, g, report=True), periodic_start(dense, P, g, T))


@pytest.mark.parametrize(
    "g",
    [
        Waveform.of(0, 1, math.pi, -math.pi / 2),  # it ends at 0, so the inverse grows like A²
        Waveform.of(0, 1, 2 * math.pi),  # its mean is 0, as is its response to a steady mode
        Waveform.of(0.2, 1, 3),  # its response changes sign between two eigenvalues
        Waveform.of(1, 0.5, 300),
    ],
    ids=["ends at 0", "mean 0", "changes sign", "fast"],
)
def test_awkward_profiles(g):
    a = 300 * second_difference(40)
    dense, p = a.toarray(), P[:40]
    found = problems.source(a, U0[:40], state(dense, U0[:40], p, g, 1), 1, g, tol=1e-8)
    assert vector_error(found, p) < 1e-8
    assert vector_error(problems.periodic(a, p, 1, g), periodic_start(dense, p, g, 1)) < 1e-10


def test_fast_growth_costs_a_trajectory_no_digits():
    rates = np.linspace(-50, 60, 500)
    found = problems.from_average(sparse.diags_array(rates), np.ones(500), 1, times=[1, 0.5])
    for t, row in zip([1, 0.5], found, strict=True):
        assert vector_error(row, np.exp(t * rates) * rates / np.expm1(rates)) < 1e-10


def test_shapes_follow_the_data_and_the_times():
    a, columns = np.diag([-1.0, -2]), np.array([[1, 2j, 0], [3, 4, 0]])
    steady = columns / [[1], [2]]
    assert np.allclose(problems.periodic(a, columns, 1, lambda _: 1), steady)
    assert np.allclose(problems.periodic(a, columns, 1, lambda _: 1, times=0.5), steady)
    assert problems.periodic(a, columns, 1, math.cos, times=[0, 1]).shape == (2, 2, 3)
    assert problems.periodic(a, columns, 1, math.cos, times=[]).shape == (0, 2, 3)
    assert problems.from_average(a, columns, 1, times=[]).shape == (0, 2, 3)


def test_a_complex_profile():
    rates = np.array([-1 + 3j, -20, 2j])
    found = problems.periodic(np.diag(rates), np.ones(3), 1, lambda t: np.exp(2j * np.pi * t))
    assert vector_error(found, 1 / (2j * np.pi - rates)) < 1e-11


@pytest.mark.parametrize("name", ["convection", "elements", "Schrödinger"])
def test_the_amplification_is_that_of_the_worst_error(name):
    a, mass, T = MODELS[name]
    dense = T * dense_generator(a, mass)
    psi = np.linalg.solve(scipy.linalg.expm(dense) - np.eye(N), dense)
    found, report = problems.from_average(psimpi.Operator(a, mass), np.ones(N), T, report=True)
    worst = np.linalg.norm(psi, 2) * math.sqrt(N) / np.linalg.norm(found)
    assert worst / 3 < report.amplification < 3 * worst
    assert report.regularization is None
