"""Trying an action's plans in turn, until one meets the tolerance."""

import math
from functools import partial
from itertools import chain, takewhile
from typing import cast

import numpy as np

from psimpi.action.division import MOST_GROWTH
from psimpi.action.iterative import Run, bytes_with
from psimpi.action.poles import AtPoleError
from psimpi.action.request import Request
from psimpi.array_types import TINY, Array
from psimpi.errors import NoRoomError, NumericalError, OverflowsError, PoleError
from psimpi.operators.operator import Operator
from psimpi.planning.planner import Plan, Plans
from psimpi.spectrum.findings import spectrum_of
from psimpi.system.memory import require_bytes
from psimpi.tasks import Answer, Watcher

_FEW_DIGITS = 1e-2  # an iteration whose estimate is above this has no answer
_NEGLIGIBLE = 1e-10  # relative to the data, even where the tolerance is tighter
# Once there is an answer, another route may take this many times as long, or this many seconds;
# a tenth of that if the answer misses the tolerance by less than a digit.
_PATIENCE = 10.0, 1.0
# A route gives way once its work passes this many times its forecast, these seconds, and the next
# route's forecast. Work is counted in steps and not by the clock, so that runs are repeatable.
_OVERRUN = 3.0, 2e-3


class _GaveWayError(Exception):
    """A route has overrun its forecast, and another promises to be quicker."""


class Search:
    """One call's way through the plans. Collective."""

    def __init__(self, operator: Operator, request: Request, plans: Plans[Run]) -> None:
        self._operator, self._request, self._plans = operator, request, plans
        self._affordable = np.inf
        self._put_off: list[Plan[Run]] = []  # these run to their end if no other plan succeeds

    def best_answer(
        self, watch: Watcher | None, best: Answer[Array] | None = None
    ) -> Answer[Array]:
        """Return the first answer that meets the tolerance, or else the most accurate one.

        `best` is one that has been found in another way.
        """
        operator, request = self._operator, self._request
        if best is not None and best.outcome.error_estimate > _FEW_DIGITS:
            best = None
        self._affordable = np.inf if best is None else _PATIENCE[1]
        failures: list[tuple[str, NumericalError | str]] = []
        shortages: list[NoRoomError] = []
        first_turns = takewhile(self._is_affordable, self._plans)
        for plan in chain(first_turns, self._put_off):
            try:
                self._require_room(plan)
                answer = plan.run(request, watch, partial(self._weigh, plan))
            except _GaveWayError:
                self._put_off += [plan] * (best is None)
                continue
            except NoRoomError as shortage:
                shortages.append(shortage)
                continue
            except NumericalError as failure:
                if best is None and isinstance(failure, OverflowsError | AtPoleError):
                    raise
                failures.append((plan.name, failure.with_traceback(None)))
                continue
            error = answer.outcome.error_estimate
            if error <= max(request.tol, request.enough):
                self._plans.prefer(plan)
                return answer
            is_noise = error > _FEW_DIGITS and not is_negligible(operator, request, answer)
            if is_noise and answer.solver != "dense":
                failures.append((plan.name, "rounding leaves not two digits of the result certain"))
            elif best is None or error < best.outcome.error_estimate:
                if not is_noise and self._affordable == np.inf:
                    self._affordable = max(
                        _PATIENCE[0] * self._operator.grid.max(plan.seconds), _PATIENCE[1]
                    )
                    self._affordable /= 10 if error <= 10 * request.tol else 1
                best = answer
        if best is None:
            raise shortages[0] if shortages else refusal(operator, request, failures)
        return best

    def _require_room(self, plan: Plan[Run]) -> None:
        """A dense plan checks for itself, and one that has run may hold its memory already."""
        if not (plan.is_dense or plan is self._plans.proven):
            work = f"the route {plan.name}, for {self._operator.n} unknowns,"
            require_bytes(
                self._operator.grid.comm, work, plan.memory - bytes_with(self._operator, 0)
            )

    def _weigh(self, plan: Plan[Run], work: float) -> None:
        work = self._operator.grid.max(work)
        if work > self._affordable:
            raise _GaveWayError
        if plan is self._plans.proven or plan in self._put_off:
            return
        if work > max(_OVERRUN[0] * self._operator.grid.max(plan.seconds), _OVERRUN[1]):
            other = self._plans.after(plan)
            if other and self._operator.grid.max(other.seconds) < work:
                raise _GaveWayError

    def _is_affordable(self, plan: Plan[Run]) -> bool:
        return (
            self._affordable == np.inf or self._operator.grid.max(plan.seconds) <= self._affordable
        )


def is_negligible(operator: Operator, request: Request, answer: Answer[Array]) -> bool:
    """Say whether a ψ·b that is lost in rounding is, with its error, below `tol`·‖b‖."""
    if request.is_entire or not request.inputs or not answer.outcome.error_estimate > _FEW_DIGITS:
        return False
    layout, ratios = operator.layout, []
    for j in range(request.columns):
        sizes = [layout.norms(np.ascontiguousarray(x[:, j]))[1] for x in request.inputs]
        for row, y in zip(request.outputs, answer.value[:, :, j], strict=True):
            data = sum(abs(f.weight) * size for f, size in zip(row, sizes, strict=True))
            ratios.append(layout.norms(np.ascontiguousarray(y))[1] / max(data, TINY))
    bounds = np.array(ratios) * (1 + answer.outcome.error_estimate)
    return layout.largest(bounds) <= max(request.tol, _NEGLIGIBLE)


def _obstacle(operator: Operator, request: Request) -> str:
    """Say why no route with products alone applies."""
    if operator.can_multiply and not request.is_entire:
        box, t = spectrum_of(operator).box(request.times), max(request.times, key=abs)
        if box.growth(t) > MOST_GROWTH and box.times(t).height > math.tau:
            return "with modes that grow and modes that oscillate, products alone cannot give ψ"
    return "it is too stiff for products alone"


def refusal(
    operator: Operator, request: Request, failures: list[tuple[str, NumericalError | str]]
) -> NumericalError:
    """The first route's failure speaks for all if it lies in the problem. Else each has its say."""
    if failures and type(first := failures[0][1]) in (NumericalError, PoleError):
        return cast(NumericalError, first)
    causes = "; ".join(f"{name}: {str(why).partition(';')[0]}" for name, why in failures)
    if {name for name, _ in failures} <= {"Arnoldi"}:  # which is tried before anything is known
        causes += "; " * bool(causes) + _obstacle(operator, request)
        causes += ", and it is too large for the whole function"
    if operator.is_sparse or operator.has_user_solver:
        advice = (
            "unless an eigenvalue is at a pole of ψ, the last digits of A's entries decide the "
            "result, so try a smaller t"
        )
    else:
        advice = "give the Operator a `solve`, or pass a sparse matrix, or try a smaller t"
    return NumericalError(f"no route can compute this ({causes}); {advice}")
