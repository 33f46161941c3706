"""Problems with a few sensors, and their forward maps and posteriors by dense formulas."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.random import Generator
from scipy import sparse

from models.problem_models import dense_generator
from models.references import Array
from models.sparse_models import linear_elements, second_difference

KINDS = ("heat", "convection", "P1 elements")


class Plate(NamedTuple):
    """M·u′ = A·u on the unit square's interior points (x, y), with u = 0 on its sides."""

    a: Any
    mass: Any
    x: Array
    y: Array


def plate(kind: str, side: int) -> Plate:
    """Return one of the `KINDS`. The convection is by upwind differences, at the speed (20, 10)."""
    x, y = (z.ravel() for z in np.meshgrid(*[np.arange(1, side + 1) / (side + 1)] * 2))
    if kind == "P1 elements":
        a, mass = linear_elements(side)
        return Plate(100 * a, mass, x, y)
    line = (side + 1) ** 2 * second_difference(side)
    wind = (
        (side + 1)
        * (sparse.eye_array(side, k=-1) - sparse.eye_array(side))
        * (kind == "convection")
    )
    return Plate(sparse.csr_array(sparse.kronsum(line + 20 * wind, line + 10 * wind)), None, x, y)


def truth(shape: str, x: Array, y: Array, rng: Generator) -> Array:
    """Return a random field that is not negative: bumps, a wave, a slope or a disc."""

    def distance() -> Array:
        return np.asarray(np.hypot(x - rng.uniform(0.25, 0.75), y - rng.uniform(0.25, 0.75)))

    phase = rng.uniform(2, 6) * x + rng.uniform(2, 6) * y + rng.uniform(0, 6)
    if shape == "bumps":
        sizes = rng.uniform((0.5, 0.08), (1, 0.15), (2, 2))
        return np.asarray(sum(h * np.exp(-((distance() / width) ** 2) / 2) for h, width in sizes))
    if shape == "wave":
        return np.asarray(np.sin(np.pi * x) * np.sin(np.pi * y) * (1 + np.sin(phase)))
    return np.asarray(1 + np.sin(phase / 2) if shape == "slope" else 1.0 * (distance() < 0.2))


def propagators(a: Any, mass: Any, times: Sequence[float], unknown: str) -> Array:
    """Return the matrix that takes a state or a constant source to the state, for each time."""
    generator = dense_generator(a, mass)
    n = len(generator)
    system = (
        generator
        if unknown == "state"
        else np.block([[generator, np.eye(n)], [np.zeros((n, 2 * n))]])
    )
    steps: dict[str, Array] = {}  # evenly spaced times share one
    maps = [np.eye(len(system))[:, -n:]]
    for step in np.diff(times, prepend=0):
        if (key := f"{step:.12e}") not in steps:
            steps[key] = scipy.linalg.expm(step * system)
        maps.append(steps[key] @ maps[-1])
    return np.array([x[:n] for x in maps[1:]])


def posterior(
    forward: Array, readings: Array, sigma: Any, covariance: Array
) -> tuple[Array, Array]:
    """Return the mean and the standard deviations. `forward` is k×m×n, and NaN is a gap."""
    seen = ~np.isnan(readings)
    f, noise = forward[seen], np.broadcast_to(sigma, readings.shape)[seen] ** 2
    cross = f @ covariance
    gain = np.linalg.solve(cross @ f.conj().T + np.diag(noise), cross).conj().T
    return gain @ readings[seen], np.sqrt((covariance - gain @ cross).diagonal().real)


def matern(points: Array, length: float) -> Array:
    """Return the covariance (1 + r)·exp(−r) of points in rows; r is the distance over `length`."""
    r = np.linalg.norm(points[:, np.newaxis] - points, axis=-1) / length
    return np.asarray((1 + r) * np.exp(-r))
