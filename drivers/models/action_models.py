"""Operators whose φ-functions are known in long double, by their modes or by Taylor's series."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.fft
from flint import acb_mat, ctx
from scipy import sparse

from models.references import Array

LONG = np.longdouble
LONG_COMPLEX = np.clongdouble
PI = np.arccos(LONG(-1))

_SERIES_TERMS = 48
_EIGEN_BITS = 192
_NORM_OF_A_STEP = 4.0
_NEGLIGIBLE = 1e-21

Transform = Callable[[Array], Array]


def scalar_phi(z: Array, ell: int) -> Array:
    """φ_ℓ of each entry: by its series near zero, and by the recurrence elsewhere."""
    values = np.asarray(np.exp(z))
    if ell == 0:
        return values
    near = np.abs(z) < ell + 1
    for k in range(ell):
        values = (values - 1 / LONG(math.factorial(k))) / np.where(near, 1, z)
    small = z[near]
    total = np.ones_like(small)
    for k in range(_SERIES_TERMS, 0, -1):
        total = 1 + total * small / (k + ell)
    values[near] = total / math.factorial(ell)
    return values


def widened(x: Any) -> Any:
    """An array or a sparse matrix in long double."""
    return x.astype(np.result_type(x.dtype, LONG))


@dataclass(frozen=True)
class Modal:
    """M⁻¹A = V·diag(values)·V⁻¹. The transforms apply V⁻¹ and V to a block of columns."""

    matrix: Any
    values: Array
    to_modes: Transform
    from_modes: Transform
    mass: Any = None

    def apply(self, weights: Array, b: Array) -> Array:
        """V·diag(weights)·V⁻¹·b."""
        return self.from_modes(weights[:, None] * self.to_modes(b))

    def phi(self, ell: int, t: Any, b: Array) -> Array:
        """φ_ℓ(t·M⁻¹A)·b."""
        return self.apply(scalar_phi(t * self.values, ell), b)

    def times(self, factor: complex, shift: float = 0.0) -> "Modal":
        """factor·M⁻¹A + shift·I."""
        matrix = factor * self.matrix + shift * _mass_of(self)
        return replace(self, matrix=matrix, values=factor * self.values + shift)


@dataclass(frozen=True)
class Series:
    """A matrix of modest norm. If `damped`, then ‖exp(tA)‖ ≲ exp(−t/2) for t ≥ 0."""

    matrix: Any
    damped: bool = False
    mass: None = None

    def phi(self, ell: int, t: Any, b: Array) -> Array:
        """φ_ℓ(tA)·b, as y(1) for y′ = tA·y + b·s^(ℓ−1)/(ℓ−1)!, in steps of Taylor's series."""
        steps = max(1, math.ceil(abs(t) * row_norm(self.matrix) / _NORM_OF_A_STEP))
        h = 1 / LONG(steps)
        B = sparse.csr_array(self.matrix * (t * h))
        y = b if ell == 0 else np.zeros_like(b)
        for step in range(steps):
            term, k = y, 0
            floor = _NEGLIGIBLE * np.abs(b if step == 0 else y).max(axis=0) / math.factorial(ell)
            while k < ell or k % 4 or (np.abs(term).max(axis=0) > floor).any():
                term = B @ term
                if k < ell:
                    power = ell - 1 - k
                    divisor = math.factorial(k) * math.factorial(power)
                    term = term + b * (h ** (k + 1) * (step * h) ** power / divisor)
                k += 1
                term /= k
                y = y + term
        return y


Model = Modal | Series


def row_norm(matrix: Any) -> float:
    """The ∞-norm of a sparse matrix."""
    return float(abs(matrix).sum(axis=1).max())


def banded(n: int, bands: dict[int, Any]) -> Any:
    """The sparse matrix in long double with these diagonals, by their offsets."""
    return sparse.diags_array(
        list(bands.values()), offsets=list(bands), shape=(n, n), format="csr", dtype=LONG
    )


def _mass_of(model: Modal) -> Any:
    return banded(len(model.values), {0: 1.0}) if model.mass is None else model.mass


def dirichlet_line(n: int) -> Modal:
    """tridiag(1, −2, 1), by the sine transform."""
    return Modal(
        banded(n, {-1: 1.0, 0: -2.0, 1: 1.0}),
        -4 * np.sin(np.arange(1, n + 1) * PI / (2 * n + 2)) ** 2,
        lambda b: scipy.fft.dst(b, type=1, axis=0),
        lambda b: scipy.fft.idst(b, type=1, axis=0),
    )


def neumann_line(n: int) -> Modal:
    """The second difference with no flux at the ends, by the cosine transform."""
    return Modal(
        banded(n, {-1: 1.0, 0: np.r_[-1.0, np.full(n - 2, -2.0), -1.0], 1: 1.0}),
        -4 * np.sin(np.arange(n) * PI / (2 * n)) ** 2,
        lambda b: scipy.fft.dct(b, axis=0),
        lambda b: scipy.fft.idct(b, axis=0),
    )


def ring(n: int, rates: dict[int, float]) -> Modal:
    """(A·u)_i = Σ rates[j]·(u_{i+j} − u_i), with indices modulo n, by Fourier's transform."""
    index = np.arange(n)
    offsets, weights = np.array([*rates]), np.array([*rates.values()], LONG)
    angles = PI * ((index[:, None] * offsets + n // 2) % n - n // 2) / n
    values = (1j * np.sin(2 * angles) - 2 * np.sin(angles) ** 2) @ weights
    places = np.repeat(index, len(rates)), ((index[:, None] + offsets) % n).ravel()
    matrix = sparse.csr_array((np.tile(weights, n), places), shape=(n, n))
    return Modal(matrix - banded(n, {0: weights.sum()}), values, _fourier, _inverse_fourier)


def complete_graph(n: int) -> Modal:
    """The adjacency matrix of the complete graph."""
    values = np.r_[n - 1, np.full(n - 1, -1)].astype(LONG)
    return Modal(sparse.csr_array(1 - np.eye(n, dtype=LONG)), values, _fourier, _inverse_fourier)


def _fourier(b: Array) -> Array:
    return np.asarray(scipy.fft.fft(b, axis=0))


def _inverse_fourier(b: Array) -> Array:
    return np.asarray(scipy.fft.ifft(b, axis=0))


def small_pencil(a: Array, mass: Array | None = None, more_bits: int = 0) -> Modal:
    """A small diagonalisable matrix or pencil, by its eigenvectors in long floats."""
    with ctx.workprec(_EIGEN_BITS + more_bits):
        balls = acb_mat(a.tolist())
        if mass is not None:
            balls = acb_mat(mass.tolist()).solve(balls).mid()
        roots, right = balls.eig(right=True, algorithm="approx")
        V = _long(right.entries()).reshape(a.shape)
        W = _long(right.inv().entries()).reshape(a.shape)
        values = _long(roots)
    return Modal(
        sparse.csr_array(widened(a)),
        values,
        lambda b: W @ b,
        lambda b: V @ b,
        None if mass is None else sparse.csr_array(widened(mass)),
    )


def _long(balls: Sequence[Any]) -> Array:
    heads = [complex(ball) for ball in balls]
    tails = [complex(ball - head) for ball, head in zip(balls, heads, strict=True)]
    return np.array(heads, LONG_COMPLEX) + np.array(tails, LONG_COMPLEX)


def triangular_blocks(blocks: Array) -> Modal:
    """The direct sum of lower triangular blocks, by substitution for the eigenvectors.

    A diagonal entry may repeat within a block only where its columns are zero.
    """
    count, m, _ = blocks.shape
    blocks = widened(blocks)
    values = np.einsum("kii->ki", blocks)
    gaps = values[:, None, :] - values[:, :, None]
    gaps[gaps == 0] = 1
    V = np.tile(np.eye(m, dtype=LONG), (count, 1, 1))
    W = V.copy()
    for i in range(1, m):
        V[:, i, :i] = (blocks[:, i, None, :i] @ V[:, :i, :i])[:, 0] / gaps[:, i, :i]
    for j in reversed(range(m - 1)):
        rest = slice(j + 1, m)
        W[:, rest, j] = (W[:, rest, rest] @ blocks[:, rest, j, None])[..., 0] / gaps[:, j, rest]
    layout = blocks, np.arange(count), np.arange(count + 1)
    return Modal(
        sparse.csr_array(sparse.bsr_array(layout)),
        values.ravel(),
        lambda b: (W @ b.reshape(count, m, -1)).reshape(b.shape),
        lambda b: (V @ b.reshape(count, m, -1)).reshape(b.shape),
    )


def _on_both_axes(outer: Transform, inner: Transform, m: int, n: int) -> Transform:
    def transform(b: Array) -> Array:
        turned = outer(b.reshape(m, -1)).reshape(m, n, -1).swapaxes(0, 1)
        return inner(turned.reshape(n, -1)).reshape(n, m, -1).swapaxes(0, 1).reshape(b.shape)

    return transform


def kronecker_sum(factors: Sequence[Modal]) -> Modal:
    """The operator on the product of the factors' grids."""

    def pair(p: Modal, q: Modal) -> Modal:
        sizes = len(p.values), len(q.values)
        plain = p.mass is None and q.mass is None
        return Modal(
            sparse.kron(p.matrix, _mass_of(q), "csr") + sparse.kron(_mass_of(p), q.matrix, "csr"),
            (p.values[:, None] + q.values).ravel(),
            _on_both_axes(p.to_modes, q.to_modes, *sizes),
            _on_both_axes(p.from_modes, q.from_modes, *sizes),
            None if plain else sparse.kron(_mass_of(p), _mass_of(q), "csr"),
        )

    return reduce(pair, factors)


def scaled_copies(block: Modal, factors: Array) -> Modal:
    """The direct sum of factor·block over the factors."""
    sizes = len(factors), len(block.values)
    return Modal(
        sparse.kron(banded(len(factors), {0: factors}), block.matrix, "csr"),
        (factors[:, None] * block.values).ravel(),
        _on_both_axes(np.asarray, block.to_modes, *sizes),
        _on_both_axes(np.asarray, block.from_modes, *sizes),
    )


def permuted(model: Modal, order: Array) -> Modal:
    """The same operator with its unknowns in another order."""
    back = np.argsort(order)
    return Modal(
        sparse.csr_array(model.matrix)[order][:, order],
        model.values,
        lambda b: model.to_modes(b[back]),
        lambda b: model.from_modes(b)[order],
        None if model.mass is None else sparse.csr_array(model.mass)[order][:, order],
    )


def first_order(space: Modal, friction: float, viscosity: float, unit: float) -> Modal:
    """u″ = K·u − friction·u′ + viscosity·K·u′, for the unknowns u and u′/unit."""
    n, K = len(space.values), space.matrix
    identity = banded(n, {0: 1.0})
    half = (friction - viscosity * space.values) / 2
    fast = (-half - np.sqrt((half**2 + space.values).astype(LONG_COMPLEX)))[:, None]
    slow = -space.values[:, None] / fast

    def to_modes(b: Array) -> Array:
        u, v = space.to_modes(b[:n]), unit * space.to_modes(b[n:])
        return np.vstack([(v - slow * u) / (fast - slow), (fast * u - v) / (fast - slow)])

    def from_modes(c: Array) -> Array:
        velocity = (fast * c[:n] + slow * c[n:]) / unit
        return np.vstack([space.from_modes(c[:n] + c[n:]), space.from_modes(velocity)])

    rows = [[None, unit * identity], [K / unit, viscosity * K - friction * identity]]
    values = np.vstack([fast, slow]).ravel()
    return Modal(sparse.block_array(rows, format="csr"), values, to_modes, from_modes)
