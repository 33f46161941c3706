"""What the routes that work on vectors alone share: their plans, and running those."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from psimpi.action.columns import Evaluate, Part, by_columns
from psimpi.action.meter import Meter, Overrun
from psimpi.action.request import Outputs, Request
from psimpi.array_types import LARGEST_EXPONENT, UNIT_ROUNDOFF, Array
from psimpi.costs import RATES
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import entries_of, least_series_seconds
from psimpi.planning.planner import Plan
from psimpi.spectrum.findings import spectrum_of
from psimpi.tasks import Answer, Outcome, Watcher

# What the plan for an action runs, on a request with inputs. It gives this rank's rows.
Run = Callable[[Request, Watcher | None, Overrun], Answer[Array]]

_LOPSIDED = 4.0  # the ratio of a spectrum's two ends, beyond which the far one is the stiff one


def least_seconds(operator: Operator, request: Request) -> Iterator[float]:
    """Yield ever sharper bounds on the time of any route that is made of series. Collective."""
    yield RATES.plan_call
    yield least_series_seconds(operator, max(request.times, key=abs) or 1.0)


def iterative_plan(
    operator: Operator,
    request: Request,
    name: str,
    method: Callable[[Request, Meter], Evaluate],
    forecast: tuple[float, float, str],
) -> Plan[Run]:
    """Return the plan. The `forecast` is of seconds, of work entries, and of the steps in words."""

    def run(request: Request, watch: Watcher | None, overrun: Overrun) -> Answer[Array]:
        meter = Meter(name, watch, request.columns, overrun)
        value, error = by_columns(operator, request, method(request, meter), meter)
        return metered(operator, name, value, meter).with_error(error)

    seconds, entries, steps = forecast
    data = request.columns * (len(request.outputs[0]) + 2 * len(request.outputs))
    data *= 1 if request.is_real or operator.dtype.kind == "c" else 2
    return Plan(name, seconds, bytes_with(operator, entries + data * operator.n), steps, run)


def bytes_with(operator: Operator, entries: float) -> float:
    """Return the size of so many entries, and of the matrix in its forms. Collective."""
    return (entries + 4 * entries_of(operator)) * operator.dtype.itemsize


def metered(operator: Operator, name: str, value: Array, meter: Meter) -> Answer[Array]:
    """Return the answer with the work that the meter has counted."""
    block = max(span.stop - span.start for span in operator.layout.spans)
    solver, work = meter.solver or operator.library, (meter.most_stages, meter.most_steps)
    return Answer(value, Outcome(), name, (operator.ranks, 1), block, solver, *work)


def towards_decay(operator: Operator, request: Request, t: complex) -> complex:
    """Return t, or −t if the stiff modes grow and the functions allow for that. Collective."""
    spectrum = spectrum_of(operator)
    if spectrum.proved_growth([t]) <= LARGEST_EXPONENT:
        return t
    if not all(f.facing_right for f in request.outputs[0]):
        return t
    box = spectrum.guess([t]) if spectrum.has_costly_products else spectrum.rough_box
    return -t if box.growth(t) > max(_LOPSIDED * box.growth(-t), LARGEST_EXPONENT) else t


def error_in_every_run(operator: Operator, times: Sequence[complex]) -> float:
    """Return the relative error that a second run cannot show. Collective.

    All runs solve with the same rounded factors of M, which moves each eigenvalue by up to a unit
    of ‖M⁻¹A‖. Products with A alone round differently each time, but for the first, A·b.
    """
    if operator.mass is None and operator.unit == UNIT_ROUNDOFF:
        return 0.0
    reach = max(map(abs, times)) * spectrum_of(operator).box(times).radius
    return operator.unit * (min(reach, 1) if operator.mass is None else reach)


def at_time_zero(outputs: Outputs, vectors: Sequence[Array]) -> Part:
    """Return outputs whose time is 0, where every function is a constant."""
    values = [[f.at(np.zeros(1))[0].real for f in row] for row in outputs]
    return Part.exact(np.array(values) @ np.array(vectors))
