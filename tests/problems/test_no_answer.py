"""A problem without one answer, or with bad arguments, is refused by its cause."""

import math

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import psimpi
from models.sparse_models import a2_sparse, second_difference
from psimpi import problems


def neumann(n):
    return 100.1 * (second_difference(n) + sparse.diags_array(np.r_[1.0, np.zeros(n - 2), 1]))


FORMS = {
    "array": neumann(20).toarray(),
    "sparse": neumann(500),
    "products": aslinearoperator(sparse.diags_array(-np.arange(1100.0))),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_periodic_state_needs_decay(form):
    a = FORMS[form]
    p = np.linspace(-1, 1, a.shape[0])
    with pytest.raises(psimpi.NumericalError, match=r"not unique.*eigenvalue 0"):
        problems.periodic(a, p, 2 * math.pi, math.sin)


@pytest.mark.parametrize("n", [0, 400])
def test_a_periodic_state_must_not_resonate(n):
    a = sparse.block_diag([[[0, 3.0], [-3, 0]], sparse.diags_array(-1.0 - np.arange(n + 1))])
    with pytest.raises(psimpi.NumericalError, match="resonant eigenvalue"):
        problems.periodic(a, np.ones(n + 3), 2 * math.pi, lambda _: 1)


def test_a_slow_mode_beside_a_fast_one_is_no_zero():
    a = np.diag([-1e-3, -1e15])
    for given in (a, sparse.csr_array(a)):
        assert problems.periodic(given, [1, 1], 1, lambda _: 1)[0] == pytest.approx(1e3)


@pytest.mark.parametrize("g", [math.sin, math.cos])
@pytest.mark.parametrize("form", FORMS)
def test_a_profile_of_mean_zero_hides_a_steady_source(form, g):
    u = np.linspace(-1, 1, FORMS[form].shape[0])
    with pytest.raises(psimpi.NumericalError, match="undetermined"):
        problems.source(FORMS[form], u, u, 2 * math.pi, g)


@pytest.mark.parametrize(
    ("a", "g"),
    [
        (np.diag([-2.0, -5]), lambda t: math.exp(-2 * t) * (1 - 2 * t)),
        (np.array([[0, 4 * math.pi], [-4 * math.pi, 0]]), lambda t: 2 + math.cos(2 * math.pi * t)),
        (-np.eye(2), lambda _: 0),
        (np.diag([-1.0, -1e4]), lambda t: math.exp(-200 * (t - 0.3) ** 2)),
    ],
    ids=["cancels for one mode", "cancels for a wave", "zero", "an early pulse"],
)
def test_other_undetermined_sources(a, g):
    with pytest.raises(psimpi.NumericalError, match="undetermined"):
        problems.source(a, [1, 1], [2, 1], 1, g)


@pytest.mark.parametrize(
    ("g", "words"),
    [
        (lambda t: 1 / (t * t - 0.5), "too rough near t = 0.707"),
        (lambda t: hash(t) % 1000, "too rough.*like noise"),
        (lambda _: 0, "0 at every time.*`breaks`"),
        (lambda t: math.sqrt(0.9 - t), "must cover"),
        (lambda t: math.nan if t > 0.9 else 1, "finite number"),
        (lambda t: [t, t], "one finite number"),
        (2.0, "must be a function"),
        (lambda t: 1j * t, "A must be too"),
    ],
)
def test_a_bad_profile(g, words):
    with pytest.raises(psimpi.InputError, match=words):
        problems.periodic([[-1]], [1], 1, g)


@pytest.mark.parametrize("noise", [0, 1, -0.1, 5, math.nan, "1%", True])
def test_the_noise_is_a_share(noise):
    with pytest.raises(psimpi.InputError, match=r"noise is .* above 0 and below 1"):
        problems.constant_source([[-1]], [1], [1], 1, noise=noise)


def test_an_initial_state_needs_the_noise():
    with pytest.raises(psimpi.InputError, match="noise is None"):
        problems.initial_state([[-1]], [1], 1, noise=None)


@pytest.mark.parametrize("times", [[0, 2.1], -1e-3, [math.nan]])
def test_times_lie_in_the_interval(times):
    with pytest.raises(psimpi.InputError, match="times"):
        problems.from_average([[-1]], [1], 2, times=times)


def test_a_large_matrix_that_is_not_hermitian_needs_its_adjoint_for_noise():
    a = a2_sparse(60)
    with pytest.raises(psimpi.InputError, match="rmatvec"):
        problems.initial_state(LinearOperator(a.shape, a.dot), np.ones(3600), 1e-3, noise=0.01)
