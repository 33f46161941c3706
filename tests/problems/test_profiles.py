"""Profiles with jumps, kinks and pulses, against closed forms."""

import math

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
from mpi4py import MPI
from scipy import sparse

import psimpi
from models.piecewise_models import Schedule, Term, random_schedule, square_wave
from models.sparse_models import linear_elements, second_difference
from psimpi import problems

pytestmark = pytest.mark.filterwarnings("error")

HEATER = Schedule([Term(0, 1.3)])
RATES = np.array([-0.1, -2, -7])


def check(found, report, exact):
    """The error is relative to the largest state, and the estimate covers it."""
    error = np.abs(found - exact).max() / np.abs(exact).max()
    assert error <= 10 * report.error_estimate + 1e-14
    assert report.error_estimate <= 1e-10


class Rod:
    """scale·tridiag(1, −2, 1), whose eigenvectors are sines."""

    def __init__(self, n, scale):
        self.a = scale * second_difference(n)
        self.rates = -4 * scale * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2
        self.p = np.random.default_rng(0).standard_normal(n)

    def times(self, values, p=None):
        modes = scipy.fft.dst(self.p if p is None else p, 1, norm="ortho")
        return scipy.fft.dst(values * modes, 1, norm="ortho")


@pytest.mark.parametrize("is_announced", [True, False])
@pytest.mark.parametrize("s", [1, 2, 3.3, 7.7, 8])
def test_a_short_pulse(s, is_announced):
    def g(t):
        return 200 if s <= t < s + 0.005 else 0

    breaks = [s, s + 0.005] * is_announced
    exact = 2000 * math.exp(-0.1 * (12 - s)) * math.expm1(5e-4) / -math.expm1(-1.2)
    found = problems.periodic([[-0.1]], [1], 12, g, breaks=breaks)
    assert found == pytest.approx([exact], rel=1e-11)


SHAPES = {
    "heater": HEATER,
    "heater, on at its jump": Schedule(HEATER.terms, holds_at_stop=True),
    "square wave": square_wave(2, 30, -0.2),
    "kink": Schedule([Term(0, 0.7, 0.7), Term(0, 0.7, -1, 1), Term(0.7, 3, 1, 1)]),
    "pulse at 0": Schedule([Term(0, 1e-4, 1e4)]),
    "pulse near 0": Schedule([Term(0, 3), Term(2e-5, 5e-5, 1e4)]),
    "pulse near T": Schedule([Term(0, 3), Term(2 - 1e-4, 2 - 2e-5, 1e3)]),
    "pulse on a wave": Schedule([Term(0, 3, 1, 0, 0.5j), Term(0.9, 0.9002, 5e3)]),
    "small step": Schedule([Term(0, 3), Term(0.9, 3, 1e-9)]),
}


@pytest.mark.parametrize("is_announced", [True, False])
@pytest.mark.parametrize("name", SHAPES)
def test_a_shape(name, is_announced):
    g, a, times = SHAPES[name], np.diag(RATES), [0, 0.7, 1.3, 1.9]
    options = {"breaks": g.breaks(2) if is_announced else (), "report": True}
    mild = RATES / 4
    found = problems.source(np.diag(mild), np.zeros(3), g.response(mild, 2), 2, g, **options)
    check(*found, np.ones(3))
    found = problems.periodic(a, np.ones(3), 2, g, times=times, **options)
    check(*found, [g.periodic(RATES, 2, t) for t in times])


def test_a_narrow_smooth_pulse():
    def g(t):
        return 1 + 1e3 * math.exp(-(((t - 0.77) / 1e-4) ** 2))

    pulse = 0.1 * math.sqrt(math.pi) * np.exp(0.23 * RATES + (1e-4 * RATES / 2) ** 2)
    exact = -1 / RATES - pulse / np.expm1(RATES)
    check(*problems.periodic(np.diag(RATES), np.ones(3), 1, g, report=True), exact)


def test_an_infinite_slope():
    check(*problems.source([[0]], [0], [2], 1, math.sqrt, report=True), [3])


def test_a_complex_profile_with_a_jump():
    rates = np.array([-1 + 3j, -20, 2j])
    exact = -1j * HEATER.periodic(rates, 2) - 1 / rates
    found = problems.periodic(
        np.diag(rates), np.ones(3), 2, lambda t: 1 - 1j * HEATER(t), report=True
    )
    check(*found, exact)


@pytest.mark.parametrize("start", [1e-9, 0.5, 1 - 2e-9])
def test_breaks_reveal_a_pulse_that_no_sample_meets(start):
    g = Schedule([Term(0, 2), Term(start, start + 1e-9, 1e9)])
    found = problems.periodic(np.diag(RATES), np.ones(3), 1, g, breaks=g.breaks(1), report=True)
    check(*found, g.periodic(RATES, 1))


def test_one_short_pulse_leads_to_a_search_for_others():
    g = Schedule([Term(0.0913 * k, 0.0913 * k + 2e-5, 5e4) for k in range(1, 11)])
    found = problems.periodic([[-0.1]], [1], 1, lambda t: 5e4 * (t > 0.01 and t % 0.0913 < 2e-5))
    assert found == pytest.approx(g.periodic(RATES[:1], 1), rel=1e-10)


def test_pulses_that_sampling_may_miss_are_warned_of():
    with pytest.warns(psimpi.AccuracyWarning, match="others may have been missed.*`breaks`"):
        problems.periodic([[-0.1]], [1], 1, lambda t: t % 0.0913 < 1e-8)


def test_a_source_that_no_sample_meets_is_refused():
    with pytest.raises(psimpi.NumericalError, match=r"0 at every time.*`breaks`"):
        problems.source([[-1]], [0], [1], 1, lambda t: 0.3 < t < 0.3 + 1e-10)


@pytest.mark.parametrize(
    "breaks", [1.3, [2, 1.3, 0, 1.3], {1.3}, np.arange(0, 2.01, 0.1), [1.3 + 1e-13], [0.4], None]
)
def test_breaks_may_be_untidy(breaks):
    found = problems.periodic(np.diag(RATES), np.ones(3), 2, HEATER, breaks=breaks, report=True)
    check(*found, HEATER.periodic(RATES, 2))


@pytest.mark.parametrize("breaks", [[math.nan], [math.inf], "1.3", [1j], [[1, 2]], [-0.1], [2.1]])
def test_bad_breaks_are_named(breaks):
    with pytest.raises(psimpi.InputError, match="breaks"):
        problems.source([[-1]], [0], [1], 2, HEATER, breaks=breaks)


@pytest.mark.parametrize("route", ["Chebyshev", "shift and invert", "whole function", "two steps"])
def test_every_route_takes_many_pieces(steer, route):
    rod, g = Rod(40, 50), square_wave(1, 12, 0.1)
    steer(first=[route])
    uT, times = rod.times(g.response(rod.rates, 1) + np.exp(rod.rates)), [0, 0.26, 0.5]
    found, report = problems.source(rod.a, rod.p, uT, 1, g, report=True)
    check(found, report, rod.p)
    assert report.route == route
    found, report = problems.periodic(rod.a, rod.p, 1, g, times=times, report=True)
    check(found, report, [rod.times(g.periodic(rod.rates, 1, t)) for t in times])
    assert report.route == route


def test_a_stiff_matrix():
    rod, g = Rod(400, 1e6), Schedule([Term(0, 0.3, 2), Term(0.55, 0.551, 50), Term(0.97, 2)])
    uT = rod.times(g.response(rod.rates, 1))
    found = problems.source(rod.a, 0 * uT, uT, 1, g)
    assert np.abs(found - rod.p).max() < 1e-9
    check(*problems.periodic(rod.a, rod.p, 1, g, report=True), rod.times(g.periodic(rod.rates, 1)))


def test_a_mass_matrix():
    (a, mass), g = linear_elements(8), square_wave(0.1, 3)
    rates, modes = scipy.linalg.eigh(a.toarray(), mass.toarray())
    uT = modes @ g.response(rates, 0.1)
    found = problems.source(psimpi.Operator(a, mass), 0 * uT, uT, 0.1, g, report=True)
    check(*found, modes.sum(axis=1))


@pytest.mark.mpi
def test_a_matrix_on_several_ranks(steer):
    rod, g = Rod(12, 1e4), square_wave(1, 3, 0.1)
    steer(first=["whole function"])
    with psimpi.Grid(MPI.COMM_WORLD) as grid:
        a = psimpi.DistMatrix.from_numpy(rod.a.toarray(), grid, 4)
        uT = rod.times(g.response(rod.rates, 1))
        assert problems.source(a, 0 * uT, uT, 1, g) == pytest.approx(rod.p, abs=1e-10)
        exact = rod.times(g.periodic(rod.rates, 1, 0.3))
        assert problems.periodic(a, rod.p, 1, g, times=0.3) == pytest.approx(exact, abs=1e-14)


@pytest.mark.parametrize("n", [20, 400])
def test_a_heater_that_is_switched_off(n):
    def recovered(scale, **options):
        rod = Rod(n, scale)
        uT = rod.times(HEATER.response(rod.rates, 2))
        found, report = problems.source(rod.a, 0 * uT, uT, 2, HEATER, report=True, **options)
        return np.abs(found - rod.p).max() / np.abs(rod.p).max(), report.error_estimate

    assert recovered(2)[0] < 1e-10
    with pytest.warns(psimpi.AccuracyWarning, match="fast modes leave little trace"):
        error, estimate = recovered(7)
    assert error < 10 * estimate < 1e-2
    with pytest.raises(psimpi.NumericalError, match=r"fast modes leave no trace.*noise"):
        recovered(100)


def test_a_heater_that_is_switched_off_beside_convection():
    a = sparse.diags_array([130.0, -200, 70], offsets=[-1, 0, 1], shape=(30, 30))
    with pytest.raises(psimpi.NumericalError, match=r"fast modes leave no trace.*noise"):
        problems.source(a, np.zeros(30), np.ones(30), 2, HEATER)


def test_a_mode_may_grow_fast_under_a_late_start():
    g, rates = Schedule([Term(0.9, 2)]), np.array([-1.0, 60])
    check(*problems.source(np.diag(rates), [0, 0], g.response(rates, 1), 1, g, report=True), [1, 1])


def test_a_start_that_has_decayed_does_not_blur_a_stiff_source():
    g, rates = Schedule([Term(0, 2), Term(0.5, 0.6)]), np.array([-0.1, -1e7])
    uT = np.exp(rates) + g.response(rates, 1)
    check(*problems.source(np.diag(rates), [1, 1], uT, 1, g, report=True), [1, 1])


def test_a_single_rate_may_have_decayed_far():
    rates = np.array([-100.0])
    check(
        *problems.source([rates], [0], 3 * HEATER.response(rates, 2), 2, HEATER, report=True), [3]
    )


@pytest.mark.parametrize("n", [60, 400])
def test_noise_regularises_a_heater_that_is_switched_off(n):
    rod, x = Rod(n, 0.02 * n**2), np.arange(1, n + 1) / (n + 1)
    p = np.sin(np.pi * x) + np.sin(2 * np.pi * x) / 2
    uT = rod.times(HEATER.response(rod.rates, 2), p)
    uT += 1e-3 * np.linalg.norm(uT) / np.linalg.norm(rod.p) * rod.p
    found = problems.source(rod.a, 0 * p, uT, 2, HEATER, breaks=[1.3], noise=1e-3)
    assert np.linalg.norm(found - p) < 0.02 * np.linalg.norm(p)


def test_a_periodic_state_keeps_its_digits_long_after_a_pulse():
    g, rates = Schedule([Term(1, 1.005, 200)]), np.array([-5.0, -6])
    found = problems.periodic(np.diag(rates), [1, 1], 12, g, breaks=g.breaks(12), report=True)
    check(*found, g.periodic(rates, 12))


@pytest.mark.parametrize("seed", range(12))
def test_random_profiles(seed):
    random = np.random.default_rng(seed)
    T = 10 ** random.uniform(-2, 2)
    g, rates = random_schedule(random, T), -(10 ** random.uniform(-1, [0, 1, 4])) / T
    options, times = {"breaks": g.breaks(T) * (seed % 2), "report": True}, random.uniform(0, T, 3)
    found = problems.periodic(np.diag(rates), np.ones(3), T, g, times=times, **options)
    check(*found, [g.periodic(rates, T, t) for t in times])
    found = problems.source(np.diag(rates[:2]), [0, 0], g.response(rates[:2], T), T, g, **options)
    check(*found, np.ones(2))
