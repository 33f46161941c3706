"""Slices of the seeded campaign for f(tA)·b, and checks of its references and verdicts."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from flint import acb_mat, ctx

from checks.action_cases import make_case, worst_error
from checks.campaign import Call, Outcome, summary
from checks.campaign_action import VERDICTS, judge, passes, verdicts

pytestmark = pytest.mark.skipif(
    np.finfo(np.longdouble).eps > 1e-18, reason="the references need a wide long double"
)


@pytest.mark.parametrize(
    "numbers",
    [
        pytest.param(range(16), id="quick"),
        pytest.param(range(32, 132), id="long", marks=pytest.mark.slow),
    ],
)
def test_a_slice_of_the_campaign_passes(numbers):
    outcomes = [judge(make_case(number)) for number in numbers]
    assert passes(outcomes), "\n".join(outcome.line() for outcome in outcomes if outcome.verdicts)


@pytest.mark.parametrize(
    "number",
    [
        pytest.param(3300656, id="a Krylov space of one vector, at an oblique time"),
        pytest.param(3600304, id="a Krylov space with fast and slow columns"),
        pytest.param(3600020, id="a result just above underflow"),
    ],
)
def test_a_rare_case_is_right_and_well_estimated(number):
    outcome = judge(make_case(number))
    assert not outcome.verdicts, outcome.line()


def test_a_case_depends_on_its_number_alone():
    first, _, again = make_case(3), make_case(11), make_case(3)
    assert first.text == again.text
    assert np.array_equal(first.answer, again.answer)


@pytest.mark.parametrize(
    ("error", "estimate", "warned", "faults"),
    [
        (1e-11, 1e-11, False, []),
        (1e-8, 1e-8, False, ["wrong in silence"]),
        (1e-8, 1e-8, True, []),
        (math.inf, 1e-11, True, ["estimate too low"]),
        (1e-11, 1e-13, False, ["estimate too low"]),
        (1e-11, math.nan, False, ["estimate too low"]),
        (5e-15, 0.0, False, []),
    ],
)
def test_verdicts(error, estimate, warned, faults):
    case = SimpleNamespace(number=0, family="chain", text="", tol=1e-10, bound=1e-16)
    report = SimpleNamespace(error_estimate=estimate, precision="double", route="Chebyshev")
    call = Call(None, report, None, warned, 0.0)
    outcome = Outcome.of(case, call, verdicts(case, call, error), error)
    assert outcome.verdicts == faults
    assert passes([outcome]) == (not faults)
    assert "| chain | 1 |" in summary([outcome], VERDICTS, "error")


def test_a_refusal_is_a_fault():
    outcome = judge(replace(make_case(3), tol=0))
    assert (outcome.verdicts, passes([outcome])) == (["refused"], False)


def test_a_small_column_is_judged_by_its_own_size():
    answer = np.ones((1, 4, 2), np.longdouble) * [1e300, 1e-300]
    assert worst_error(answer.astype(float) * [1, 1.5], answer) == pytest.approx(0.5)


def bordered_phi(A, ell, B):
    """φ_ℓ(A)·B in balls, from the exponential of A bordered by B."""
    if ell == 0:
        return A.exp() * B
    n, k = B.nrows(), B.ncols()
    bordered = np.eye(n + ell * k, k=k).astype(object)
    bordered[:n] = 0
    bordered[:n, : n + k] = np.hstack([A.tolist(), B.tolist()])
    exponential = np.array(acb_mat(bordered.tolist()).exp().tolist())
    return acb_mat(exponential[:n, -k:].tolist())


def in_long_floats(case, t):
    """The answer at one time from the stored doubles, by FLINT's matrix exponential."""
    call, n = case.call, case.matrix.shape[0]
    with ctx.workprec(400 + 3 * max(math.frexp(abs(case.matrix).max())[1], 0)):
        A = acb_mat(case.matrix.toarray().tolist()) * t
        if case.mass is not None:
            A = acb_mat(case.mass.toarray().tolist()).solve(A)
        identity = acb_mat(np.eye(n).tolist())
        vectors = [acb_mat(b.reshape(n, -1).tolist()) for b in call.vectors]
        phi = bordered_phi(A, call.ell, identity).mid()
        y = phi.solve(vectors[-1]) if call.function == "psi" else phi * vectors[-1]
        for k in reversed(range(len(vectors) - 1)):
            phi = A * phi + identity / math.factorial(k)
            y = y * t + phi * vectors[k]
        return np.array([[complex(entry) for entry in row] for row in y.tolist()])


@pytest.mark.slow
@pytest.mark.parametrize("number", range(40))
def test_references_agree_with_long_floats_on_small_cases(number):
    case = make_case(number, order=10)
    exact = np.stack([in_long_floats(case, t) for t in case.call.times])
    assert worst_error(exact, case.answer) <= case.bound + 3e-16, case.text
