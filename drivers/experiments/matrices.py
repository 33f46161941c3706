"""The paper's matrices in sparse form, and the eigenpairs that 𝒜₂'s Kronecker structure gives."""

import math
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from models.references import Array, a1_dense
from psimpi import InputError

A1_ORDER, A2_ORDER = 1024, 10000
THETA = 4
DRIFT_X, DRIFT_Y = 10, 100


def a1_root(n: int) -> tuple[Any, int]:
    """Return B = 𝒜₁/2^s and s, the least for which ‖B‖∞ ≤ θ."""
    a = a1_dense(n)
    s = max(math.ceil(math.log2(np.linalg.norm(a, np.inf) / THETA)), 0)
    return sparse.csr_array(a / 2**s), s


def a2_factors(n: int) -> tuple[Array, Array]:
    """Return the tridiagonal X and Y of 𝒜₂ = I ⊗ X + Y ⊗ I."""
    m = math.isqrt(max(n, 1))
    if m * m != n:
        raise InputError(f"n is {n}, but A2 needs a perfect square; try {m**2} or {(m + 1) ** 2}")
    above, below = np.eye(m, k=1), np.eye(m, k=-1)
    second = (below - 2 * np.eye(m) + above) * (m + 1) ** 2
    drift = np.arange(1, m + 1)[:, None] / 2 * (above - below)
    return second - DRIFT_X * drift, second - DRIFT_Y * drift


def a2(n: int) -> Any:
    """Return 𝒜₂ as a sparse matrix."""
    return sparse.csr_array(sparse.kronsum(*map(sparse.csr_array, a2_factors(n))))


def _factor_spectrum(T: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, rightmost first, and their condition numbers.

    T = S·H·S⁻¹ for a diagonal S and a symmetric H, whose eigenvalues are perfectly conditioned.
    """
    below, above = np.diag(T, -1), np.diag(T, 1)
    if not (above > 0).all():
        raise InputError("the spectrum of A2 is found only where it is real: for n from 2209 up")
    values, V = scipy.linalg.eigh_tridiagonal(np.diag(T), np.sqrt(below * above))
    S = np.cumprod([1, *np.sqrt(below / above)])[:, None]
    conditions = np.linalg.norm(S * V, axis=0) * np.linalg.norm(V / S, axis=0)
    return values[::-1], conditions[::-1]


def a2_spectrum(n: int) -> tuple[Array, Array]:
    """Return every eigenvalue of 𝒜₂, rightmost first, and its condition number."""
    (x, x_conditions), (y, y_conditions) = map(_factor_spectrum, a2_factors(n))
    values, conditions = np.add.outer(y, x).ravel(), np.outer(y_conditions, x_conditions).ravel()
    order = np.argsort(-values)
    return values[order], conditions[order]


def a2_slow_eigenpairs(n: int, count: int) -> tuple[Array, Array]:
    """Return the `count` rightmost eigenvalues of 𝒜₂, and their eigenvectors as columns."""
    X, Y = a2_factors(n)
    xs, ys = (_factor_spectrum(T)[0][:count] for T in (X, Y))
    pairs = sorted(((x, y) for x in xs for y in ys), key=sum, reverse=True)[:count]

    # S times an eigenvector of H would magnify its rounding by cond(S), which is 10¹¹ for Y.
    def null_vector(T: Array, value: float) -> Array:
        return np.asarray(np.linalg.svd(T - value * np.eye(len(T)))[2][-1])

    vectors = [np.kron(null_vector(Y, y), null_vector(X, x)) for x, y in pairs]
    return np.sum(pairs, axis=1), np.transpose(vectors)
