"""Sparse models that people step in time, by field. Each has about n rows and a random scale."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from models.fields import FIELDS, log_uniform
from models.sparse_models import second_difference, tetrahedra


class System(NamedTuple):
    """M·u′ = turn·A·u. The user knows whether A is Hermitian."""

    a: Any
    is_hermitian: bool = False
    turn: complex = 1.0
    mass: Any = None


def _side(n: int, dimensions: int) -> int:
    return max(round(math.pow(n, 1 / dimensions)), 3)


def _sum_of(*factors: Any) -> Any:
    return sparse.csr_array(reduce(sparse.kronsum, factors))


def _conserving(rates: Any) -> Any:
    return sparse.csr_array(rates - sparse.diags_array(rates.sum(axis=0)))


def _bands(below: Any, above: Any) -> Any:
    return sparse.diags_array([below, above], offsets=[-1, 1])


def _layers(rng: Generator, n: int) -> System:
    """Heat in a wall whose conductivity changes from cell to cell, over two decades."""
    k = 10 ** rng.uniform(-1, 1, n - 1)
    return System(log_uniform(rng, 1e-4, 3e-2) * n**2 * _conserving(_bands(k, k)), True)


def _block(rng: Generator, n: int) -> System:
    """Heat in a cube."""
    return System(log_uniform(rng, 0.3, 300) * _sum_of(*[second_difference(_side(n, 3))] * 3), True)


def _elements(rng: Generator, n: int) -> System:
    """The same on graded tetrahedra, with a mass matrix."""
    a, mass, _ = tetrahedra(_side(n, 3), log_uniform(rng, 1, 10))
    return System(log_uniform(rng, 1e-3, 0.1) * a, True, mass=mass)


def _plume(rng: Generator, n: int) -> System:
    """A tracer in a channel, by upwind differences."""
    m = _side(n, 2)
    line, wind = second_difference(m), sparse.eye_array(m, k=-1) - sparse.eye_array(m)
    return System(log_uniform(rng, 1, 100) * _sum_of(line + rng.uniform(0.1, 2) * wind, line))


def _option(rng: Generator, n: int) -> System:
    """The Black–Scholes equation for two independent assets."""
    m, lines = _side(n, 2), []
    for volatility in rng.uniform(0.1, 0.5, 2):
        s = np.arange(1.0, m + 1)
        spread, drift = (volatility * s) ** 2 / 2, 0.03 * s / 2
        bands = (spread - drift)[1:], -2 * spread - 0.015, (spread + drift)[:-1]
        lines.append(sparse.diags_array(bands, offsets=[-1, 0, 1]))
    return System(log_uniform(rng, 0.1, 5) * _sum_of(*lines))


def _gene(rng: Generator, n: int) -> System:
    """The master equation of a gene's messengers and proteins."""
    m = _side(n, 2)
    counts, eye = np.arange(1.0, m), sparse.eye_array(m)
    messengers = _bands(np.full(m - 1, m / 3), counts)
    made = sparse.kron(sparse.diags_array(np.arange(m) / 2), sparse.eye_array(m, k=-1))
    rates = sparse.kron(messengers, eye) + made + sparse.kron(eye, _bands(0 * counts, counts / 2))
    return System(log_uniform(rng, 0.05, 5) * _conserving(rates))


def _web(rng: Generator, n: int) -> System:
    """A random walk along links, most of which lead to a few pages."""
    links = (n * rng.random(5 * n) ** 3).astype(int), np.repeat(np.arange(n), 5)
    return System(
        log_uniform(rng, 0.1, 20) * _conserving(sparse.csr_array((np.ones(5 * n), links), (n, n)))
    )


def _spins(rng: Generator, n: int) -> System:
    """Ising's chain in a transverse field, at an imaginary time."""
    count = max(round(math.log2(n)), 3)
    flips = _sum_of(*[sparse.csr_array([[0.0, 1], [1, 0]])] * count)
    signs = 1 - 2 * (np.arange(2**count)[:, np.newaxis] >> np.arange(count) & 1)
    bonds = sparse.diags_array((signs[:, 1:] * signs[:, :-1]) @ rng.uniform(0.5, 1.5, count - 1))
    return System(sparse.csr_array(log_uniform(rng, 0.1, 30) * (flips + bonds)), True, -1j)


def _lattice(rng: Generator, n: int) -> System:
    """An electron among impurities, likewise."""
    m = _side(n, 2)
    h = sparse.diags_array(rng.uniform(-1, 1, m * m)) - _sum_of(*[second_difference(m)] * 2)
    return System(sparse.csr_array(log_uniform(rng, 0.3, 200) * h), True, -1j)


def _membrane(rng: Generator, n: int) -> System:
    """Damped waves, in positions and velocities."""
    m, speed = _side(n // 2, 2), log_uniform(rng, 0.5, 20)
    eye, stiffness = sparse.eye_array(m * m), speed**2 * _sum_of(*[second_difference(m)] * 2)
    return System(sparse.block_array([[None, eye], [stiffness, -2 * eye]], format="csr"))


def _patterns(rng: Generator, n: int) -> System:
    """The Jacobian of the Brusselator with diffusion, near its steady state."""
    m = _side(n // 2, 2)
    reaction = np.array([[rng.uniform(2, 4), 4], [-4, -4]])
    spread = sparse.kron(
        np.diag([1.0, 8]), log_uniform(rng, 0.1, 30) * _sum_of(*[second_difference(m)] * 2)
    )
    return System(sparse.csr_array(0.5 * (spread + sparse.kron(reaction, sparse.eye_array(m * m)))))


def _scattering(rng: Generator, n: int) -> System:
    """A dense complex matrix."""
    return System(FIELDS["scattering"](rng, min(n, 1000)) / 3)


SYSTEMS: dict[str, Callable[[Generator, int], System]] = {
    "layers": _layers,
    "block": _block,
    "elements": _elements,
    "plume": _plume,
    "option": _option,
    "gene": _gene,
    "web": _web,
    "spins": _spins,
    "lattice": _lattice,
    "membrane": _membrane,
    "patterns": _patterns,
    "scattering": _scattering,
}
