"""The whole function's other plan: A's eigenvectors, if it is diagonal or has a Hermitian form.

The work does not grow with t, and one decomposition serves all times and functions.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from psimpi.action.iterative import Run
from psimpi.action.meter import Overrun
from psimpi.action.modes import MOST_MOVED, MOVED, Modes, Scalars, relative_errors
from psimpi.action.request import Request
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.costs import RATES
from psimpi.distributed.rows import SparseRows
from psimpi.errors import StalledError
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import MOST_DENSE_BYTES, dense_bytes, hermitian_seconds
from psimpi.planning.planner import Offers, Plan
from psimpi.spectrum.findings import spectrum_of
from psimpi.tasks import Answer, Outcome, Watcher

_MATRICES = 12  # held at once, with the correction
_MOST_ALONE = 1.0  # seconds that one of several ranks may work alone
_VALUE_ENTRIES = 200  # vector entries that take as long as a function's value and its slope


def plans(operator: Operator, request: Request) -> Offers[Run]:
    """Both plans need entries, or products from which to get them."""
    n, spectrum, count = operator.n, spectrum_of(operator), len(request.functions)
    if not (n and operator.can_multiply) or operator.unit > UNIT_ROUNDOFF:
        return
    scalars = count * n * (_VALUE_ENTRIES + request.columns) * RATES.vector_entry
    yield (seconds := RATES.plan_call + scalars / operator.ranks)
    if spectrum.is_diagonal:
        memory = 16.0 * n * count * (8 + request.columns)
        run = partial(_run, operator, None)
        yield Plan("eigenvectors", seconds, memory, "the function of the diagonal", run)
        return
    if dense_bytes(operator, _MATRICES) > MOST_DENSE_BYTES:
        return
    products = (count + len(request.outputs[0])) * request.columns * n * n * RATES.array_entry
    rest = 2 * RATES.plan_call + scalars + products / min(count * request.columns, 4)
    share = 1 / request.repeats * (2 if operator.mass and not operator.mass.is_diagonal else 1)
    yield rest + share * hermitian_seconds(n, 8)
    if (turn := spectrum.turn) is None:
        return
    is_real = operator.dtype.kind != "c" and turn == 1
    seconds = share * hermitian_seconds(n, 8 if is_real or spectrum.is_symmetric else 16)
    moved = MOVED * max(map(abs, request.times)) * spectrum.radius
    seconds *= 2 if moved > request.tol / 10 else 1
    if moved < MOST_MOVED and (operator.ranks == 1 or seconds < _MOST_ALONE):
        run, memory = (
            partial(_run, operator, turn),
            dense_bytes(operator, _MATRICES) * operator.ranks,
        )
        yield Plan("eigenvectors", rest + seconds, memory, "the matrix's eigenvectors", run)


def _run(
    operator: Operator, turn: complex | None, request: Request, _: Watcher | None, __: Overrun
) -> Answer[Array]:
    layout, grid = operator.layout, operator.grid
    if turn is None:
        values, error = _of_diagonal(operator, request)
        outcome = Outcome()
    else:
        modes = operator.keep("modes", partial(_modes_on_root, operator, turn))
        inputs = [layout.whole(x) for x in request.inputs]
        values, error, outcome = grid.decide(lambda: modes.apply(request, inputs))
        values = values[:, layout.mine]
    if not error < math.inf:
        raise StalledError("an eigenvalue lies near a pole, or the result overflows")
    block = max(span.stop - span.start for span in layout.spans)
    answer = Answer(values, outcome, "eigenvectors", (operator.ranks, 1), block)
    return answer.with_error(error)


def _of_diagonal(operator: Operator, request: Request) -> tuple[Array, float]:
    """Return this rank's rows of the outputs, and their relative error. Collective."""
    layout, mass, count = operator.layout, operator.mass, len(request.outputs)
    if operator.is_sparse:
        z = spectrum_of(operator).diagonal
    else:
        z = operator.stiffness().diagonal()[layout.mine]
    z, shape = z / mass.diagonal if mass else z, (count, request.columns, layout.count)
    values, errors = np.zeros(shape, complex), np.zeros(shape)
    for functions, b in zip(zip(*request.outputs, strict=True), request.inputs, strict=True):
        f = Scalars(functions, z)
        error = 8 * UNIT_ROUNDOFF * np.abs(f.values) + f.beyond_slope(np.abs(f.rounded))
        error += np.abs(f.slopes * z) * UNIT_ROUNDOFF * bool(mass)
        values += (f.values + f.slopes * f.rounded)[:, np.newaxis] * b.T
        errors += error[:, np.newaxis] * np.abs(b.T)
    rows = count * request.columns, layout.count
    bounds, norms = (layout.norms(x.reshape(rows)).reshape(*shape[:2], 2) for x in (errors, values))
    is_real = request.is_real and all(x.dtype.kind != "c" for x in (z, *request.inputs))
    values = (values.real if is_real else values).transpose(0, 2, 1).copy()
    return values, layout.largest(relative_errors(bounds, norms, request))


def _modes_on_root(operator: Operator, turn: complex) -> Any:
    """Return the `Modes` on rank 0, and None elsewhere. Collective."""

    def gathered(rows: SparseRows) -> Any:
        return rows.on_root("find eigenvectors", lambda _: None)  # which the plan has counted

    mass = operator.mass and gathered(operator.mass.rows)
    a = gathered(operator.rows()) if operator.is_sparse else operator.stiffness().to_numpy()
    is_exact = spectrum_of(operator).is_hermitian_exactly
    return None if a is None else Modes(a, mass, turn, is_exact=is_exact)
