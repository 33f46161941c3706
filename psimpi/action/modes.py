"""f(A)·b on one process, from the eigenvectors of A = c·H + s·M with a Hermitian H.

LAPACK's eigenvalues are off by a few units of ‖A‖, and t multiplies that. Where it matters, the
residual is formed with split products. Then V⁻¹·M⁻¹·H·V is Λ + G with a known G, and to first order
f(Λ + G) is f(Λ) plus G times the divided differences of f, entry by entry (Daleckii and Krein).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh, eigh_tridiagonal

from psimpi.action.array_products import divisors
from psimpi.action.request import Request
from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends.compensated import product_with_error, split_product
from psimpi.distributed.sparse import bandwidth
from psimpi.errors import StalledError
from psimpi.scalar.function import Function
from psimpi.tasks import Outcome

# Accuracy.
MOVED = 4 * UNIT_ROUNDOFF  # times ‖H‖: the change in H that LAPACK's pairs belong to
MOST_MOVED = 1e-3  # times 1/t; beyond it the slopes at the eigenvalues found say nothing
_STEP = 2.0**-14  # of the central differences
_RESOLVED = 1e-3  # a larger second difference, relative to f, shows a pole within 50 steps
_NEAR = 10.0  # times their coupling: two eigenvalues this close count as one
_APART = 1e4  # times their error: a first-order change of such vectors gains as much
# Speed.
_SPARSE = 0.05  # of entries, below which a sparse product is the quicker
_STEPS = np.array([0, -1, 1]).reshape(3, 1, 1)


class Scalars:
    """Functions of z at some eigenvalues, in a row for each: `values`, `slopes` and `bends`.

    The last are the moduli of second derivatives, and are infinite near a pole.
    """

    def __init__(self, functions: Sequence[Function], z: Array) -> None:
        times, weights = np.array([(f.t, f.weight) for f in functions]).T[..., np.newaxis]
        self._times, self._z, x = times, z, times * z
        steps = _STEP + 8 * UNIT_ROUNDOFF * np.abs(x)
        points = x + _STEPS * steps + 0j
        if len(functions) == 1:
            found = functions[0].values(points.ravel()).reshape(points.shape)
        else:  # those that differ only in their time and weight are evaluated together
            found, kinds = np.empty_like(points), [replace(f, t=1, weight=1) for f in functions]
            for f in dict.fromkeys(kinds):
                places = [i for i, kind in enumerate(kinds) if kind == f]
                found[:, places] = f.values(points[:, places].ravel()).reshape(3, len(places), -1)
        self.values, below, above = weights * found
        self.slopes = times * (above - below) / (points[2] - points[1])
        self.size = np.maximum.reduce(np.abs(self.values), axis=1, keepdims=True, initial=0)
        bends = np.abs(above + below - 2 * self.values)
        bends[bends > _RESOLVED * self.size] = np.inf
        self.bends = bends * np.abs(times / steps) ** 2

    @cached_property
    def rounded(self) -> Array:
        """The change in z that undoes the rounding of t·z."""
        lost = product_with_error(self._times, self._z)[1]
        return np.asarray(lost / np.where(self._times, self._times, 1))

    def beyond_slope(self, change: Array | float) -> Array:
        """Return the error of following the slopes over a change in z."""
        error = (self.bends * change + 4 * _STEP**2 * np.abs(self.slopes)) * change
        return np.where(self.bends < np.inf, error, np.inf)


def relative_errors(errors: Array, norms: Array, request: Request) -> Array:
    """Divide absolute errors by the outputs' norms. Both are by output, column and norm."""
    scales = divisors(norms.max(axis=0) if request.is_trajectory else norms)
    return np.where(norms < np.inf, errors / scales, np.inf)


class _Coupling(NamedTuple):
    """G, split into the entries of `near` eigenvalues and the `far` ones over their distance."""

    near: Array
    far: Array
    norm: float


class Modes:
    """The eigenvalues of M⁻¹A, and the vectors V with VᴴMV = I, for an array or a sparse matrix.

    A is turn·(H + i·offset·M), but for a part whose norm, divided by M, is about `rest`.
    """

    def __init__(self, a: Any, mass: Any, turn: complex, *, is_exact: bool) -> None:
        self._mass, self._turn, self._offset, self.rest = mass, turn, 0.0, 0.0
        self._is_real = a.dtype.kind != "c" and (mass is None or mass.dtype.kind != "c")
        h = a if turn == 1 else a * turn.conjugate()
        if not is_exact:
            skew, n = (h - h.conj().T) / 2, a.shape[0]
            h, weights = h - skew, np.ones(n) if mass is None else mass.diagonal().real
            self._offset = float((skew.diagonal().imag / weights)[np.argmax(weights)])
            if self._offset:
                eye = sparse.eye_array if sparse.issparse(a) else np.eye
                skew = skew - 1j * self._offset * (eye(n) if mass is None else mass)
            self.rest = float((abs(skew).sum(axis=1) / weights).max())
        is_real = h.dtype.kind != "c" or not (h.data if sparse.issparse(h) else h).imag.any()
        h = h.real if is_real else h
        self._h = sparse.csr_array(h) if sparse.issparse(h) else np.ascontiguousarray(h)

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        h, mass = self._h, None if self._mass is None else self._mass.toarray()
        try:
            if sparse.issparse(h) and mass is None and h.dtype == float and bandwidth(h) == 1:
                w, v = eigh_tridiagonal(h.diagonal(), h.diagonal(1), check_finite=False)
            else:
                h = h if isinstance(h, np.ndarray) else h.toarray()
                w, v = eigh(h, mass, driver="evd" if mass is None else "gvd", check_finite=False)
        except np.linalg.LinAlgError:
            raise StalledError("LAPACK has found no eigenvectors") from None
        return w, v

    @cached_property
    def _spread(self) -> tuple[float, float]:
        """About the 2-norm and the largest entry of V·e, for a unit vector e with no pattern."""
        moduli = np.abs(self._pairs[1])
        longest = 1.0 if self._mass is None else math.sqrt((moduli**2).sum(axis=0).max())
        return longest, float(moduli.max())

    @property
    def radius(self) -> float:
        """The largest modulus of an eigenvalue."""
        return float(np.abs(self._pairs[0]).max() + abs(self._offset))

    def pairs(self, *, refined: bool) -> tuple[Array, Array, float]:
        """Return the eigenvalues, V, and the change in A that they belong to.

        Refining moves each vector by first order, and diagonalises each cluster anew.
        """
        (w, v), moved = self._pairs, MOVED * self.radius
        rest = self.rest + (moved if self._turn.real and self._turn.imag else 0)
        if refined:
            g, apart = self._residual(), np.diff(w) > _APART * moved
            clusters = np.append(0, np.cumsum(apart))
            v = v + v @ (g / np.where(clusters == clusters[:, None], np.inf, w - w[:, None]))
            w, moved, unrefined = w + g.diagonal().real, moved / _APART, w
            for own in np.split(np.arange(len(w)), np.flatnonzero(apart) + 1):
                if len(own) > 1:
                    first = unrefined[own[0]]
                    shifts, turn = np.linalg.eigh(
                        g[np.ix_(own, own)] + np.diag(unrefined[own] - first)
                    )
                    w[own], v[:, own] = first + shifts, v[:, own] @ turn
        is_real = self._turn == 1 and not self._offset
        return w if is_real else self._turn * (w + 1j * self._offset), v, moved + rest

    def _residual(self) -> Array:
        """Return G."""
        (w, v), h = self._pairs, self._h
        is_thin = not sparse.issparse(h) and np.count_nonzero(h) < _SPARSE * h.size - 10_000
        high, low = split_product(sparse.csr_array(h) if is_thin else h, v)
        weighted, rest = (v, 0 * w) if self._mass is None else split_product(self._mass, v)
        scaled, lost = product_with_error(weighted, w)
        return np.asarray(v.conj().T @ ((high - scaled) + (low - lost - rest * w)))

    @cached_property
    def _coupling(self) -> _Coupling:
        w, g = self._pairs[0], self._residual()
        gaps, moduli = w[:, np.newaxis] - w, np.abs(g)
        is_near = np.abs(gaps) <= _NEAR * moduli
        gaps[is_near] = np.inf
        norm = math.sqrt(moduli.sum(axis=0).max() * moduli.sum(axis=1).max())
        return _Coupling(g * is_near, g / gaps, norm)

    def apply(self, request: Request, inputs: Sequence[Array]) -> tuple[Array, float, Outcome]:
        """Return the outputs and their relative error, with the correction if that is needed."""
        w, v = self._pairs
        z, radius = self._turn * (w + 1j * self._offset), max(-w[0], w[-1]) + abs(self._offset)
        if not MOVED * radius * max(map(abs, request.times)) < MOST_MOVED:
            raise StalledError("the eigenvalues are too uncertain for so long a time")
        tables = [Scalars(functions, z) for functions in zip(*request.outputs, strict=True)]
        # Modes come first, then outputs, then columns.
        parts = [self._parts(b)[:, np.newaxis] for b in inputs]
        # Unless c lies on an axis, A/c and c·w have been rounded.
        rest = self.rest + (MOVED * radius if self._turn.real and self._turn.imag else 0)
        for corrects in (False, True):
            modal, errors = np.zeros((), complex), np.zeros(())
            for f, c in zip(tables, parts, strict=True):
                term, moved = f.values.T[..., np.newaxis] * c, MOVED * radius + rest
                if corrects:
                    term = term + self._correction(f, c, term)
                    moved += self._coupling.norm
                error = np.abs(f.slopes) * (rest if corrects else moved) + f.beyond_slope(moved)
                error = (
                    error.max(axis=1, keepdims=True) + 2 * UNIT_ROUNDOFF * len(w) ** 0.5 * f.size
                )
                modal, errors = modal + term, errors + error * np.hypot.reduce(np.abs(c), axis=0)
            values = mixed_product(v, modal).swapaxes(0, 1)
            moduli = np.abs(values)
            norms = np.array([np.hypot.reduce(moduli, axis=1), moduli.max(axis=1)]).transpose(
                1, 2, 0
            )
            worst = relative_errors(np.multiply.outer(errors, self._spread), norms, request).max(
                initial=0
            )
            if not worst > max(request.tol, request.enough):
                break
        is_real = self._is_real and request.is_real and all(b.dtype.kind != "c" for b in inputs)
        outcome = Outcome(precision="extended" if corrects else "double")
        return np.ascontiguousarray(values.real if is_real else values), float(worst), outcome

    def _parts(self, b: Array) -> Array:
        """Return V⁻¹·b. V is orthonormal only to rounding, which one refinement removes."""
        v, mass = self._pairs[1], self._mass

        def divided(x: Array) -> Array:
            return mixed_product(v.T, (x if mass is None else mass @ x).conj()).conj()

        parts = divided(b)
        return np.asarray(parts + divided(b - mixed_product(v, parts)))

    def _correction(self, f: Scalars, c: Array, term: Array) -> Array:
        """Return Σ_j f[z_i, z_j]·G_ij·c_j, where `term` is f·c."""
        g = self._coupling
        values, slopes, rounded = (x.T[..., np.newaxis] for x in (f.values, f.slopes, f.rounded))
        close = self._turn * mixed_product(g.near, c) + rounded * c
        return np.asarray(
            values * mixed_product(g.far, c) - mixed_product(g.far, term) + slopes * close
        )


def mixed_product(a: Array, x: Array) -> Array:
    """Multiply along the first axis of x, in one product. A real matrix stays real."""
    block = np.ascontiguousarray(x).reshape(len(a), -1)
    is_mixed = a.dtype.kind != "c" == x.dtype.kind
    return np.asarray((a @ block.view(float)).view(complex) if is_mixed else a @ block).reshape(
        x.shape
    )
