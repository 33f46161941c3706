"""Matrices that people exponentiate, by field. Each has about n rows and a random scale."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.random import Generator

from models.references import Array


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(low * (high / low) ** rng.random())


def _noise(rng: Generator, n: int, *, is_complex: bool = False) -> Array:
    """Its eigenvalues fill the unit disc."""
    parts = rng.standard_normal((1 + is_complex, n, n)) / math.sqrt(n * (1 + is_complex))
    return np.asarray(parts[0] + 1j * parts[1] if is_complex else parts[0])


def _rod(n: int) -> Array:
    return np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)


def _conserving(rates: Array) -> Array:
    return np.asarray(rates - np.diag(rates.sum(axis=1)))


def _sampled_plant(rng: Generator, n: int) -> Array:
    """[[A, B], [0, 0]] for a stable plant, whose inputs are held over a step."""
    a, inputs = _noise(rng, n) - 1.1 * np.eye(n), 1 + n // 10
    a[-inputs:] = 0
    return log_uniform(rng, 0.05, 50) * a


def _regulator(rng: Generator, n: int) -> Array:
    """The Hamiltonian matrix of a Riccati equation; half of its modes grow."""
    a, b, c = (_noise(rng, n // 2) for _ in range(3))
    return np.asarray(log_uniform(rng, 0.1, 6) * np.block([[a, -b @ b.T], [-c.T @ c, -a.T]]))


def _structure(rng: Generator, n: int) -> Array:
    """Masses and springs in first-order form, with Rayleigh's damping."""
    m = n // 2
    stiffness = log_uniform(rng, 1, 1e3) * _rod(m) / rng.uniform(0.5, 2, (m, 1))
    return np.block(
        [[np.zeros((m, m)), np.eye(m)], [stiffness, 0.01 * stiffness - 0.2 * np.eye(m)]]
    )


def _substitutions(rng: Generator, n: int) -> Array:
    """A reversible model of evolution."""
    exchange = rng.gamma(0.5, size=(n, n))
    return log_uniform(rng, 0.01, 30) * _conserving(
        (exchange + exchange.T) * rng.dirichlet([5] * n)
    )


def _queue(rng: Generator, n: int) -> Array:
    """Arrivals, and up to five servers."""
    rates = rng.uniform(1, 5) * np.eye(n, k=1) + np.diag(np.minimum(np.arange(1, n), 5), -1)
    return log_uniform(rng, 0.1, 100) * _conserving(rates)


def _decay(rng: Generator, n: int) -> Array:
    """Nuclides with half-lives over six decades, and two daughters each."""
    branches = 0.7 * np.eye(n, k=-1) + 0.3 * np.eye(n, k=-3) - np.eye(n)
    return np.asarray(branches * 10 ** rng.uniform(-3, 3, n))


def _network(rng: Generator, n: int) -> Array:
    """The adjacency matrix of a graph, whose exponential counts walks."""
    edges = np.triu(rng.random((n, n)) < 5 / n, 1)
    return np.asarray(log_uniform(rng, 0.1, 2) * (edges | edges.T))


def _rotation(rng: Generator, n: int) -> Array:
    """A real skew-symmetric matrix, as in an orthogonal layer of a neural network."""
    half = _noise(rng, n)
    return np.asarray(log_uniform(rng, 0.1, 20) * (half - half.T))


def _covariance(rng: Generator, n: int) -> Array:
    """The drift of an Ornstein–Uhlenbeck process with a smooth kernel."""
    places = rng.random((n, 2))
    squares = ((places[:, None] - places) ** 2).sum(axis=2)
    return np.asarray(-log_uniform(rng, 0.1, 100) * np.exp(-10 * squares))


def _quantum(rng: Generator, n: int) -> Array:
    """−iHt for a dense Hamiltonian."""
    half = _noise(rng, n, is_complex=True)
    return np.asarray(-1j * log_uniform(rng, 0.3, 100) * (half + half.conj().T))


def _waveguide(rng: Generator, n: int) -> Array:
    """The paraxial wave equation with absorbing edges, which is complex symmetric."""
    x = np.linspace(-1, 1, n)
    return np.asarray(
        log_uniform(rng, 0.3, 50) * (1j * (_rod(n) + np.diag(np.cos(9 * x))) - np.diag(x**8))
    )


def _scattering(rng: Generator, n: int) -> Array:
    """A dense complex matrix with no structure."""
    return log_uniform(rng, 0.1, 100) * (_noise(rng, n, is_complex=True) - 1.2 * np.eye(n))


def _arnoldi(rng: Generator, n: int) -> Array:
    """A Hessenberg matrix, as Krylov methods project to."""
    a = scipy.linalg.hessenberg(_noise(rng, n) - 1.1 * np.eye(n))
    return np.asarray(log_uniform(rng, 1, 300) * a)


def _schur(rng: Generator, n: int) -> Array:
    """A full triangular matrix."""
    a = np.triu(_noise(rng, n), 1) - np.diag(rng.uniform(0.05, 2, n))
    return np.asarray(log_uniform(rng, 0.3, 100) * a)


def _collocation(rng: Generator, n: int) -> Array:
    """The heat equation on Chebyshev's points, which is dense and has rates up to n⁴/20."""
    k = np.arange(n + 2)
    x, weights = np.cos(np.pi * k / (n + 1)), (-1.0) ** k * (1 + (k % (n + 1) == 0))
    slopes = _conserving(weights[:, None] / weights / (x[:, None] - x + np.eye(n + 2)))
    return np.asarray(log_uniform(rng, 1, 1e3) / n**3 * (slopes @ slopes)[1:-1, 1:-1])


def _plate(rng: Generator, n: int) -> Array:
    """The heat equation on a square grid."""
    m = math.isqrt(n)
    return log_uniform(rng, 0.3, 300) * (np.kron(_rod(m), np.eye(m)) + np.kron(np.eye(m), _rod(m)))


FIELDS: dict[str, Callable[[Generator, int], Array]] = {
    "sampled plant": _sampled_plant,
    "regulator": _regulator,
    "structure": _structure,
    "substitutions": _substitutions,
    "queue": _queue,
    "decay chain": _decay,
    "network": _network,
    "rotation": _rotation,
    "covariance": _covariance,
    "quantum": _quantum,
    "waveguide": _waveguide,
    "scattering": _scattering,
    "Arnoldi": _arnoldi,
    "Schur": _schur,
    "collocation": _collocation,
    "plate": _plate,
}
