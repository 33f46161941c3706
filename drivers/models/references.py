"""Values to hold psimpi against, by routes that share no code with it."""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from flint import arb, ctx
from numpy.typing import NDArray

from models.long_floats import LongFunctions

Array = NDArray[Any]


def dense(a: Any) -> Array:
    """Any array-like or sparse matrix as a float64 or complex128 ndarray."""
    values = np.asarray(a.toarray() if scipy.sparse.issparse(a) else a)
    return values.astype(complex if np.iscomplexobj(values) else float)


def relative_error(x: Any, reference: Any) -> float:
    """‖x − reference‖∞/‖reference‖∞; absolute for a zero reference, infinite for a NaN."""
    x, reference = dense(x), dense(reference)
    if x.shape != reference.shape:
        raise ValueError(f"the shapes differ: {x.shape} and {reference.shape}")
    if x.size == 0:
        return 0.0
    with np.errstate(all="ignore"):
        error = np.linalg.norm(x - reference, np.inf) / (np.linalg.norm(reference, np.inf) or 1.0)
    return math.inf if np.isnan(error) else float(error)


def long_functions(a: Any, top: int) -> LongFunctions:
    """φ_ℓ(a) and ψ_ℓ(a) for every ℓ ≤ top, as `.phi(ell)` and `.psi(ell)`. Cached."""
    a = dense(a)
    return _long_functions(a.tobytes(), len(a), a.dtype.str, top)


@lru_cache(maxsize=128)
def _long_functions(data: bytes, n: int, dtype: str, top: int) -> LongFunctions:
    return LongFunctions(np.frombuffer(data, dtype).reshape(n, n), top)


# The usual orders share one chain.
_USUAL_TOP = 3


def long_phi(a: Any, ell: int) -> Array:
    """φ_ℓ(a), right to the last bit of its norm. Fast to n ≈ 350."""
    return long_functions(a, max(ell, _USUAL_TOP)).phi(ell).copy()


def long_psi(a: Any, ell: int) -> Array:
    """ψ_ℓ(a), right to the last bit of its norm. Fast to n ≈ 350."""
    return long_functions(a, max(ell, _USUAL_TOP)).psi(ell).copy()


def scipy_phi(a: Any, ell: int) -> Array:
    """φ_ℓ(a) as the top right block of the exponential of an augmented matrix."""
    a = dense(a)
    n = len(a)
    augmented = np.eye((ell + 1) * n, k=n, dtype=a.dtype)
    augmented[:n, :n] = a
    return np.array(scipy.linalg.expm(augmented)[:n, ell * n :])


def scipy_psi_accurate(a: Any, ell: int) -> Array:
    """ψ_ℓ(a) as the inverse of `scipy_phi`."""
    return scipy_phi(-dense(a), 0) if ell == 0 else np.linalg.inv(scipy_phi(a, ell))


def scipy_psi_quick(a: Any, ell: int) -> Array:
    """ψ_ℓ(a) = (e^a − Σ_{k<ℓ} a^k/k!)⁻¹ a^ℓ. It loses every digit near a zero eigenvalue."""
    a = dense(a)
    if ell == 0:
        return scipy_phi(-a, 0)
    tail = scipy.linalg.expm(a) - np.eye(len(a))
    power = a
    for k in range(1, ell):
        tail -= power / float(math.factorial(k))
        power = power @ a
    return np.linalg.solve(tail, power)


def scipy_psi_error(a: Any, ell: int) -> float:
    """The error of SciPy's better route to ψ_ℓ(a); infinite if both break down."""
    exact = long_psi(a, ell)
    return min(_error_of(route, a, ell, exact) for route in (scipy_psi_accurate, scipy_psi_quick))


def scipy_phi_error(a: Any, ell: int) -> float:
    """The error of SciPy's φ_ℓ(a); infinite if it breaks down."""
    return _error_of(scipy_phi, a, ell, long_phi(a, ell))


def _error_of(route: Callable[[Any, int], Array], a: Any, ell: int, exact: Array) -> float:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return relative_error(route(a, ell), exact)
        except np.linalg.LinAlgError:
            return math.inf


def _a1_weights(n: int) -> Array:
    """1/(h² cos x_i), correctly rounded."""
    with ctx.workprec(128):
        h = arb(2) / (n + 1)
        return np.array([float(1 / (h * h * (i * h - 1).cos())) for i in range(1, n + 1)])


def a1_dense(n: int) -> Array:
    """𝒜₁ = diag(cos x_i)⁻¹·h⁻²·tridiag(1, −2, 1), with h = 2/(n+1) and x_i = −1 + ih."""
    second_difference = np.eye(n, k=-1) - 2 * np.eye(n) + np.eye(n, k=1)
    return np.asarray(_a1_weights(n)[:, None] * second_difference)


def a2_dense(n: int) -> Array:
    """𝒜₂ = Δ − 10x·∂x − 100y·∂y on √n × √n interior points of (0, 1)², x running fastest."""
    m = math.isqrt(n)
    if m * m != n:
        raise ValueError(f"n is {n}, but A2 needs a perfect square")
    identity, above, below = np.eye(m), np.eye(m, k=1), np.eye(m, k=-1)
    second = (below - 2 * identity + above) * (m + 1) ** 2
    # x·∂x by central differences: x_i/(2h) = i/2, whatever h is.
    drift = np.diag(np.arange(1, m + 1) / 2) @ (above - below)
    return np.kron(identity, second - 10 * drift) + np.kron(second - 100 * drift, identity)


def _a1_spectrum(n: int, count: int) -> tuple[Array, Array, Array]:
    """The slowest λ, and V and the diagonal of S with 𝒜₁·SV = SV·Λ and VᵀV = I."""
    weights = _a1_weights(n)
    root = np.sqrt(weights)
    part = {} if count == n else {"select": "i", "select_range": (n - count, n - 1)}
    _, V = scipy.linalg.eigh_tridiagonal(-2 * weights, root[:-1] * root[1:], **part)
    V = V[:, ::-1]
    # The solver leaves an error of ε‖𝒜₁‖; as a sum of squares, Rayleigh's quotient has none.
    slopes = np.diff(root[:, None] * V, axis=0, prepend=0.0, append=0.0)
    return -(slopes**2).sum(axis=0), V, root


def a1_slow_eigenpairs(n: int, count: int = 3) -> tuple[Array, Array]:
    """The `count` eigenvalues of 𝒜₁ nearest zero, and their unit eigenvectors as columns."""
    values, V, root = _a1_spectrum(n, count)
    vectors = root[:, None] * V
    return values, vectors / np.linalg.norm(vectors, axis=0)


def a1_psi2(n: int) -> Array:
    """ψ₂(𝒜₁) = I − 𝒜₁ + g(𝒜₁) at any n, where only the small g needs the eigenvectors."""
    w, V, root = _a1_spectrum(n, n)
    g = (np.exp(w) * (w - 1) + 1) / (np.exp(w) - 1 - w)
    return np.asarray(np.eye(n) - a1_dense(n) + (root[:, None] * V * g) @ (V.T / root))
