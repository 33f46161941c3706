"""ψ_ℓ(A)·v in long double, for matrices too large for long floats and too non-normal for eig.

With μ = −min a_ii and C = I + A/μ, exp(A) = Σ_k p_k·Cᵏ for Poisson's weights p, and each φ has
the tail sums of the weights before it, over μ. It takes about μ products with vectors.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from models.references import Array


def phi_action(a: Any, ell: int, vectors: Array) -> Array:
    """φ_ℓ(a)·vectors for a real matrix whose spectrum lies in or near the disc |z + μ| ≤ μ."""
    mu = np.longdouble(-a.diagonal().min())
    mode, count = int(mu), int(mu + 12 * math.sqrt(mu) + 60)
    k = np.arange(1, count, dtype=np.longdouble)
    below, above = np.cumprod(k[:mode][::-1] / mu)[::-1], np.cumprod(mu / k[mode:])
    weights = np.concatenate([below, [1], above])
    weights /= weights.sum()
    for _ in range(ell):
        weights = np.cumsum(weights[::-1])[::-1][1:] / mu
    a, vectors = a.astype(np.longdouble), vectors.astype(np.longdouble)
    total = np.zeros_like(vectors)
    for weight in weights[::-1]:
        total = total + a @ total / mu + weight * vectors
    return total


def psi_action(a: Any, ell: int, approximation: Array, vectors: Array) -> Array:
    """ψ_ℓ(a)·vectors, by correcting an approximation of ψ_ℓ(a) with a long double residual.

    The error is the square of the approximation's, so a poor one cannot pass for its own reference.
    """
    if not scipy.sparse.issparse(a) and np.count_nonzero(a) < a.size / 10:
        a = scipy.sparse.csr_array(a)
    first = approximation @ vectors
    residual = (vectors - phi_action(a, ell, first)).astype(float)
    return np.asarray(first + approximation @ residual)
