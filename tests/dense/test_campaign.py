"""Slices of the dense campaign, and the references that it trusts."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg

from checks.campaign import Call, Outcome
from checks.campaign_dense import error_of, judge, passes, verdicts
from checks.dense_answers import (
    hadamard_similar,
    pole,
    small_answer,
    touches_pole,
    tridiagonal_answer,
)
from checks.dense_cases import make_case
from models.references import long_phi, long_psi


@pytest.mark.parametrize(
    "numbers",
    [
        pytest.param(range(20), id="quick"),
        pytest.param(range(20, 140), id="long", marks=pytest.mark.slow),
    ],
)
def test_a_slice_of_the_campaign_passes(numbers):
    outcomes = [judge(make_case(number)) for number in numbers]
    assert passes(outcomes), [outcome.line() for outcome in outcomes if outcome.verdicts]


@pytest.mark.parametrize("number", [2301184, 2301426], ids=["a decayed mode", "a pole at 4πi"])
def test_the_estimate_beside_fast_growth_counts_the_other_modes(number):
    outcome = judge(make_case(number))
    assert outcome.error < min(2 * outcome.estimate, 1e-13), outcome.line()


def test_a_complex_psi_that_underflows_is_no_pole():
    """On its way to 0, the ratios' divisor has a subnormal norm."""
    outcome = judge(make_case(3400350))
    assert (outcome.verdicts, outcome.warned) == ([], False), outcome.line()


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
    ("error", "estimate", "warned", "expected"),
    [
        (1e-15, 1e-14, False, []),
        (1e-6, 1e-9, False, ["wrong in silence", "estimate too low"]),
        (1e-15, 1, True, ["estimate too high", "false alarm"]),
    ],
)
def test_any_fault_fails_a_campaign_of_one(error, estimate, warned, expected):
    report = SimpleNamespace(error_estimate=estimate, precision="double", route="chain")
    call = Call(None, report, None, warned, 0.0)
    outcome = Outcome.of(make_case(0), call, verdicts(call, error), error)
    assert outcome.verdicts == expected
    assert passes([outcome]) == (not expected)


def test_a_false_refusal_fails_it():
    case = make_case(0)
    outcome = judge(replace(case, matrix=np.nan * case.matrix))
    assert (outcome.verdicts, passes([outcome])) == (["refused falsely"], False)
