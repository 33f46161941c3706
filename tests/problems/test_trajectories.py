"""A trajectory's error and amplification are relative to its largest state."""

import math

import numpy as np
import pytest
import scipy.fft
from scipy import sparse

from models.sparse_models import second_difference
from psimpi import problems

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.linspace(0, 2 * np.pi, 9)


@pytest.mark.parametrize("n", [1, 400])
def test_a_periodic_state_may_pass_through_zero(n):
    """u′ = −u + 2·cos t has the solution cos t + sin t, which is 0 at two of the times."""
    a = -sparse.eye_array(n)
    u, report = problems.periodic(a, np.full(n, 2), math.tau, math.cos, times=TIMES, report=True)
    assert np.abs(u.T - np.cos(TIMES) - np.sin(TIMES)).max() < 1e-10
    assert report.error_estimate < 1e-10
    assert report.amplification == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("n", [2, 400])
def test_a_trajectory_may_decay_to_nothing(n):
    rates, times = -np.linspace(50, 900, n), np.array([0, 0.01, 0.5, 1])
    v, report = problems.from_average(
        sparse.diags_array(rates), np.expm1(rates) / rates, 1, times=times, report=True
    )
    assert np.abs(v - np.exp(np.outer(times, rates))).max() < 1e-10
    assert report.error_estimate < 1e-10
    assert report.amplification < 20


@pytest.mark.parametrize("route", ["Chebyshev", "shift and invert", "two steps"])
def test_every_route_lets_a_state_be_zero(steer, route):
    """The same equation, for the constant mode of an insulated rod."""
    ends = sparse.diags_array(np.r_[1.0, np.zeros(398), 1])
    a = 10 * (second_difference(400) + ends) - sparse.eye_array(400)
    steer(first=[route])
    u, report = problems.periodic(a, np.full(400, 2), math.tau, math.cos, times=TIMES, report=True)
    assert np.abs(u.T - np.cos(TIMES) - np.sin(TIMES)).max() < 1e-10
    assert report.route == route


@pytest.mark.parametrize("n", [40, 400])
def test_a_trajectory_from_noisy_data_may_decay_to_nothing(n):
    rates = -120 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2
    modes = np.exp(np.outer([0, 0.5, 1], rates)) * (rates < -60)
    mean = scipy.fft.dst(modes[0] * np.expm1(rates) / rates, 1)
    v = problems.from_average(30 * second_difference(n), mean, 1, times=[0, 0.5, 1], noise=1e-6)
    exact = scipy.fft.dst(modes, 1)
    assert np.abs(v - exact).max() < 1e-4 * np.abs(exact).max()


def test_all_later_states_may_have_underflowed():
    rates = -4e8 * np.sin(np.arange(1, 401) * np.pi / 802) ** 2
    start = 1.0 * (rates < -2e8)
    mean = scipy.fft.dst(-start / rates, 1)
    v = problems.from_average(1e8 * second_difference(400), mean, 1, times=[0, 0.01, 1])
    exact = np.outer([1, 0, 0], scipy.fft.dst(start, 1))
    assert np.abs(v - exact).max() < 1e-10 * np.abs(exact).max()
