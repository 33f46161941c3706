"""Regions that are proved to hold the spectrum of a matrix: Gershgorin's and Bendixson's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from psimpi.array_types import UNIT_ROUNDOFF, Array, Sparse
from psimpi.backends import row_passes
from psimpi.backends.mpi import largest_each
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.rows import RowLayout, SparseRows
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


class Discs(NamedTuple):
    """Gershgorin's discs for this rank's rows."""

    centres: Array
    radii: Array

    def heights(self, x: float, slack: float) -> Array:
        """Return how far from the real axis each disc reaches at real parts within `slack` of x."""
        gap = np.abs(self.centres.real - x)
        chord = np.sqrt(np.maximum(self.radii - gap, 0)) * np.sqrt(self.radii + gap)
        return np.where(gap <= self.radii + slack, np.abs(self.centres.imag) + chord, 0)


@dataclass(frozen=True)
class Bounds:
    """A box that holds the spectrum, and the families of discs that each hold it too.

    `box.right` also bounds the growth of exp(tA), in the 1-, 2- or ∞-norm. `outer` is Bendixson's
    box, which holds the numerical range, and so bounds that growth for a complex t too.
    """

    box: Box
    outer: Box
    discs: tuple[Discs, ...] = ()


def all_discs(a: SparseRows) -> Discs:
    """Return the discs of A, Aᴴ, (A + Aᴴ)/2 and (A − Aᴴ)/2: a row of radii each. Collective."""
    if a.layout.comm.size == 1 and (found := row_passes.discs(a.local)):
        return Discs(*found)
    own, adjoint = a.local, a.adjoint().local
    matrices = (a.like(x) for x in (own, adjoint, (own + adjoint) / 2, (own - adjoint) / 2))
    return Discs(a.diagonal(), np.array([_radii(x.abs_sums(), x.diagonal()) for x in matrices]))


def hermitian_discs(a: SparseRows) -> Discs:
    """Return the same for a Hermitian matrix, without its transpose."""
    centres = a.diagonal()
    return Discs(centres, np.outer([1, 1, 1, 0], _radii(a.abs_sums(), centres)))


def sparse_bounds(
    layout: RowLayout, discs: Discs, weights: Array | None = None, *, is_hermitian: bool
) -> Bounds:
    """Intersect the discs by rows and by columns with Bendixson's box. Collective.

    With `weights`, bound xᴴAx/xᴴDx for D = diag(1/weights) instead, by Bendixson's box alone.
    """
    centres, radii = discs if weights is None else (weights * x for x in discs)
    sides = (-centres.real, centres.real, -centres.imag, centres.imag)[: 4 - 2 * is_hermitian]
    kinds = radii[2:3] if is_hermitian else radii
    ends = np.array([(kinds + side).max(axis=1, initial=-np.inf) for side in sides])
    ends = largest_each(layout.comm, ends)
    ends[::2] *= -1
    boxes = [Box(*column) for column in ends.T.tolist()]
    if is_hermitian:
        return Bounds(boxes[0], boxes[0])
    outer = Box(boxes[2].left, boxes[2].right, boxes[3].bottom, boxes[3].top)
    if weights is not None:
        return Bounds(outer, outer)
    families = Discs(centres, radii[0]), Discs(centres, radii[1])
    return Bounds(outer.within(boxes[0]).within(boxes[1]), outer, families)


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
