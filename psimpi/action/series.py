"""Summing a Chebyshev series on a vector: when to stop, and how far to trust the sum.

The ellipse may be a guess. So the norms of F_k(A)·b are watched: a part of b outside the ellipse
shows as growth, which lengthens the series, raises the estimate, or ends the attempt.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from psimpi.action.columns import Part
from psimpi.action.meter import Meter
from psimpi.action.recurrence import Recurrence, Sources, source_weights
from psimpi.action.request import Outputs, is_combination, times_of
from psimpi.array_types import TINY, Array
from psimpi.errors import StalledError
from psimpi.expansion.region import Region
from psimpi.expansion.series import Expansion, expand
from psimpi.operators.operator import Operator
from psimpi.scalar.function import Function

# Accuracy.
_MOST_GROWTH = 1e10  # of the vectors; the coefficients' rounding then leaves under seven digits
_TRUNCATION_SHARE = 0.25  # of the tolerance
_MOST_SOURCES = 4  # Taylor coefficients of F_k grow too quickly beyond this order
# Speed.
_FIRST_CHECK = 96  # steps before the first convergence check; later ones come ever less often


def series_of(operator: Operator, functions: Sequence[Function], region: Region) -> Expansion:
    """Return the functions' expansions, made by rank 0 and kept by the operator. Collective."""
    make = partial(expand, functions, region, real=operator.dtype.kind != "c")
    return operator.decide(("series", tuple(functions), region.ellipse), make)


def takes_sources(outputs: Outputs) -> bool:
    """Say whether all inputs can share one recurrence."""
    return 1 < len(outputs[0]) <= _MOST_SOURCES + 1 and is_combination(outputs)


def sum_terms(
    operator: Operator,
    outputs: Outputs,
    region: Region,
    vectors: Sequence[Array],
    tol: float,
    meter: Meter,
) -> Part:
    """Return the series of the outputs, for one vector of each input. Collective."""
    by_input = list(zip(*outputs, strict=True))
    if takes_sources(outputs):
        series = series_of(operator, by_input[0], region)
        t = max(map(abs, times_of(outputs)))
        return sum_with_sources(operator, series, vectors, t, tol, meter)
    tol /= len(vectors)
    first, *others = (
        sum_series(operator, series_of(operator, fs, region), b, tol, meter)
        for fs, b in zip(by_input, vectors, strict=True)
    )
    return sum(others, first)


def sum_with_sources(
    operator: Operator,
    series: Expansion,
    vectors: Sequence[Array],
    t: complex,
    tol: float,
    meter: Meter,
) -> Part:
    """Return Σ_j tʲ·φ_j(tA)·vectors[j] for each time of a series of exp, of which t is the last."""
    count, degree = len(vectors) - 1, series.polynomials.shape[1] - 1
    if operator.dtype.kind != "c" and any(b.dtype.kind == "c" for b in vectors):
        parts = ([np.ascontiguousarray(part(b)) for b in vectors] for part in (np.real, np.imag))
        real, imaginary = (sum_with_sources(operator, series, x, t, tol, meter) for x in parts)
        return real + imaginary.times(1j)
    if count == 0:
        return sum_series(operator, series, vectors[0], tol, meter)
    weights = operator.remember(
        ("sources", series.ellipse, count, degree),
        lambda: source_weights(series.ellipse, count, degree, real=operator.dtype.kind != "c"),
    )
    sources = Sources(np.array(vectors[1:], operator.dtype), weights)
    sizes = np.sqrt([operator.layout.dot(b, b).real for b in vectors[1:]])
    size = float(sizes @ np.cumprod(abs(t) / np.arange(1, count + 1)))
    return sum_series(operator, series, vectors[0], tol, meter, (sources, size))


def sum_series(
    operator: Operator,
    series: Expansion,
    b: Array,
    tol: float,
    meter: Meter,
    sources: tuple[Sources | None, float] = (None, 0.0),
) -> Part:
    """Return each series on b, to the relative error `tol` or to rounding. Collective.

    `sources` come with the size of what they add to the result.
    """
    layout, sizes = operator.layout, np.abs(series.polynomials)
    recurrence, last = Recurrence(operator, series, b, sources[0]), sizes.shape[1] - 1
    envelope = 2 * recurrence.norms
    reference = envelope[0] + sources[1]
    if reference == 0:
        return Part.exact(recurrence.sums)
    tails = np.cumsum(sizes[:, :0:-1], axis=1)[:, ::-1]  # column k: the sum of those after k
    # The size of the result is not known yet, and is taken from above.
    allowed = _TRUNCATION_SHARE * tol * sizes.sum(axis=1) / 4
    while True:
        k = recurrence.degree
        needed = int((tails > allowed[:, np.newaxis]).sum(axis=1).max())
        goal = int(layout.largest(np.array(min(max(needed, k + 3), 2 * k + _FIRST_CHECK, last))))
        recurrence.advance(-(-goal // 3) * 3)
        meter.count(recurrence.degree - k, max(needed - recurrence.degree, 0))
        k, envelope = recurrence.degree, _envelope(recurrence.norms, series.ellipse.delta)
        if not layout.largest(envelope) < _MOST_GROWTH * reference:
            raise StalledError("the spectrum reaches outside the region that was measured")
        norms, newest = layout.norms(recurrence.sums), layout.norms(recurrence.newest)
        # The error is taken to be as peaked as the newest vector.
        shape = np.array([1, newest[1] / newest[0] if newest[0] else 1])
        truncation = _tail(sizes, envelope)[:, np.newaxis] * shape
        excess = (truncation / np.maximum(_TRUNCATION_SHARE * tol * norms, TINY)).max(axis=1)
        if k == last or layout.largest(excess) <= 1:
            break
        allowed = tails[:, k] / np.maximum(1.5 * excess, TINY)
    rounding = _rounding(series, sizes[:, : k + 1], envelope, norms, shape, operator.unit)
    return Part(recurrence.sums, truncation, rounding, norms)


def _envelope(norms: Array, delta: float) -> Array:
    """Return the norms with their dips filled in. No true decay is quicker than √|δ| a step."""
    decay = 0.5 * math.log(max(abs(delta), 0.25)) * np.arange(len(norms))
    logs = np.log(np.maximum(norms, TINY))
    logs[0] += math.log(2)
    return np.asarray(np.exp(np.maximum.accumulate(logs - decay) + decay))


def _tail(sizes: Array, envelope: Array) -> Array:
    """Return the size of the terms left out, if the vectors go on growing as they have of late."""
    k = len(envelope) - 1
    back = max(k // 8, 2)
    rate = max(math.log(envelope[k] / envelope[k - back]) / back, 0)
    growth = np.exp(np.minimum(rate * np.arange(1, sizes.shape[1] - k), 200))
    return np.asarray(envelope[k] * (sizes[:, k + 1 :] @ growth))


def _rounding(
    series: Expansion, sizes: Array, envelope: Array, norms: Array, shape: Array, unit: float
) -> Array:
    """Estimate the rounding in each sum, in both norms.

    An error made in one step grows linearly in the steps after it, for up to 1/(1 − |δ|) steps.
    Errors of single steps add up at random. Those in the entries of A − centre are the same in
    every step, and change the sum as a change of A would.
    """
    memory = 1 / max(1 - abs(series.ellipse.delta), 1e-9)
    k = np.arange(len(envelope))
    scales = np.maximum(sizes.max(axis=1, keepdims=True), TINY)
    terms = sizes / scales * envelope
    later = np.cumsum(terms[:, ::-1], axis=1)
    spread = np.linalg.norm(np.minimum(np.cumsum(later, axis=1), memory * later), axis=1)
    random = 2 * unit * scales[:, 0] * spread + series.errors * envelope.sum()
    condition = 1 + terms @ (k * np.minimum(k, memory)) / np.maximum(later[:, -1], TINY)
    peaks = np.maximum(shape, norms / np.maximum(norms[:, :1], TINY))
    return np.asarray(random[:, np.newaxis] * peaks + unit * condition[:, None] * norms)
