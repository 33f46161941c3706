"""Points that cover a region which holds the spectrum of t·A, for shift and invert.

That transformation puts a fast undamped mode among the stiff ones. So what matters here is how far
right the spectrum reaches, and the imaginary extent of its undamped part.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from psimpi.array_types import LARGEST_EXPONENT, Array
from psimpi.backends.mpi import everywhere
from psimpi.distributed.rows import SparseRows
from psimpi.errors import OverflowsError
from psimpi.operators.components import components, labels_at_ends
from psimpi.operators.operator import Operator
from psimpi.spectrum.findings import spectrum_of
from psimpi.spectrum.gershgorin import all_discs, sparse_bounds
from psimpi.spectrum.shapes import Box

DECAYED = 36.0  # this far left of the rightmost point, exp is too small for its phase to matter
# Where the bounds pass the middle one, each is tried at the price of a factorisation or a solve.
_ABSCISSAS = (4.0, 50.0, LARGEST_EXPONENT)
_HEIGHTS = np.concatenate([[0], np.geomspace(1e-3, 0.1, 5), np.linspace(0.2, 1, 7)])
_WORTH_A_GRAPH_SEARCH = 300.0  # a smaller imaginary extent costs Arnoldi only a few more steps


@dataclass(frozen=True)
class Enclosure:
    """Every eigenvalue has Re ≤ `right` and modulus ≤ `norm`.

    Those that are not damped have |Im| ≤ `imaginary_extent`.
    """

    norm: float
    right: float
    imaginary_extent: float
    points: Array


def enclose(operator: Operator, t: complex, shortest: float, *, factors: bool = True) -> Enclosure:
    """Enclose the spectrum of t·A, for times down to the fraction `shortest` of t. Collective.

    Without `factors`, a bound that the entries do not give is tested by conjugate gradients.
    """
    if t.imag:
        return _rotated(operator, t, shortest, factors=factors)
    t, spectrum, layout = t.real, spectrum_of(operator), operator.layout
    bounds, a = spectrum.bounds, operator.rows() if operator.is_sparse else None
    box = spectrum.box([t]) if bounds is None else bounds.box
    norm = abs(t) * math.hypot(box.radius, box.height)
    is_loose = box.growth(t) > _ABSCISSAS[1] or abs(t) * box.height > 2 * _WORTH_A_GRAPH_SEARCH
    if a is not None and bounds and bounds.discs and is_loose:
        a = _irreducible_blocks(operator, a)
        bounds = sparse_bounds(layout, all_discs(a), is_hermitian=False)
        box = bounds.box
    right = box.growth(t)
    if not 2 * norm < math.inf:
        raise OverflowsError("t·A overflows; scale A or t down")
    if a is not None and right > _ABSCISSAS[1]:
        right = _tighter_right(operator, a, t, right, factors=factors)
    xs = _abscissas(right, norm)
    heights = np.full(len(xs), abs(t) * box.reach)
    if bounds is None:
        heights *= _bluntness(box, t, xs)
    for discs in bounds.discs if bounds else ():
        reach = [layout.largest(discs.heights(x / t, max(abs(x), 1) / abs(2 * t))) for x in xs]
        heights = np.minimum(heights, abs(t) * np.array(reach))
    depth = DECAYED / shortest - min(right, 0)
    height = float(heights[xs >= -depth].max())
    if bounds and bounds.discs and operator.dtype.kind != "c" and height > _WORTH_A_GRAPH_SEARCH:
        a = a or operator.rows()
        height = _cycle_height(operator, a.like(t * a.local), right, depth, height)
        heights = np.minimum(heights, height * (right - xs) / (right + depth))
    points = (xs[:, None] + 1j * heights[:, None] * _HEIGHTS).ravel()
    if operator.dtype.kind == "c":
        points = np.concatenate([points, points.conj()])
    return Enclosure(norm, right, height, np.unique(points))


def _rotated(operator: Operator, t: complex, shortest: float, *, factors: bool) -> Enclosure:
    """For a complex t, take points on the sides of the spectrum's box, times t."""
    spectrum = spectrum_of(operator)
    box = spectrum.proved([t]) or spectrum.box([t])
    if not 2 * (norm := abs(t) * math.hypot(box.radius, box.height)) < math.inf:
        raise OverflowsError("t·A overflows; scale A or t down")
    if (right := box.growth(t)) > _ABSCISSAS[1] and operator.is_sparse:
        right = _tighter_right(operator, operator.rows(), t, right, factors=factors)
    if spectrum.is_real and t.real:
        end = right / t.real
        box = replace(box, right=end) if t.real > 0 else replace(box, left=end)
    steps = _abscissas(0, norm) / abs(t)
    xs, ys = (
        np.unique(np.clip(np.concatenate([steps, -steps, low - steps, high + steps]), low, high))
        for low, high in ((box.left, box.right), (box.bottom, box.top))
    )
    sides = xs + 1j * box.bottom, xs + 1j * box.top, box.left + 1j * ys, box.right + 1j * ys
    points = t * np.unique(np.concatenate(sides))
    points.real = np.minimum(points.real, right)
    undamped = points[points.real >= min(right, 0) - DECAYED / shortest]
    return Enclosure(norm, right, float(np.abs(undamped.imag).max(initial=0)), points)


def _bluntness(box: Box, t: float, xs: Array) -> Array | float:
    """Without entries, a mainly real spectrum is taken to end in a parabola."""
    if box.height >= box.width:
        return 1.0
    return np.asarray(np.minimum(4 * np.sqrt((box.growth(t) - xs + 1) / abs(t * box.width)), 1))


def _tighter_right(
    operator: Operator, a: SparseRows, t: complex, right: float, *, factors: bool
) -> float:
    """Bound the real parts by a test of definiteness, for a matrix with A's eigenvalues."""
    spectrum = spectrum_of(operator)
    if spectrum.is_real:
        hermitian = a.like(t.real * a.local)
    else:
        hermitian = a.like((t * a.local + t.conjugate() * a.adjoint().local) / 2)
    mass = operator.mass.rows if operator.mass else None
    least = a.layout.largest(hermitian.diagonal().real / (mass.diagonal().real if mass else 1))
    for x in _ABSCISSAS:
        if least < x < right and operator.is_definite(
            hermitian.subtracted_from(x, mass), factors=factors
        ):
            return x
    return right


def _irreducible_blocks(operator: Operator, a: SparseRows) -> SparseRows:
    """Drop the entries that lie on no cycle of the graph. The eigenvalues stay the same."""
    labels = components(a.like(a.local != 0), "strong", operator.notify).labels
    return _with_values(a, a.local.data * np.equal(*labels_at_ends(a, labels)))


def _cycle_height(
    operator: Operator, a: SparseRows, right: float, depth: float, height: float
) -> float:
    """Tighten the bound on |Im| for the undamped modes of a chain or a Markov generator.

    With N states and rates of one sign, |Im z| ≤ (right − Re z)·N/π (Dmitriev and Dynkin). A mode
    of frequency ω dies in a state whose rate is far below ω, so only connected fast states count.
    """
    comm, rates, entries = a.layout.comm, -a.diagonal(), a.entries()
    if not everywhere(comm, not (entries.values[entries.rows != entries.cols] < 0).any()):
        return height
    slope = (right + depth) / math.pi
    height, slower = min(height, slope * a.layout.n), np.minimum(*labels_at_ends(a, rates))
    while height > _WORTH_A_GRAPH_SEARCH:
        most = 0
        if not everywhere(comm, bool((rates < height / 8).all())):
            fast = _with_values(a, entries.values * (slower >= height / 8))
            most = components(a.like(fast.local != 0), "weak", operator.notify).largest
        if slope * (most + 1) >= height / 2:
            break
        height /= 2
    return height


def _with_values(a: SparseRows, values: Array) -> SparseRows:
    local = a.local.copy()
    local.data = values
    return a.like(local)


def _abscissas(right: float, norm: float) -> Array:
    """Points of [−norm, right] that crowd towards 0 and `right`, in ratios of at most 1.5."""
    span = max(2 * norm, 1)
    steps = np.concatenate([[0], np.geomspace(0.1, span, min(int(2.5 * np.log(span)) + 8, 150))])
    xs = np.concatenate([-steps, steps, right - steps if abs(right) > 1 else [right], [-norm]])
    return np.unique(np.clip(xs, min(-norm, right), right))
