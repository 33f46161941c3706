"""Named, seeded matrices of the kinds that break matrix-exponential codes.

ψ_ℓ and φ_ℓ of each exist in double precision for ℓ ≥ 1. ψ_0 = exp(−A) overflows on the stiff ones.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from models.references import Array, a1_dense, a2_dense, dense

Members = Iterator[tuple[str, Any]]


@dataclass(frozen=True, eq=False)
class HardMatrix:
    """A matrix in the container and type that a user would pass."""

    name: str
    kind: str
    given: Any = field(repr=False)
    left_half_plane: bool  # closed, and up to the rounding of the entries

    @property
    def array(self) -> Array:
        """A fresh float64 or complex128 copy."""
        return dense(self.given)


def _gaussian(n: int, seed: int) -> Array:
    return np.random.default_rng(seed).standard_normal((n, n))


def _complex_gaussian(n: int, seed: int) -> Array:
    return _gaussian(n, seed) + 1j * _gaussian(n, seed + 1000)


def _stable(n: int, seed: int) -> Array:
    """Dense, with its eigenvalues near the disc of radius 1 about −2."""
    return np.asarray(_gaussian(n, seed) / np.sqrt(n) - 2 * np.eye(n))


def _rotated(a: Array, seed: int) -> Array:
    """Q·a·Qᵀ, which hides the structure and keeps the spectrum."""
    Q = np.linalg.qr(_gaussian(len(a), seed))[0]
    return np.asarray(Q @ a @ Q.T)


def _symmetric(eigenvalues: Any, seed: int) -> Array:
    a = _rotated(np.diag(eigenvalues), seed)
    return np.asarray((a + a.T) / 2)


def _skew(n: int, norm: float, seed: int) -> Array:
    a = _gaussian(n, seed) - _gaussian(n, seed).T
    return np.asarray(a * (norm / np.linalg.norm(a, 2)))


def _tridiagonal(n: int, below: float, on: float, above: float) -> Array:
    return below * np.eye(n, k=-1) + on * np.eye(n) + above * np.eye(n, k=1)


def _generator(rates: Array) -> Array:
    """The rate matrix with these off-diagonal entries: every row sums to zero."""
    return np.asarray(rates - np.diag(rates.sum(axis=1)))


def _neumann(n: int) -> Array:
    return _generator(_tridiagonal(n, 1, 0, 1))


def _rescaled(a: Array, scales: Any) -> Array:
    return np.asarray(a * np.divide.outer(scales, scales))


def _triangular() -> Members:
    yield "triangular-2", np.array([[-310.0, 0], [7400, -7400]])
    yield "triangular-close-diagonal", np.array([[-40.0, 3e4], [0, -40.000001]])
    rates = np.array([4e-6, 2e3, 0.03, 7e5, 1.0, 5e-3, 90.0, 1e-9])
    yield "triangular-decay-chain", np.diag(-rates) + np.diag(rates[:-1], -1)
    yield "triangular-full", 50 * np.triu(_gaussian(12, 1), 1) - np.diag(np.logspace(0, 5, 12))


def _rate_matrices() -> Members:
    yield "rates-3", np.array([[-3000, 3000, 0], [0, -4100, 4100], [0, 0, 0]])
    edges = (_gaussian(25, 2) > 0.9).astype(int)
    yield "rates-digraph", 1500 * _generator(edges)
    yield "rates-cycle", 20000 * _generator(np.roll(np.eye(9, dtype=int), 1, axis=1))
    yield "rates-birth-death", _generator(_tridiagonal(30, 700, 0, 90000).astype(int))


def _singular_stiff() -> Members:
    yield "neumann", 1e4 * _neumann(40)
    yield "neumann-stiffer", 1e8 * _neumann(20)
    line, identity = _neumann(6), np.eye(6)
    yield "neumann-2d", 1e5 * (np.kron(line, identity) + np.kron(identity, line))
    yield "neumann-two-parts", scipy.linalg.block_diag(1e6 * _neumann(7), 0.5 * _neumann(8))


def _nilpotent() -> Members:
    yield "nilpotent-superdiagonal", np.diag(2.0 * np.arange(1, 10), 1)
    yield "nilpotent-full", 10 * np.triu(_gaussian(12, 3), 1)
    yield "nilpotent-hidden", 1e3 * np.array([[1.0, -1], [1, -1]])
    for name, position, value in [("off", (17, 121), 3.5), ("on", (70, 70), -250.0)]:
        a = np.zeros((150, 150))
        a[position] = value
        yield f"one-entry-{name}-diagonal", a
    yield "zeros", np.zeros((6, 6))
    yield "zero-scalar", np.zeros((1, 1))


def _tiny_norm() -> Members:
    yield "tiny-a1", 1e-7 * a1_dense(30)
    yield "tiny-1e-17", 1e-17 * _stable(10, 4)
    yield "tiny-1e-300", 1e-300 * _stable(8, 5)
    yield "tiny-subnormal", 1e-315 * _stable(4, 6)


def _huge_norm() -> Members:
    G = _gaussian(20, 7)
    yield "huge-gram", -1e7 * G @ G.T
    yield "huge-2", 900 * np.array([[-3, 1], [0.5, -4]])
    yield "huge-1e15", 1e15 * _stable(10, 8)
    yield "huge-1e100", 1e100 * _stable(3, 9)


def _wide_spectrum() -> Members:
    yield "wide-symmetric", _symmetric(-np.logspace(-8, 6, 30), 10)
    yield "wide-diagonal", np.diag(-np.logspace(-12, 12, 25))
    yield "wide-two-clusters", _symmetric([-0.01, -0.5, -2, *(-1e9 * np.arange(1, 10))], 11)
    V = np.eye(20) + _gaussian(20, 12) / 8
    yield "wide-nonsymmetric", V @ np.diag(-np.logspace(-3, 6, 20)) @ np.linalg.inv(V)


def _badly_scaled() -> Members:
    yield "scaled-3", _rescaled(_stable(3, 13), [1e-8, 1, 1e9])
    yield "scaled-graded", _rescaled(5 * _stable(20, 14), np.logspace(-12, 12, 20))
    yield "scaled-stiff", _rescaled(a1_dense(24), 10.0 ** (4 * _gaussian(24, 15)[0]))
    yield "scaled-spring", np.array([[0, 1], [-1e6, -3.0]])


def _non_normal() -> Members:
    yield "overscaled-2", np.array([[-1, 1e9], [0, -2]])
    yield "jordan-20", _tridiagonal(20, 0, -10, 1)
    yield "jordan-steep", _tridiagonal(12, 0, -1, 30)
    yield "jordan-hidden", _rotated(_tridiagonal(10, 0, -3, 8), 16)
    yield (
        "overscaled-blocks",
        np.block([[_stable(5, 17), 1e8 * _gaussian(5, 18)], [np.zeros((5, 5)), _stable(5, 19)]]),
    )
    yield "convection", a2_dense(36)


def _oscillatory() -> Members:
    yield "skew-damped", _skew(30, 50, 20) - 0.05 * np.eye(30)
    yield "skew-undamped", _skew(15, 20, 21)
    yield "skew-fast", _skew(20, 3000, 22) - 0.5 * np.eye(20)
    yield "near-pole", np.array([[-1e-3, 2 * np.pi], [-2 * np.pi, -1e-3]])
    stiffness = _tridiagonal(15, 400, -800, 400)
    yield "damped-wave", np.block([[np.zeros((15, 15)), np.eye(15)], [stiffness, 1e-4 * stiffness]])


def _complex() -> Members:
    yield "imaginary-2", 1j * np.array([[1.0, 2], [2, -3]])
    yield "imaginary-sparse-scalar", scipy.sparse.csr_array([[-1.7j]])
    yield "schroedinger", 1j * a1_dense(20) - 0.1 * np.eye(20)
    yield "complex-sector", (1 + 2j) * a1_dense(25)
    yield "complex-dense", 3 * _complex_gaussian(16, 23) - 25 * np.eye(16)


def _right_half_plane() -> Members:
    yield "eigenvalues-at-ell", _symmetric([1.0, 2, 3, -5, -40], 24)
    yield "diagonal-at-ell", np.diag([1.0, 2, 3, 4, 8, 32])
    yield "jordan-at-ell", _tridiagonal(6, 0, 2, 1)
    yield "gaussian", _gaussian(30, 25)
    yield "unstable-stiff", a1_dense(40) + 12 * np.eye(40)
    yield "all-growing", _symmetric(np.linspace(20, 30, 10), 26)
    yield "large-scalar", np.array([[600.0]])
    yield "complex-gaussian", _complex_gaussian(12, 27)
    yield "imaginary-unsymmetric", 1j * np.array([[1.0, 2], [-3, 0.5]])
    yield "bool", _gaussian(7, 28) > 0.3


def _containers() -> Members:
    a = _stable(6, 29)
    yield "empty", np.zeros((0, 0))
    yield "nested-lists", [[-2, 1], [0.5, -3]]
    yield "float32", a.astype(np.float32)
    yield "complex64", ((1 + 0.5j) * a).astype(np.complex64)
    yield "bool-nilpotent", np.eye(5, k=1, dtype=bool)
    # Its row sums, and its least entry's absolute value, overflow the type.
    yield "int16", np.array([[-32768, 30000], [20000, -30000]], dtype=np.int16)
    yield "big-endian", a.astype(">f8")
    yield "np-matrix", a.view(np.matrix)
    yield "transposed", a.T
    yield "strided", np.kron(a, np.ones((2, 3)))[::-2, ::-3]
    yield "read-only", np.frombuffer(a.tobytes()).reshape(a.shape)
    yield from _sparse_containers()


def _sparse_containers() -> Members:
    values, cols = [-4.0, 1, -3, 2, -5, 0.5, 0.25, -6], [0, 1, 0, 2, 1, 0, 0, 2]
    repeated = scipy.sparse.coo_array((values, ([0, 0, 0, 1, 1, 2, 2, 2], cols)))
    yield "coo-repeated", repeated
    yield "csr-repeated", scipy.sparse.csr_array((values, cols, [0, 3, 5, 8]))
    yield "csc-repeated", scipy.sparse.csc_array((values, cols, [0, 3, 5, 8]))
    yield "csr-matrix", scipy.sparse.csr_matrix(repeated.toarray())  # noqa: TID251
    for layout in ("bsr", "dia", "dok", "lil"):
        yield layout, scipy.sparse.csr_array(repeated.toarray()).asformat(layout)


_KINDS: dict[str, Callable[[], Members]] = {
    "triangular": _triangular,
    "rate matrix": _rate_matrices,
    "singular and stiff": _singular_stiff,
    "nilpotent or nearly empty": _nilpotent,
    "tiny norm": _tiny_norm,
    "huge norm": _huge_norm,
    "wide spectrum": _wide_spectrum,
    "badly scaled": _badly_scaled,
    "non-normal": _non_normal,
    "oscillatory": _oscillatory,
    "complex": _complex,
    "right half-plane": _right_half_plane,
    "container": _containers,
}

HARD_MATRICES = {
    name: HardMatrix(name, kind, given, left_half_plane=members is not _right_half_plane)
    for kind, members in _KINDS.items()
    for name, given in members()
}
