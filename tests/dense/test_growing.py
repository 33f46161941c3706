"""ψ exists wherever the spectrum avoids its poles, however fast exp grows."""

import numpy as np
import pytest
import scipy.linalg

import psimpi
from checks.campaign_dense import error_of
from checks.dense_answers import small_answer, tridiagonal_answer
from models.references import long_phi, long_psi

pytestmark = pytest.mark.filterwarnings("error")

SMALL = {
    "mixed-signs": np.array([[50.0, 51], [49, 50]]),
    "diagonal": np.diag([-1.0, 800]),
    "scalar": np.array([[900.0]]),
    "rotation": 6000 * np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]),
}
# The multiples of tridiag(1, −2, 1) and of I.
REACTIONS = {"16": (64, 16), "64": (64, 64), "1024": (1024, 1024), "backward": (-64, 0)}


def check_distributed(a, ell, answer):
    A = psimpi.DistMatrix.from_numpy(a, block=max(len(a) // 7, 1))
    value, report = psimpi.psi(A, ell, report=True)
    assert error_of(value.to_numpy(None), answer) <= 1e-11
    assert report.products <= 200


@pytest.mark.mpi
@pytest.mark.slow_except("mixed-signs-1", "diagonal-2", "scalar-3", "rotation-1")
@pytest.mark.parametrize("ell", [1, 2, 3])
@pytest.mark.parametrize("name", SMALL)
def test_small_growing_matrices_across_ranks(name, ell):
    check_distributed(SMALL[name], ell, small_answer("psi", SMALL[name], ell))


@pytest.mark.parametrize("ell", [1, 2, 3])
@pytest.mark.parametrize("name", SMALL)
def test_small_growing_matrices(name, ell):
    value, report = psimpi.psi(SMALL[name], ell, report=True)
    assert error_of(value, small_answer("psi", SMALL[name], ell)) <= 1e-11
    assert report.products <= 200


@pytest.mark.mpi
@pytest.mark.parametrize("n", [100, pytest.param(600, marks=pytest.mark.slow)])
@pytest.mark.parametrize("ell", [1, 2, 3])
@pytest.mark.parametrize("name", REACTIONS)
def test_reaction_beyond_diffusion(name, ell, n):
    diffusion, reaction = REACTIONS[name]
    a = diffusion * (np.eye(n, k=-1) - 2 * np.eye(n) + np.eye(n, k=1)) + reaction * np.eye(n)
    check_distributed(a, ell, tridiagonal_answer("psi", a, ell))


@pytest.mark.parametrize("ell", [1, 2, 3])
@pytest.mark.parametrize(
    "a", [[[900.0]], [[5000 + 40j]], [[2000.0, 300], [-100, 3000]], SMALL["rotation"]]
)
def test_underflow_gives_zero_with_no_warning(a, ell):
    value, report = psimpi.psi(a, ell, report=True)
    assert abs(value).max() <= 1e-300
    assert not report.warnings


def beside_two_pi_i(growth):
    return scipy.linalg.block_diag([[0, 2 * np.pi], [-2 * np.pi, 0]], growth)


@pytest.mark.parametrize("growth", [60, 900])
def test_two_pi_i_is_no_pole_of_psi_2(growth):
    a = beside_two_pi_i(growth)
    assert error_of(psimpi.psi(a, 2), small_answer("psi", a, 2)) <= 1e-11


@pytest.mark.parametrize("growth", [60, 900])
def test_two_pi_i_is_refused_as_a_pole_of_psi_1(growth):
    with pytest.raises(psimpi.NumericalError, match="pole") as refusal:
        psimpi.psi(beside_two_pi_i(growth), 1)
    assert "overflow" not in str(refusal.value)


@pytest.mark.parametrize(("z", "ell"), [(720.0, 0), (720.0, 1), (740.0, 3), (5000.0, 2)])
def test_phi_that_overflows_is_refused(z, ell):
    with pytest.raises(psimpi.NumericalError, match="overflow"):
        psimpi.phi(np.diag([-1, z]), ell)


def test_phi_may_be_finite_where_exp_overflows():
    assert error_of(psimpi.phi([[720.0]], 3), long_phi([[720.0]], 3)) <= 1e-11


@pytest.mark.parametrize("name", SMALL)
def test_the_papers_method_keeps_to_the_left_half_plane(name):
    with pytest.raises(psimpi.InputError, match="half-plane"):
        psimpi.psi(SMALL[name], 1, method="paper")


@pytest.mark.slow_except("five-8", "two-8", "five-100")
@pytest.mark.parametrize("n", [8, 100, 400, 500])
@pytest.mark.parametrize("rates", [(0.4, 6e9, 2e13, 3e3, 5e17), (1, 1e14)], ids=["five", "two"])
def test_decay_chains_raise_no_false_alarm(rates, n):
    chain = np.diag(rates, -1) - np.diag([*rates, 0])
    rest = np.eye(n - len(chain))
    value, report = psimpi.psi(scipy.linalg.block_diag(chain, 0 * rest), 1, report=True)
    error = error_of(value, scipy.linalg.block_diag(long_psi(chain, 1), rest))
    assert error <= 1e-12
    assert error / 10 <= report.error_estimate <= 1e-8
