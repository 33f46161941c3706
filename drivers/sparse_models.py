"""Large sparse matrices, and their functions by routes that share no code with psimpi."""

import math
from typing import Any

import numpy as np
import scipy.fft
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from references import Array


def second_difference(m: int) -> Any:
    """tridiag(1, −2, 1) of order m."""
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(m, m), format="csr")


def laplacian(m: int) -> Any:
    """0.01 × the Laplacian on m×m interior points of (0, 1)²."""
    line = 0.01 * (m + 1) ** 2 * second_difference(m)
    return sparse.csr_array(sparse.kronsum(line, line))


def laplacian_psi(m: int, ell: int, b: Array) -> Array:
    """ψ_ℓ(laplacian(m))·b for ℓ = 1 or 2, by sine transforms in long double."""
    angles = np.arange(1, m + 1) * np.arccos(np.longdouble(-1)) / (2 * m + 2)
    line = -4 * (0.01 * (m + 1) ** 2) * np.sin(angles) ** 2
    z = line[:, None] + line
    values = z**ell / (np.expm1(z) - (ell - 1) * z)
    modes = scipy.fft.dstn(b.astype(np.longdouble).reshape(m, m), type=1)
    return np.asarray(scipy.fft.idstn(values * modes, type=1), float).ravel()


def a2_sparse(m: int) -> Any:
    """𝒜₂ on m×m interior points."""
    second = (m + 1) ** 2 * second_difference(m)
    central = sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(m, m))
    drift = sparse.diags_array(np.arange(1, m + 1) / 2) @ central
    return sparse.csr_array(sparse.kronsum(second - 10 * drift, second - 100 * drift))


def trial_vectors(m: int) -> dict[str, Array]:
    """A random vector on the m×m grid, and a smooth one that is no eigenvector."""
    x = np.arange(1, m + 1) / (m + 1)
    smooth = np.outer(x * (1 - x), x * (1 - x) * np.exp(x)).ravel()
    return {"random": np.random.default_rng(0).standard_normal(m * m), "smooth": smooth}


def scipy_phi_multiply(a: Any, ell: int, b: Array) -> Array:
    """φ_ℓ(a)·b for ℓ ≥ 1, from the exponential of the matrix bordered by b."""
    n, size = len(b), math.fsum(np.abs(b)) or 1.0  # scaled, or b would raise the norm
    border = sparse.csr_array(np.outer(b / size, np.eye(1, ell)))
    bordered = sparse.block_array([[a, border], [None, sparse.eye_array(ell, k=1)]], format="csr")
    return np.asarray(size * expm_multiply(bordered, np.eye(1, n + ell, n + ell - 1)[0])[:n])


def vector_error(y: Array, reference: Array) -> float:
    """The largest relative error of a column, in the ∞-norm."""
    if y.shape != reference.shape:
        raise ValueError(f"the shapes differ: {y.shape} and {reference.shape}")
    return float(np.max(np.abs(y - reference).max(axis=0) / np.abs(reference).max(axis=0)))
