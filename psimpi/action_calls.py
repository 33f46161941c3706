"""What a function on vectors does: a small matrix is done at once, and any other by a plan."""

import time
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from psimpi.action import at_once, routes
from psimpi.action.array_products import Terms
from psimpi.action.request import Request
from psimpi.array_types import Array
from psimpi.backends.small import is_compiled
from psimpi.calls import bar, finish, in_form_of, parts_of
from psimpi.distributed.arrays import as_matrix, as_numbers
from psimpi.distributed.layout import default_block
from psimpi.errors import overflow
from psimpi.operators.operator import Operator, operator_for
from psimpi.planning.planner import is_steered
from psimpi.tasks import Answer, Progress, Task


class Wanted(NamedTuple):
    """A call's checked arguments. The order of a combination is its highest."""

    function: Literal["psi", "phi", "combination"]
    ell: int
    times: list[complex]
    many: bool  # whether the times came as a sequence, which gives the answer a leading axis
    tol: float

    def request(self) -> Request:
        """Return it as the planner takes it."""
        if self.function == "combination":
            return Request.combination(self.ell, self.times, self.tol)
        return Request.product(Task(self.function, self.ell), self.times, self.tol)

    def terms(self) -> Terms:
        """Return it as the C chain takes it, which is quicker to make. ψ_0(x) is exp(−x)."""
        ell, times, inverts = self.ell, tuple(self.times), self.function == "psi"
        if self.function != "combination":
            times = tuple(-t for t in times) if inverts and not ell else times
            return Terms((ell,), inverts and ell > 0, times)
        try:
            weights = tuple(tuple(t**k for k in range(ell + 1)) for t in times)
        except OverflowError:
            raise overflow() from None
        return Terms(tuple(range(ell + 1)), False, times, weights)


def action_call(
    A: Any, wanted: Wanted, named: Mapping[str, Any], *, report: bool, progress: bool
) -> Any:
    """Return the answer for the `named` inputs, in their form, and its Report if asked."""
    started, given = time.perf_counter(), [*named.values()]
    if is_complex := any(isinstance(t, complex) for t in wanted.times):
        wanted = wanted._replace(times=[t if t.imag else t.real for t in wanted.times])
    found = _at_once(A, wanted, given)
    if found and not (report or progress):
        values = found.values.astype(complex, copy=False) if is_complex else found.values
        values = values if given[0].ndim > 1 else values[..., 0]
        return values if wanted.many else values[0]
    request = wanted.request()
    with operator_for(A) as operator:
        inputs = parts_of(operator, named, request)
        with bar(operator.grid.rank, progress) as watch:
            if found:
                block = default_block(operator.n, (1, 1))
                answer = Answer(found.values, found.outcome(), found.route, (1, 1), block)
                answer = answer.with_error(found.error)
                if watch is not None:
                    watch(Progress(found.route, 1, 1))
            else:
                answer = routes.apply(operator, request.on(inputs), watch)
        value = answer.value.astype(complex, copy=False) if is_complex else answer.value
        values = in_form_of(named, inputs, operator, value)
        clock = (started, started) if report else None
        return finish(values if wanted.many else values[0], operator, request.task, answer, clock)


def _at_once(A: Any, wanted: Wanted, given: list[Any]) -> at_once.Found | None:
    """Anything unusual, and any fault in the input, is left to the planned way."""
    first, is_operator = given[0], isinstance(A, Operator)
    if not (wanted.times and (type(A) is np.ndarray or is_operator or sparse.issparse(A))):
        return None
    if any(type(x) is not np.ndarray or x.shape != first.shape for x in given):
        return None
    if first.ndim not in (1, 2) or not first.size or A.shape != (n := len(first), n):
        return None
    if any(x.dtype.kind not in "biufc" for x in (A, *given)) or is_steered() or not is_compiled():
        return None
    if not at_once.may_serve(n, terms := wanted.terms()):
        return None
    arguments = (
        terms,
        wanted.request,
        [as_numbers(b, "b").reshape(n, -1) for b in given],
        wanted.tol,
    )
    with np.errstate(all="ignore"):
        if not is_operator:
            return at_once.of_array(_array(A), *arguments)
        with operator_for(A) as operator:
            return (
                None
                if operator.storage.is_distributed
                else at_once.of_operator(operator, *arguments)
            )


def _array(A: Any) -> Array:
    if type(A) is np.ndarray:
        return np.ascontiguousarray(as_matrix(A))
    is_plain = A.format in ("csr", "csc", "coo") and A.dtype in (float, complex)
    return np.asarray((A if is_plain else as_matrix(A)).toarray(order="C"))
