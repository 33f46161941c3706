"""A trajectory's error and amplification are relative to its largest state."""

import math

import numpy as np
import pytest
from scipy import sparse

from psimpi import problems

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.linspace(0, 2 * np.pi, 9)


@pytest.mark.parametrize("n", [1])
def test_a_periodic_state_may_pass_through_zero(n):
    """u′ = −u + 2·cos t has the solution cos t + sin t, which is 0 at two of the times."""
    a = -sparse.eye_array(n)
    u, report = problems.periodic(a, np.full(n, 2), math.tau, math.cos, times=TIMES, report=True)
    assert np.abs(u.T - np.cos(TIMES) - np.sin(TIMES)).max() < 1e-10
    assert report.error_estimate < 1e-10
    assert report.amplification == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("n", [2])
def test_a_trajectory_may_decay_to_nothing(n):
    rates, times = -np.linspace(50, 900, n), np.array([0, 0.01, 0.5, 1])
    v, report = problems.from_average(
        sparse.diags_array(rates), np.expm1(rates) / rates, 1, times=times, report=True
    )
    assert np.abs(v - np.exp(np.outer(times, rates))).max() < 1e-10
    assert report.error_estimate < 1e-10
    assert report.amplification < 20
