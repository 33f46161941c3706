"""Forward solves that share no code with the library, and the best that Tikhonov's method can do.

A profile here is a sum of exponentials, so a source's response is one dense exponential.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from models.references import Array


@dataclass(frozen=True)
class Waveform:
    """g(t) = readout·exp(t·generator)·start."""

    generator: Array
    start: Array
    readout: Array

    @classmethod
    def of(cls, mean: float, swing: float, frequency: float, phase: float = 0) -> "Waveform":
        """Return mean + swing·cos(frequency·t + phase)."""
        generator = np.array([[0, 0, 0], [0, 0, -frequency], [0, frequency, 0.0]])
        return cls(
            generator, np.array([1, np.cos(phase), np.sin(phase)]), np.array([mean, swing, 0])
        )

    def __call__(self, t: float) -> Any:
        """Return g(t)."""
        return self.readout @ scipy.linalg.expm(t * self.generator) @ self.start


CONSTANT = Waveform(np.zeros((1, 1)), np.ones(1), np.ones(1))
LINEAR = Waveform(np.eye(2, k=1), np.array([0, 1.0]), np.array([1.0, 0]))


def dense_generator(a: Any, mass: Any = None) -> Array:
    """Return M⁻¹A as an array."""
    a = a.toarray() if hasattr(a, "toarray") else np.asarray(a)
    return np.asarray(a if mass is None else np.linalg.solve(mass.toarray(), a))


def state(a: Array, u0: Array, p: Array, g: Waveform, t: float) -> Array:
    """Return u(t) for u′ = a·u + g·p, with the profile's own states as more unknowns."""
    scale = max(np.abs(p).sum() * t, 1e-300)  # so that the border does not set the scaling
    border = np.outer(p / scale, g.readout)
    system = np.block([[a, border], [np.zeros(border.T.shape), g.generator]])
    return np.asarray(scipy.linalg.expm(t * system) @ np.append(u0, scale * g.start))[: len(p)]


def periodic_start(a: Array, p: Array, g: Waveform, T: float) -> Array:
    """Return the u(0) that u(T) equals."""
    return np.linalg.solve(np.eye(len(p)) - scipy.linalg.expm(T * a), state(a, 0 * p, p, g, T))


def response_matrix(a: Array, g: Waveform, T: float) -> Array:
    """Return the matrix that takes p to u(T), from u(0) = 0."""
    n, eye = len(a), np.eye(len(a))
    border = np.kron(g.readout, eye)
    system = np.block([[a, border], [np.zeros(border.T.shape), np.kron(g.generator, eye)]])
    return np.asarray(scipy.linalg.expm(T * system)[:n, n:] @ np.kron(g.start[:, None], eye))


def with_noise(data: Array, level: float, seed: int) -> Array:
    """Add white noise whose 2-norm is `level` times the data's."""
    error = np.random.default_rng(seed).standard_normal(len(data))
    return np.asarray(data + level * np.linalg.norm(data) / np.linalg.norm(error) * error)


def ghost_point_rod(n: int) -> Any:
    """An insulated rod: n²·tridiag(1, −2, 1), with 2 in place of 1 in the end rows."""
    above = np.append(2.0, np.ones(n - 2))
    diagonals = [above[::-1], np.full(n, -2.0), above]
    return n * n * sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")


def insulated_chain(conductances: Array) -> Any:
    """The symmetric matrix that gives each cell's net inflow from its two neighbours."""
    n = len(conductances) + 1
    step = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    return sparse.csr_array(-step.T @ sparse.diags_array(conductances) @ step)


def finite_volumes(faces: Array, axes: int = 1) -> tuple[Any, Array, Array]:
    """Radial diffusion in a rod, a disc or a ball: the fluxes, the cells' volumes and centres."""
    centres = (faces[1:] + faces[:-1]) / 2
    fluxes = insulated_chain(faces[1:-1] ** (axes - 1) / np.diff(centres))
    return fluxes, np.diff(faces**axes) / axes, centres


def rod_elements(nodes: Array) -> tuple[Any, Any]:
    """Linear elements on an insulated rod: minus the stiffness matrix, and the mass matrix."""
    h = np.diff(nodes)
    diagonals = [h / 6, (np.append(h, 0) + np.append(0, h)) / 3, h / 6]
    return insulated_chain(1 / h), sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")


def filtered_by_modes(a: Any, mass: Any, forward: Any, data: Array, alpha: float) -> Array:
    """The regularised answer, from the eigenvectors of a Hermitian pencil.

    `forward` gives the forward map's value at each eigenvalue.
    """
    rates, modes = scipy.linalg.eigh(a.toarray(), mass.toarray())
    s = forward(rates)
    factors = s.conj() * abs(s) ** 2 / (abs(s) ** 4 + alpha**4)
    return np.asarray(modes @ (factors * (modes.conj().T @ (mass @ data))))


class Tikhonov:
    """The SVD of a forward map."""

    def __init__(self, forward: Array) -> None:
        self._left, self._values, self._right = np.linalg.svd(forward)

    def least_error(self, data: Array, truth: Array) -> float:
        """Return the error in the 2-norm at the best parameter, found with the truth in hand."""
        s, parts = self._values, self._left.conj().T @ data
        alphas = s[0] * np.geomspace(1e-9, 1, 400)[:, np.newaxis]
        errors = s * parts / (s**2 + alphas**2) - self._right @ truth
        return float(np.linalg.norm(errors, axis=1).min())
