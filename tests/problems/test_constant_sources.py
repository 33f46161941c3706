"""Each problem recovers a known answer from data that a forward solve made."""

import numpy as np
import pytest
import scipy.linalg

import psimpi
from models.sparse_models import a2_sparse, vector_error

pytestmark = pytest.mark.filterwarnings("error")


def forward(a, u0, constant, linear, T):
    """u(T) for u′ = Au + constant + t·linear, with 1 and t as two more unknowns."""
    n = len(u0)
    system = np.zeros((n + 2, n + 2), np.result_type(u0, constant, linear))
    system[:n, :n], system[:n, n], system[:n, n + 1], system[n + 1, n] = a, constant, linear, 1
    return (scipy.linalg.expm(T * system) @ np.concatenate([u0, [1, 0]]))[:n]


@pytest.mark.parametrize(("m", "T"), [(5, 0.02), (18, 0.003), (18, 0.1)])
def test_each_problem_recovers_its_answer(m, T):
    a = a2_sparse(m)
    dense, (u0, p) = a.toarray(), np.random.default_rng(0).standard_normal((2, m * m))
    # The integral of v solves u′ = Au + v(0) from zero.
    mean = forward(dense, 0 * p, p, 0, T) / T
    assert vector_error(psimpi.problems.from_average(a, mean, T), p) < 1e-9
    p = p / T**2
    uT = forward(dense, u0, p, 0, T)
    assert vector_error(psimpi.problems.constant_source(a, u0, uT, T), p) < 1e-9
    uT = forward(dense, u0, 0, p, T)
    assert vector_error(psimpi.problems.linear_source(a, u0, uT, T), p) < 1e-9


def test_the_tolerance_holds_for_a_source_that_is_small_beside_the_state():
    a, (u0, p) = a2_sparse(18), np.random.default_rng(0).standard_normal((2, 324))
    uT = forward(a.toarray(), u0, 1e-4j * p, 0, 0.01) + forward(
        a.toarray(), 0 * p, 1e-4 * p, 0, 0.01
    )
    found, report = psimpi.problems.constant_source(a, u0, uT, 0.01, tol=1e-5, report=True)
    assert vector_error(found, (1e-4 + 1e-4j) * p) < report.error_estimate < 1e-5


@pytest.mark.parametrize("T", [0, -1, np.inf, np.nan, "1", None])
def test_the_time_must_be_positive(T):
    with pytest.raises(psimpi.InputError, match="T is"):
        psimpi.problems.from_average([[-1]], [1], T)


def test_the_states_must_have_one_shape():
    with pytest.raises(psimpi.InputError, match="uT and u0 have the shapes"):
        psimpi.problems.linear_source([[-1]], [1], [[1, 2]], 1)
