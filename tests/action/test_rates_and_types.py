"""Actions of badly scaled matrices, and of matrices and products of other types than float64."""

import math

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.signal
from flint import arb_mat, ctx
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import psimpi
from checks.action_cases import make_case
from checks.campaign_action import judge
from layouts import grids
from models.references import long_functions
from petsc_models import mat_of
from psimpi.backends import kernels

pytestmark = pytest.mark.filterwarnings("error")


def second_difference(n):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def by_sines(f, b):
    """f(tridiag(1, −2, 1))·b."""
    values = -4 * np.sin(np.arange(1, len(b) + 1) * np.pi / (2 * len(b) + 2)) ** 2
    return scipy.fft.idst(f(values) * scipy.fft.dst(b, type=1), type=1)


def error(y, exact):
    return (abs(y - exact).max(axis=-1) / abs(exact).max(axis=-1)).max()


@pytest.mark.parametrize("rate", [1e28, 1e299])
@pytest.mark.parametrize(("n", "form"), [(12, "dense"), (12, "csr"), (2000, "csr")])
def test_a_penalty_acts_as_a_boundary_at_every_time(n, form, rate):
    a, b, times = 50 * second_difference(n), np.cos(np.arange(n)) + 2, np.linspace(0.02, 1, 50)
    a[0, 0] = -rate
    y = psimpi.phi_multiply(a.toarray() if form == "dense" else a, b, 0, t=times)
    exact = np.array([by_sines(lambda z, t=t: np.exp(50 * t * z), b[1:]) for t in times])
    assert error(y[:, 1:], exact) < 1e-10


def test_psi_on_a_vector_that_meets_the_penalty_raises_no_alarm():
    a = np.array([[-2e23, 2], [2, -0.5]])
    y = psimpi.psi_multiply(a, [0, 1], 1)
    assert error(y, long_functions(a, 1).psi(1)[:, 1]) < 1e-14


def test_a_time_does_not_round_an_equilibrium_away():
    a = 2.0**80 * np.array([[-3, 1, 1], [1, -1, 0], [2, 0, -1]])
    y = psimpi.phi_multiply(a, [4, 0, 0], 0, t=0.37)
    assert error(y, np.array([1, 1, 2])) < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("number", [530129, 530569])
def test_a_generator_with_huge_rates_does_not_overflow(number):
    outcome = judge(make_case(number))
    assert outcome.family == "Markov"
    assert outcome.error < 1e-12, outcome.line()
    assert not outcome.warned


@pytest.mark.slow
def test_two_looks_that_agree_by_chance_are_not_believed():
    """In this bank of filters, rounding flips the projected result between two values."""
    outcome = judge(make_case(2200805))
    assert outcome.family == "companion"
    assert outcome.error < 1e-10, outcome.line()


def test_the_estimate_counts_a_large_resolvent_at_a_pole(only_route):
    only_route("poles taken out")
    outcome = judge(make_case(2301921))
    assert outcome.family == "companion"
    assert outcome.error < min(outcome.estimate, 1e-12), outcome.line()


def test_independent_subsystems_are_put_back_in_their_places(only_route):
    only_route("whole function")
    block, order = np.array([[-1.0, 3], [1, -3]]), np.random.default_rng(0).permutation(400)
    speeds, b = np.linspace(0.1, 1, 200), np.arange(400.0)
    a = sparse.csr_array(sparse.kron(sparse.diags_array(speeds), block))[order][:, order]
    pairs = b.reshape(-1, 2)
    exact = pairs - np.expm1(-4 * speeds)[:, np.newaxis] / 4 * (pairs @ block.T)
    assert error(psimpi.phi_multiply(a, b[order], 0), exact.ravel()[order]) < 1e-14


@pytest.mark.slow_except("7-300")
@pytest.mark.parametrize(("order", "hertz"), [(7, 300), (5, 5000), (10, 1000)])
def test_a_filter_in_companion_form_raises_no_alarm(order, hertz):
    a, b = scipy.signal.tf2ss(*scipy.signal.bessel(order, math.tau * hertz, analog=True))[:2]
    times = np.linspace(0, 4 / hertz, 20)
    with ctx.workprec(400):
        balls = [(arb_mat(a.tolist()) * t).exp() * arb_mat(b.tolist()) for t in times.tolist()]
    exact = np.array([[float(x) for x in column.entries()] for column in balls])
    y, report = psimpi.phi_multiply(a, b[:, 0], 0, t=times, report=True)
    assert error(y, exact) <= report.error_estimate < 1e-10


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("is_compiled", [True, False])
def test_an_insulated_chain_reaches_its_mean_with_any_type_and_build(
    kind, is_compiled, monkeypatch
):
    if not is_compiled:
        monkeypatch.setattr(kernels, "library", lambda: None)
    rng = np.random.default_rng(1)
    k, b = np.round(1e13 * rng.uniform(0.5, 1.5, 999)), rng.random(1000)
    a = sparse.diags_array([k, -np.r_[k, 0] - np.r_[0, k], k], offsets=[-1, 0, 1])
    assert error(psimpi.phi_multiply(a.astype(kind), b, 0), np.full(1000, b.mean())) < 1e-13


@pytest.mark.parametrize("declared", [np.float32, np.float64])
@pytest.mark.parametrize("n", [50, 600])
@pytest.mark.parametrize("function", ["phi", "psi"])
def test_the_estimate_respects_products_in_single_precision(function, n, declared):
    a, b = (20 * second_difference(n)).astype(np.float32), np.cos(np.arange(n) ** 2)
    A = LinearOperator(
        a.shape, lambda x: (a @ x.astype(np.float32)).astype(declared), dtype=declared
    )
    with pytest.warns(psimpi.AccuracyWarning, match="own products are right only to"):
        y, report = getattr(psimpi, f"{function}_multiply")(A, 1e-15 * b, 1, report=True)
    power = 1 if function == "phi" else -1
    exact = 1e-15 * by_sines(lambda z: (np.expm1(20 * z) / (20 * z)) ** power, b)
    assert error(y, exact) <= report.error_estimate < 1e-3


def test_a_whole_function_respects_them_too():
    A = LinearOperator((2, 2), lambda x: (x / 3).astype(np.float32), dtype=float)
    with pytest.warns(psimpi.AccuracyWarning, match="own products are right only to"):
        E, report = psimpi.phi(A, 0, report=True)
    assert 1e-9 < abs(E[0, 0] / math.exp(1 / 3) - 1) <= report.error_estimate


def test_single_precision_entries_with_double_products_lose_nothing():
    A, b = aslinearoperator((20 * second_difference(600)).astype(np.float32)), np.ones(600)
    assert error(psimpi.phi_multiply(A, b, 0), by_sines(lambda z: np.exp(20 * z), b)) < 1e-10


def test_a_mass_matrix_may_be_symmetric_only_to_single_precision():
    n = 40
    d = np.random.default_rng(0).uniform(0.1, 3, n).astype(np.float32)
    mass = d[:, np.newaxis] * (np.eye(n) + second_difference(n) / 6).astype(np.float32) * d
    assert (mass != mass.T).any()
    a, b = second_difference(n).toarray(), np.ones(n)
    values, vectors = scipy.linalg.eigh(a, symmetric := (mass.astype(float) + mass.T) / 2)
    exact = vectors @ (np.exp(values) * (vectors.T @ symmetric @ b))
    assert error(psimpi.phi_multiply(psimpi.Operator(a, mass), b, 0), exact) < 1e-11
    mass[0, 1] *= 1.001
    with pytest.raises(psimpi.InputError, match="differs from its conjugate transpose"):
        psimpi.Operator(a, mass)


@pytest.mark.mpi
def test_a_distributed_matrix_keeps_its_slow_mode_at_any_time():
    A = psimpi.DistMatrix.from_numpy([[-2e23, 2], [2, -0.5]], grids()[-1], 1)
    y = psimpi.phi_multiply(A, [1, 1], 0, t=0.3)
    assert error(y, np.array([0, math.exp(-0.15)])) < 1e-14


@pytest.mark.parametrize("rate", [1e12, 1e30, 1e200])
def test_a_penalty_sets_a_boundary_value_through_its_source_term(rate):
    n = 600
    a, source = 50 * second_difference(n), rate * np.eye(1, n)[0]
    a[0, 0] = -rate
    inflow = 50 * np.eye(1, n - 1)[0]
    exact = np.r_[1, by_sines(lambda z: np.expm1(50 * z) / (50 * z), inflow)]
    assert error(psimpi.phi_combination(a, [np.zeros(n), source]), exact) < 1e-10 + 100 / rate
    exact = np.r_[0, by_sines(lambda z: np.exp(50 * z), inflow)]
    assert error(psimpi.phi_multiply(a, source, 0), exact) < 1e-10 + 100 / rate


@pytest.mark.slow
def test_factors_that_have_lost_the_shift_are_not_believed():
    """One fast class among 200 slow pairs. Its stationary state is (3, 7, 7)/17."""
    fast = 2.0**100 * np.array([[-14, 3, 3], [7, -8, 5], [7, 5, -8]])
    a = sparse.csr_array(sparse.block_diag([fast, *[np.array([[-1.0, 1], [1, -1]])] * 200]))
    exact = np.r_[np.array([3, 7, 7]) * 3 / 17, np.ones(400)]
    assert error(psimpi.phi_multiply(a, np.ones(403), 0), exact) < 1e-13


@pytest.mark.mpi
@pytest.mark.petsc
def test_ranks_share_out_the_subsystems(only_route):
    only_route("whole function")
    a = sparse.csr_array(sparse.kron(np.array([[-1.0, 3], [1, -3]]), sparse.eye_array(200)))
    b = np.arange(400.0)
    with mat_of(a) as A:
        assert error(psimpi.phi_multiply(A, b, 0), b - math.expm1(-4) / 4 * (a @ b)) < 1e-14
