"""A problem's answer for exact data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from psimpi.action import routes as vectors
from psimpi.action.search import is_negligible
from psimpi.array_types import Array
from psimpi.errors import NumericalError, OverflowsError, SingularError
from psimpi.inverse import gains, shifted
from psimpi.inverse.answers import amplified, largest_norms
from psimpi.inverse.problem import Problem
from psimpi.operators.operator import Operator
from psimpi.scalar.ratio import Ratio
from psimpi.scalar.transforms import PHI_1
from psimpi.tasks import Answer, Watcher

_TIGHTEST = 1e-14  # tolerance that a route can meet
_INEXACT_PROFILE = (
    "the result is that sensitive to the rounding or noise in the profile's values, and in the "
    "times of any jumps that `breaks` does not list"
)


def solve_exactly(
    operator: Operator,
    problem: Problem,
    inputs: Sequence[Array],
    watch: Watcher | None,
    *,
    measure: bool,
) -> Answer[Array]:
    """Return the answer, with its amplification if that is to be `measure`d. Collective."""
    if problem.kind == "periodic":
        return _periodic(operator, problem, inputs[0], watch, measure=measure)
    gain = problem.profile and gains.source_gain(operator, problem, problem.profile)
    request = problem.exact_request.on(inputs)
    try:
        answer = vectors.compute(operator, request, watch)
    except NumericalError as failure:
        if gain and gain.fades and not isinstance(failure, OverflowsError):
            raise gains.faded() from None
        raise
    negligible = is_negligible(operator, request, answer)
    answer = answer.with_error(answer.outcome.error_estimate + (gain.error if gain else 0))
    if measure and problem.shares:
        norms = np.array([gain.norm]) if gain else _norms(operator, problem)
        answer = amplified(operator, answer, inputs[0], norms)
    if gain and gain.fades:
        return vectors.warned(operator, answer, problem.tol, gains.FADING)
    if gain and 2 * gain.error > answer.outcome.error_estimate:
        return vectors.warned(operator, answer, problem.tol, _INEXACT_PROFILE)
    return vectors.warned(operator, answer, problem.tol, negligible=negligible)


def _norms(operator: Operator, problem: Problem) -> Array:
    functions = [row[0] for row in problem.exact_request.outputs]
    try:
        return gains.gains_of(operator, problem, functions)
    except NumericalError:  # at a pole that the data happen to miss
        return np.full(len(functions), math.inf)


def _periodic(
    operator: Operator, problem: Problem, p: Array, watch: Watcher | None, *, measure: bool
) -> Answer[Array]:
    """Solve for the steady state under the source p, and take the best formula from there."""
    assert problem.profile is not None
    try:
        inverse = shifted.stationary(operator, problem.T)
    except SingularError:
        raise NumericalError(
            "the periodic state is not unique, or does not exist: to working precision A has the "
            "eigenvalue 0; add decay, or fix the solution at a boundary"
        ) from None
    gains.require_no_resonance(operator, problem)
    p = p.astype(np.result_type(p, operator.dtype), copy=False)
    solved = [inverse.solve(np.ascontiguousarray(b), problem.tol / 30) for b in p.T]
    steady = np.array([x for x, _ in solved]).reshape(p.shape[::-1]).T
    errors = np.array([error for _, error in solved])
    best = None
    for answer, of_profile in _periodic_states(operator, problem, p, steady, errors, watch):
        if best is None or answer.outcome.error_estimate < best[0].outcome.error_estimate:
            best = answer, of_profile
        if answer.outcome.error_estimate <= max(problem.tol, 2 * of_profile):
            break
    assert best is not None
    answer, of_profile = best
    if measure and problem.shares:
        norms = _norms(operator, problem)
        norms += abs(problem.profile.size * problem.profile.mean) * inverse.norm
        answer = amplified(operator, answer, p, norms)
    if 2 * of_profile > answer.outcome.error_estimate:
        return vectors.warned(operator, answer, problem.tol, _INEXACT_PROFILE)
    return vectors.warned(operator, answer, problem.tol)


def _periodic_states(
    operator: Operator,
    problem: Problem,
    p: Array,
    steady: Array,
    steady_errors: Array,
    watch: Watcher | None,
) -> Iterator[tuple[Answer[Array], float]]:
    """Yield the states by one formula after another, each with the profile's part of its error.

    The first is the steady state under g's mean, plus the swing about it, which keeps the digits
    of slow modes. Its terms cancel in a state that has decayed since the source was last on. The
    last applies one function to the steady state, and has no such terms.
    """
    assert problem.profile is not None
    profile, T, swings = problem.profile, problem.T, problem.exact_request
    sizes = profile.size * largest_norms(operator, steady[np.newaxis])
    inexact = sizes * gains.periodic_gain(operator, problem, profile.periodic_error)

    def assessed(answer: Answer[Array], added: Array, gain: float) -> tuple[Answer[Array], float]:
        errors = answer.outcome.error_estimate * largest_norms(operator, answer.value)
        answer = replace(answer, value=answer.value + added)
        norms = largest_norms(operator, answer.value)
        error = operator.layout.largest((errors + gain * steady_errors * sizes + inexact) / norms)
        return answer.with_error(error), operator.layout.largest(inexact / norms)

    for tol in (max(problem.tol / 4, _TIGHTEST), _TIGHTEST):
        swing = vectors.compute(operator, replace(swings, tol=tol).on([p]), watch)
        yield assessed(swing, profile.size * profile.mean * steady, abs(profile.mean))
        if swing.outcome.error_estimate > tol or tol == _TIGHTEST:
            break
    responses = map(profile.periodic_response, problem.moments)
    request = problem.request(
        *((Ratio(t=T, weight=profile.size, numerator=k, denominator=PHI_1),) for k in responses)
    )
    try:
        direct = vectors.compute(
            operator, replace(request, tol=problem.tol / 2).on([steady]), watch
        )
    except NumericalError:
        return
    yield assessed(
        direct, 0 * steady, gains.periodic_gain(operator, problem, profile.periodic_response)
    )
