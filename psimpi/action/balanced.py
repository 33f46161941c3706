"""f(A)·b = D·f(D⁻¹AD)·D⁻¹b, for a sparse matrix whose unknowns have very different scales.

A filter in controller form has a norm many decades above its spectrum, and no bound on that is of
any use. D has powers of two, so the similarity is exact. An array is balanced by its chain.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from psimpi.action.request import Request
from psimpi.array_types import TINY, Array
from psimpi.errors import NumericalError
from psimpi.operators.balancing import balancing_of_rows
from psimpi.operators.components import labels_at_ends
from psimpi.operators.operator import Operator
from psimpi.spectrum.findings import spectrum_of
from psimpi.tasks import Answer

_LEAST_GAIN = 1e3  # in the norm; the routes cope with less, as in a wave equation's two units
_MARGIN = 10.0  # by which undoing D is expected to magnify an error
_TIGHTEST = 1e-15


def balanced_form(operator: Operator) -> tuple[Operator, Array] | None:
    """Return the operator for D⁻¹AD and this rank's part of D, if that pays. Collective."""
    if not operator.is_sparse or operator.mass or operator.has_user_solver:
        return None

    def make() -> tuple[Operator, Array] | None:
        a, spectrum = operator.rows(), spectrum_of(operator)
        if spectrum.is_real or spectrum.imbalance < _LEAST_GAIN:
            return None
        if (exponents := balancing_of_rows(a, operator.grid, _LEAST_GAIN)) is None:
            return None
        of_row, of_column = labels_at_ends(a, exponents)
        local = a.local.copy()
        local.data *= np.exp2(of_column - of_row)
        return operator.of_rows(a.like(local)), np.exp2(exponents)

    return operator.keep("balanced", make)


def by_balancing(
    operator: Operator, request: Request, compute: Callable[[Operator, Request], Answer[Array]]
) -> Answer[Array] | None:
    """Return the answer by way of the balanced matrix, or None. Collective."""
    if (form := balanced_form(operator)) is None:
        return None
    layout, scales = operator.layout, form[1][:, np.newaxis]
    largest, tol, answer = layout.largest(scales), request.tol / _MARGIN, None
    inputs = [x / scales for x in request.inputs]
    for _ in range(2):
        try:
            inner = compute(
                form[0], replace(request, tol=max(tol, _TIGHTEST), enough=0.0).on(inputs)
            )
        except NumericalError:
            return answer
        value = inner.value * scales
        before, after = (_norms(operator, x, request) for x in (inner.value, value))
        if not layout.largest(after) < np.inf:
            return None
        gain = largest * layout.largest(before / np.maximum(after, TINY))
        answer = replace(inner, value=value).with_error(gain * inner.outcome.error_estimate)
        is_short = answer.outcome.error_estimate > max(request.tol, request.enough)
        if not is_short or inner.outcome.error_estimate > tol:
            break
        tol = request.tol / gain / 2
    return answer


def _norms(operator: Operator, values: Array, request: Request) -> Array:
    """Return what errors are relative to, by output, column and norm."""
    outputs, rows, columns = values.shape
    norms = operator.layout.norms(values.transpose(0, 2, 1).reshape(outputs * columns, rows))
    norms = norms.reshape(outputs, columns, 2)
    return np.asarray(norms.max(axis=0) if request.is_trajectory else norms)
