"""Regions that are proved to hold the spectrum of a matrix: Gershgorin's and Bendixson's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import UNIT_ROUNDOFF, Array, Sparse
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.rows import SparseRows
from psimpi.distributed.sparse import abs_sums
from psimpi.spectrum.shapes import Box

# Relative to the terms of a sum: twice the bound on its rounding, for a row of 64 entries.
ROUNDING_MARGIN = 128 * UNIT_ROUNDOFF
_POLYGON_SIDES = 24  # above the real axis; the corners then overshoot a circle by 0.2%


def disc_ends(a: DistMatrix | Sparse, axis: int = 1) -> tuple[Array, Array]:
    """Return the left and the right end of each row's disc, or each column's. Collective.

    The rightmost end by rows is the logarithmic ∞-norm μ, for which ‖exp(A)‖∞ ≤ exp(μ).
    """
    centres = a.diagonal()
    radii = _radii(abs_sums(a, axis), centres)
    return centres.real - radii, centres.real + radii


def _radii(sums: Array, centres: Array) -> Array:
    return np.asarray(np.maximum(sums - np.abs(centres), 0))


def scaled_discs(a: Sparse, rate: float, factor: Callable[[Sparse], Any]) -> tuple[float, float]:
    """Return the rightmost end of the discs of X⁻¹AX, and cond(X), or infinities.

    The diagonal X brings that end below −rate if any does. Let G have the real parts of A's
    diagonal and the moduli of its other entries. The end is max(Gx/x) for x = diag(X) > 0, and if
    it can be below −rate, then −(G + rate)⁻¹·1 is such an x. `factor` gives LU factors, or None.
    """
    diagonal = sparse.diags_array(a.diagonal())
    G = abs(a - diagonal) + diagonal.real
    factors = factor(G + rate * sparse.eye_array(a.shape[0]))
    x = None if factors is None else -factors.solve(np.ones(a.shape[0]))
    if x is None or not x.min() > 0:
        return np.inf, np.inf
    with np.errstate(all="ignore"):
        ends = (G @ x + ROUNDING_MARGIN * (abs(a) @ x)) / x
        return float(ends.max()), float(x.max() / x.min())


class Discs:
    """Gershgorin's discs for this rank's rows."""

    def __init__(self, matrix: SparseRows, weights: Array | None = None) -> None:
        self._layout, self.centres = matrix.layout, matrix.diagonal()
        self.radii = _radii(matrix.abs_sums(), self.centres)
        if weights is not None:
            self.centres, self.radii = weights * self.centres, weights * self.radii

    @cached_property
    def box(self) -> Box:
        """The box round all ranks' discs. Collective."""
        ends = []
        for parts in (
            self.centres.real,
            self.centres.imag if self.centres.dtype.kind == "c" else 0,
        ):
            ends.append(-self._layout.largest(self.radii - parts, -np.inf))
            ends.append(self._layout.largest(self.radii + parts, -np.inf))
        return Box(*ends)

    def heights(self, x: float, slack: float) -> Array:
        """Return how far from the real axis each disc reaches at real parts within `slack` of x."""
        gap = np.abs(self.centres.real - x)
        chord = np.sqrt(np.maximum(self.radii - gap, 0)) * np.sqrt(self.radii + gap)
        return np.where(gap <= self.radii + slack, np.abs(self.centres.imag) + chord, 0)


@dataclass(frozen=True)
class Bounds:
    """A box that holds the spectrum, and the families of discs that each hold it too.

    `box.right` also bounds the growth of exp(tA), in the 1-, 2- or ∞-norm.
    """

    box: Box
    discs: tuple[Discs, ...]


def sparse_bounds(a: SparseRows, weights: Array | None = None, *, is_hermitian: bool) -> Bounds:
    """Intersect the discs by rows and by columns with Bendixson's box. Collective.

    With `weights`, bound xᴴAx/xᴴDx for D = diag(1/weights) instead, by Bendixson's box alone.
    """
    if is_hermitian:
        box = Discs(a, weights).box
        return Bounds(Box(box.left, box.right), ())
    adjoint = a.adjoint()
    real = Discs(a.like((a.local + adjoint.local) / 2), weights).box
    imaginary = Discs(a.like((a.local - adjoint.local) / 2), weights).box
    box = Box(real.left, real.right, imaginary.bottom, imaginary.top)
    if weights is not None:
        return Bounds(box, ())
    discs = Discs(a), Discs(adjoint.like(adjoint.local.conj(copy=False)))
    return Bounds(box.within(discs[0].box).within(discs[1].box), discs)


def numerical_range_corners(a: Sparse) -> Array:
    """Return the corners of a polygon that holds the numerical range.

    Its side in the direction θ is Gershgorin's bound for the Hermitian part of exp(−iθ)·A.
    """
    is_real = a.dtype.kind != "c"  # then the lower half mirrors the upper one
    angles = np.linspace(0, 2 * np.pi, 2 * _POLYGON_SIDES + 1)
    normals = np.exp(1j * angles[: _POLYGON_SIDES + 1 if is_real else None])
    adjoint = sparse.csr_array(a.conj().T)
    parts = (a + adjoint) / 2, (a - adjoint) / 2j
    h = np.array([disc_ends(w.real * parts[0] + w.imag * parts[1])[1].max() for w in normals])
    corners = 1j * (h[1:] * normals[:-1] - h[:-1] * normals[1:]) / np.sin(angles[1])
    return np.append(corners, corners.conj() if is_real else [])
