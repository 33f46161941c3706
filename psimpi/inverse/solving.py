"""The one way in for every problem, from the library and from the program."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from psimpi.action import routes as vectors
from psimpi.array_types import Array
from psimpi.errors import InputError, NumericalError
from psimpi.inverse import exact, noisy
from psimpi.inverse.problem import Problem
from psimpi.inverse.profile import Profile
from psimpi.operators.operator import Operator
from psimpi.planning.planner import Plan
from psimpi.tasks import Answer, Stability, Watcher

_COARSE = 1e-4  # a larger uncertainty about a sampled profile is worth a warning


def solve(
    operator: Operator,
    problem: Problem,
    inputs: Sequence[Array],
    watch: Watcher | None,
    *,
    measure: bool,
) -> Answer[Array]:
    """Return this rank's rows of the answer, as (outputs, rows, columns). Collective.

    The amplification can cost as much again, so it is left out unless it is to be `measure`d.
    """
    require_usable_profile(operator, problem.profile, problem.kind)
    inputs = [x[:, np.newaxis] if x.ndim == 1 else x for x in inputs]
    if operator.n == 0 or not inputs[0].shape[1]:
        nothing = np.zeros((len(problem.shares), *inputs[0].shape), np.result_type(*inputs))
        answer = vectors.compute(operator, problem.request())
        return replace(answer, value=nothing, stability=Stability(amplification=0.0))
    with np.errstate(all="ignore"):
        if problem.noise is not None:
            answer = noisy.solve_with_noise(operator, problem, inputs, watch)
        else:
            answer = exact.solve_exactly(operator, problem, inputs, watch, measure=measure)
    return answer.warning(*profile_warnings(problem.profile, max(problem.tol, problem.noise or 0)))


def first_plan(operator: Operator, problem: Problem, columns: int) -> Plan[Any]:
    """Return the plan that is tried first. Collective."""
    require_usable_profile(operator, problem.profile, problem.kind)
    if problem.noise is not None:
        return noisy.first_plan(operator, problem, columns)
    return vectors.first_plan(operator, replace(problem.exact_request, columns=columns))


def profile_warnings(profile: Profile | None, harmless: float = 0.0) -> tuple[str, ...]:
    """Return what is to be said of a profile, if a relative error of `harmless` does not count."""
    if not profile:
        return ()
    if profile.uncertainty <= max(_COARSE, harmless):
        return profile.warnings
    sentence = (
        f"The profile's samples leave g uncertain by about {profile.uncertainty:.0e} of its size, "
        "and the error estimate does not count that; give more samples or more digits, and mark "
        "any jump or kink."
    )
    return (*profile.warnings, sentence)


def require_usable_profile(operator: Operator, profile: Profile | None, kind: str) -> None:
    """Refuse one that is 0, or complex for a real matrix."""
    if profile and profile.is_complex and operator.dtype.kind != "c":
        raise InputError("the profile is complex, so A must be too; pass A.astype(complex)")
    if profile and profile.size == 0:
        cause = "the profile is 0 at every time at which it was sampled"
        advice = "if it has a short pulse, list the pulse's start and end in `breaks`"
        if kind == "source":
            raise NumericalError(f"{cause}, which leaves the source undetermined; {advice}")
        raise InputError(f"{cause}, so there is no source; {advice}")
