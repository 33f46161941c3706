"""Rates of up to 1e300 beside rates of 1, and other matrices that double-double cannot hold."""

import math

import numpy as np
import pytest

import psimpi
from checks.campaign_dense import judge
from checks.dense_cases import make_case
from launching import run_program
from layouts import grids, whole
from models.references import long_functions, relative_error

pytestmark = pytest.mark.filterwarnings("error")


def rod_with_penalty(rate, n=12):
    a = 50 * (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1))
    a[0, 0] = -rate
    return a


def reaction(rate):
    return np.array([[-rate, 0.5, 0], [rate, -1.5, 0.25], [0, 1, -0.25]])


def equilibrium(rate):
    return np.array([[-rate, rate, 0.5], [rate, -rate, 0], [0, 0, -0.5]])


def hidden_leak(rate):
    """A pair in fast equilibrium leaks at the rate 1, through a still faster state."""
    return np.array([[-rate, rate, rate], [rate, -rate, 0], [rate, 0, -(rate**2)]])


MODELS = {
    "penalty": rod_with_penalty,
    "complex penalty": lambda rate: (1 + 0.5j) * rod_with_penalty(rate, 4),
    "reaction": reaction,
    "reaction by rows": lambda rate: reaction(rate).T,
    "equilibrium": equilibrium,
    "hidden leak": lambda rate: hidden_leak(2.0 ** (math.frexp(rate)[1] // 2)),
    "rotation": lambda rate: np.array([[0, rate, 0], [-rate, 0, 1], [0, 0, -0.5]]),
    "no slow row": lambda rate: 2.0 ** math.frexp(rate)[1] * np.array([[-1, 2], [1, -2]]),
}


@pytest.mark.slow_except("2e+23")
@pytest.mark.parametrize("rate", [2e23, 7e25, 1e30, 1e100, 1e300])
def test_a_slow_mode_survives_a_penalty(rate):
    E, report = psimpi.phi([[-rate, 2], [2, -0.5]], 0, report=True)
    assert E[1, 1] == pytest.approx(math.exp(-0.5), 1e-15)
    assert report.error_estimate < 1e-14


@pytest.mark.slow
def test_a_rod_with_a_penalty_is_right_at_every_time():
    angles = np.pi * np.arange(1, 12) / 12
    sines = np.sqrt(1 / 6) * np.sin(np.outer(np.arange(1, 12), angles))
    for t in np.linspace(0.02, 1, 50):
        exact = sines * np.exp(-200 * t * np.sin(angles / 2) ** 2) @ sines
        assert relative_error(psimpi.phi(t * rod_with_penalty(1e28), 0)[1:, 1:], exact) < 1e-13


@pytest.mark.slow_except(
    "1e+40-psi-1-reaction", "1e+40-phi-0-hidden leak", "1e+40-phi-0-no slow row"
)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("function", "ell"), [("phi", 0), ("phi", 2), ("psi", 1)])
@pytest.mark.parametrize("rate", [1e20, 1e40])
def test_every_column_is_right(name, function, ell, rate):
    a = MODELS[name](rate)
    value, report = getattr(psimpi, function)(a, ell, report=True)
    exact = getattr(long_functions(a, 2), function)(ell)
    assert relative_error(value, exact) <= 3 * report.error_estimate < 1e-12
    assert (abs(value - exact) <= 1e-13 * np.maximum(abs(exact).max(axis=0), 1)).all()


@pytest.mark.slow
def test_an_equilibrium_at_the_top_of_the_range_is_right():
    share = -math.expm1(-0.5) / 2
    exact = [[0.5, 0.5, share], [0.5, 0.5, share], [0, 0, math.exp(-0.5)]]
    assert relative_error(psimpi.phi(equilibrium(1e300), 0), np.array(exact)) < 1e-14


def test_a_list_of_orders_keeps_the_slow_modes():
    for a in (reaction(1e25), MODELS["no slow row"](1e25)):
        for ell, value in enumerate(psimpi.phi(a, [0, 1])):
            assert relative_error(value, long_functions(a, 2).phi(ell)) < 1e-14


@pytest.mark.parametrize("name", ["equilibrium", "no slow row"])
@pytest.mark.parametrize("rate", [1e18, 1e25, 1e70])
def test_double_precision_alone_is_never_confident(name, rate):
    with pytest.raises(
        (psimpi.AccuracyWarning, psimpi.NumericalError), match=r"relative|sensitive"
    ):
        psimpi.phi(MODELS[name](rate), 0, precision="double")


def test_psi_says_when_only_its_norm_is_certain():
    with pytest.warns(psimpi.AccuracyWarning, match="entries of its slow modes are uncertain"):
        psimpi.psi(equilibrium(1e25), 1, precision="double")


def test_true_decay_and_growth_need_no_second_pass():
    a = 1e30 * np.array([[-3, 1], [1, -2]])
    E, report = psimpi.phi(a, 0, report=True)
    assert (not E.any(), report.precision) == (True, "double")
    with pytest.raises(psimpi.NumericalError, match="overflows"):
        psimpi.phi(-a, 0)


@pytest.mark.slow_except("710715")
@pytest.mark.parametrize("number", [3788, 710259, 710359, 710715])
def test_a_matrix_far_from_normal_is_not_taken_for_a_pole(number):
    case = make_case(number)
    assert case.family in ("triangular", "non-normal")
    outcome = judge(case)
    assert outcome.error < 1e-12, outcome.line()
    assert not outcome.warned


@pytest.mark.mpi
def test_ranks_keep_the_slow_modes_too():
    a = hidden_leak(2.0**30)
    value = psimpi.phi(psimpi.DistMatrix.from_numpy(a, grids()[-1], 2), 0)
    assert relative_error(whole(value), long_functions(a, 2).phi(0)) < 1e-14


@pytest.mark.parametrize("rate", [2.0**55, 2.0**60])
def test_the_papers_method_does_not_believe_a_decay_that_rounding_made(rate):
    """The slow eigenvalue is −rate·2⁻⁵², and its mode is as likely to vanish as to grow."""
    a = rate * np.array([[-1 - 2.0**-52, 1], [1, -1 - 2.0**-52]])
    with pytest.warns(psimpi.AccuracyWarning, match="relative error"):
        psimpi.phi(a, 0, "paper")


@pytest.mark.slow
def test_the_program_takes_long_passes_while_it_saves_checkpoints(tmp_path):
    a = hidden_leak(2.0**40)
    np.save(tmp_path / "a.npy", a)
    (tmp_path / "config.yaml").write_text(
        "{matrix: {file: a.npy}, function: phi, ell: 0, output: {directory: out}, "
        "checkpoint: {directory: saved, every: 0}}"
    )
    finished = run_program(2, "config.yaml", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert relative_error(np.load(tmp_path / "out/result.npy"), long_functions(a, 2).phi(0)) < 1e-14


@pytest.mark.slow_except("12")
@pytest.mark.parametrize("n", [12, 40])
def test_one_lost_mode_shows_among_many(n):
    # A pair in fast equilibrium takes all that the others lose, and keeps it.
    a = -np.diag(np.linspace(1, 3, n))
    a[0], a[:2, :2] = -a.diagonal(), 0.45e144 * np.array([[-1, 2], [1, -2]])
    E = psimpi.phi(a, 0)
    assert np.allclose(E[:2, :2], np.array([[2, 2], [1, 1]]) / 3, rtol=1e-14, atol=0)
    assert np.allclose(E.sum(axis=0), 1, rtol=1e-14, atol=0)
