"""Slices of the dense campaign, and the references that it trusts."""

import numpy as np
import pytest
import scipy.linalg

from campaign_dense import Outcome, error_of, judge, passes, summary
from dense_answers import hadamard_similar, pole, small_answer, touches_pole, tridiagonal_answer
from dense_cases import make_case
from references import long_phi, long_psi


@pytest.mark.parametrize(
    "numbers",
    [
        pytest.param(range(20), id="quick"),
        pytest.param(range(20, 140), id="long", marks=pytest.mark.slow),
    ],
)
def test_a_slice_of_the_campaign_passes(numbers):
    outcomes = [judge(make_case(number)) for number in numbers]
    assert passes(outcomes), summary(outcomes)


@pytest.mark.parametrize("number", [2301184, 2301426], ids=["a decayed mode", "a pole at 4πi"])
def test_the_estimate_beside_fast_growth_counts_the_other_modes(number):
    outcome = judge(make_case(number))
    assert outcome.error < min(2 * outcome.estimate, 1e-13), outcome.line()


@pytest.mark.parametrize("turn", [1, 1 + 0.5j])
@pytest.mark.parametrize(("function", "doubling"), [("phi", long_phi), ("psi", long_psi)])
def test_references_agree_with_doubling(function, doubling, turn):
    a = turn * (30 * np.eye(4, k=1) + 30 * np.eye(4, k=-1) + 5 * np.eye(4))
    assert error_of(tridiagonal_answer(function, a, 2), doubling(a, 2)) < 2e-16
    a[0, 3] = 70
    answer = small_answer(function, a, 2)
    assert error_of(answer, doubling(a, 2)) < 2e-16
    H = scipy.linalg.hadamard(4)
    assert error_of(hadamard_similar(answer), doubling(H @ a @ H / 4, 2)) < 2e-16


def test_the_reference_resolves_slow_columns_beside_a_huge_rate():
    """The columns of a rate matrix add up to 0, so those of ψ_ℓ add up to ℓ!."""
    a = np.array([[-3, 1e190, 1, 0], [2, -1e190, 0, 0.5], [1, 0, -2, 4], [0, 0, 1, -4.5]])
    slow = small_answer("psi", a, 3)[:, [0, 2, 3]]
    assert abs(slow).max() < 100
    assert abs(slow.sum(axis=0) - 6).max() < 1e-14


@pytest.mark.parametrize("ell", range(1, 9))
def test_poles_are_found_to_rounding(ell):
    for k in range(1, 6):
        assert touches_pole(np.array([pole(ell, k)]), ell)
        assert not touches_pole(np.array([pole(ell, k) + 1e-10]), ell)


@pytest.mark.parametrize(
    ("found", "verdicts"),
    [
        ({"error": 1e-15, "estimate": 1e-14}, []),
        ({"error": 1e-6, "estimate": 1e-9}, ["wrong in silence", "estimate too low"]),
        ({"error": 1e-15, "estimate": 1, "warned": True}, ["estimate too high", "false alarm"]),
        ({"refusal": "overflows"}, ["refused falsely"]),
    ],
)
def test_any_fault_fails_a_campaign_of_one(found, verdicts):
    outcome = Outcome(0, "mixed", "", **found)
    assert outcome.verdicts == verdicts
    assert passes([outcome]) == (not verdicts)
