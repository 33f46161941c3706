"""Other libraries' routes to f(A)·b at their best settings, and the clock that all sides share."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from scipy import sparse

from models.references import Array
from models.sparse_models import vector_error

TOL = 1e-10
# (vectors, t) ↦ Σ tᵏ·φ_k(tA)·vectors[k]
Combination = Callable[[list[Array], float], Array]


@dataclass(frozen=True)
class Timing:
    """One side of a comparison: a route of ours, or a peer."""

    name: str
    seconds: float
    error: float
    steps: int = 0


def timed(work: Callable[[], Any], longest: Callable[[float], float] = float) -> tuple[Any, float]:
    """Return the value and the best time of up to five calls, within about three seconds.

    On several ranks, `longest` turns a rank's time into the slowest one's.
    """
    times: list[float] = []
    while len(times) < 5 and sum(times) < 3:
        start = time.perf_counter()
        value = work()
        times.append(longest(time.perf_counter() - start))
    return value, min(times)


def measured(name: str, work: Callable[[], Array], reference: Array) -> Timing:
    """Time a peer, and take its error."""
    y, seconds = timed(work)
    return Timing(name, seconds, vector_error(y.T, reference.T))


def best(timings: Sequence[Timing]) -> Timing:
    """The quickest that meets the tolerance, or else the most accurate."""
    return min(timings, key=lambda one: (max(one.error, TOL), one.seconds))


def psi1_column(h: Array) -> Array:
    """The first column of ψ₁(h), which is all that the Krylov method reads. h is not singular."""
    if np.array_equal(h, h.T):  # until the first restart
        z, vectors = np.linalg.eigh(h)
        return np.asarray(vectors @ (z / np.expm1(z) * vectors[0])[:, None])
    return np.linalg.solve(scipy.linalg.expm(h) - np.eye(len(h)), h[:, :1])


def krylov(
    f: Callable[[Array], Array],
    a: Any,
    b: Array,
    structure: str = "general",
    length: int = 30,
    rtol: float = TOL,
) -> Array:
    """f(a)·b by SciPy's restarted Krylov method. `a` may be a function that makes the operator."""
    a = a if hasattr(a, "shape") else a()
    options = {"assume_a": structure, "restart_every_m": length, "max_restarts": 1500 // length}
    return np.asarray(scipy.sparse.linalg.funm_multiply_krylov(f, a, b, rtol=rtol, **options))


def best_krylov(
    f: Callable[[Array], Array], a: Any, b: Array, reference: Array, structure: str
) -> Timing:
    """Time `krylov` at several restart lengths, each with the loosest tolerance that will do."""
    growth = float(np.linalg.norm(reference) / np.linalg.norm(b))  # its rtol is relative to b
    trials = []
    for length in (20, 40, 80) if len(b) < 500_000 else (30, 60):
        for slack in (1e5, 300, 1):  # it stops on the error of the cycle before
            work = partial(krylov, f, a, b, structure, length, slack * growth * TOL)
            start = time.perf_counter()
            error = vector_error(work(), reference)
            name = f"`funm_multiply_krylov`, restart {length}"
            trials.append((Timing(name, time.perf_counter() - start, error), work))
            if error <= TOL:
                break
    first = best([timing for timing, _ in trials])
    return best([first, measured(first.name, dict(trials)[first], reference)])


def augmented_combination(a: Any, vectors: list[Array], t: float) -> Array:
    """Σ tᵏ·φ_k(ta)·vectors[k] by one `expm_multiply` (Al-Mohy and Higham, 2011, Theorem 2.1)."""
    border, order = np.transpose(vectors[:0:-1]), len(vectors) - 1
    size = np.abs(border).sum(axis=0).max() or 1.0  # scaled, or the border would raise the norm
    blocks = [
        [sparse.csr_array(a), sparse.csr_array(border / size)],
        [None, sparse.csr_array(np.eye(order, k=1))],
    ]
    start = np.concatenate([vectors[0], np.zeros(order - 1), [size]])
    whole = scipy.sparse.linalg.expm_multiply(t * sparse.block_array(blocks, format="csr"), start)
    return np.asarray(whole[:-order])


def allen_cahn(combine: Combination, u: Array, h: float, steps: int = 100) -> Array:
    """Advance u′ = Au + u − u³ by Cox and Matthews' ETDRK4."""

    def reaction(v: Array) -> Array:
        return np.asarray(v - v * v * v)

    for _ in range(steps):
        at_u = reaction(u)
        a = combine([u, at_u], h / 2)
        at_a = reaction(a)
        at_b = reaction(combine([u, at_a], h / 2))
        at_c = reaction(combine([a, 2 * at_b - at_u], h / 2))
        slope = (2 * (at_a + at_b) - 3 * at_u - at_c) / h
        bend = 4 * (at_u - at_a - at_b + at_c) / h**2
        u = combine([u, at_u, slope, bend], h)
    return u
