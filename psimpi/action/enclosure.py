"""A region that is proved to hold the spectrum, as points that cover it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psimpi.action.backend import Backend
from psimpi.action.functions import LARGEST_EXPONENT
from psimpi.array_types import Array
from psimpi.distributed.rows import SparseRows

_DECAYED = 30.0  # this far left of the rightmost point, exp is too small for its phase to matter
# Where Gershgorin's bound passes the middle one, each is tried at the price of a factorisation.
_ABSCISSAS = (4.0, 50.0, LARGEST_EXPONENT)
_HEIGHTS = np.concatenate([[0], np.geomspace(1e-3, 0.1, 5), np.linspace(0.2, 1, 7)])


@dataclass(frozen=True)
class Enclosure:
    """Every eigenvalue has Re ≤ `right` and modulus ≤ `norm`; the undamped have |Im| ≤ `height`."""

    norm: float
    right: float
    height: float
    points: Array


class _Discs(NamedTuple):
    """Gershgorin's discs for this rank's rows."""

    centres: Array
    radii: Array

    @classmethod
    def of(cls, matrix: SparseRows) -> "_Discs":
        centres = matrix.local.diagonal(matrix.layout.mine.start)
        return cls(centres, np.maximum(abs(matrix.local).sum(axis=1) - np.abs(centres), 0))

    def moduli(self) -> Array:
        return np.asarray(np.abs(self.centres) + self.radii)

    def heights(self, x: float) -> Array:
        gap = np.abs(self.centres.real - x)
        chord = np.sqrt(np.maximum(self.radii - gap, 0)) * np.sqrt(self.radii + gap)
        # The points lie on a few vertical lines, which must not miss a small disc between them.
        counts = gap <= self.radii + max(abs(x), 1) / 2
        return np.where(counts, np.abs(self.centres.imag) + chord, 0)


def enclose(backend: Backend) -> Enclosure:
    """Intersect Gershgorin's discs by rows and by columns with Bendixson's box. Collective."""
    a = backend.rows
    adjoint = a.adjoint()
    hermitian = a.like((a.local + adjoint.local) / 2)
    families = _Discs.of(a), _Discs.of(adjoint)
    norm = min(a.layout.largest(discs.moduli()) for discs in families)
    skew = a.layout.largest(_Discs.of(a.like((a.local - adjoint.local) / 2)).moduli())
    right = min(
        a.layout.largest(discs.centres.real + discs.radii, -np.inf)
        for discs in (*families, _Discs.of(hermitian))
    )
    if right > _ABSCISSAS[1]:
        least = a.layout.largest(families[0].centres.real)
        trials = (x for x in _ABSCISSAS if least < x < right)
        right = next(
            (x for x in trials if backend.is_definite(hermitian.subtracted_from(x))), right
        )

    xs = _abscissas(right, norm)
    heights = np.zeros(len(xs))
    if skew:
        heights[:] = [min(skew, *(a.layout.largest(d.heights(x)) for d in families)) for x in xs]
    points = (xs[:, None] + 1j * heights[:, None] * _HEIGHTS).ravel()
    if a.local.dtype.kind == "c":
        points = np.concatenate([points, points.conj()])
    height = float(heights[xs >= min(right, 0) - _DECAYED].max())
    return Enclosure(norm, right, height, np.unique(points))


def _abscissas(right: float, norm: float) -> Array:
    """Points of [−norm, right] that crowd towards 0 and `right`, in ratios of at most 1.5."""
    span = max(2 * norm, 1)
    steps = np.concatenate([[0], np.geomspace(0.1, span, min(int(2.5 * np.log(span)) + 8, 150))])
    xs = np.concatenate([-steps, steps, right - steps if abs(right) > 1 else [right], [-norm]])
    return np.unique(np.clip(xs, min(-norm, right), right))
