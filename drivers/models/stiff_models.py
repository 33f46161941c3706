"""Small random matrices that both campaigns draw: huge rates beside slow ones, and filters."""

import math

import numpy as np
import scipy.linalg
import scipy.signal
from numpy.random import Generator

from models.references import Array

_FILTERS = {
    "Bessel": scipy.signal.besselap,
    "Butterworth": scipy.signal.buttap,
    "Chebyshev": lambda order: scipy.signal.cheb1ap(order, 1.0),
}


def huge_rates(rng: Generator, n: int, decades: float, *, cancels: bool) -> tuple[Array, str]:
    """A Markov generator or a diffusion on n ≥ 3 unknowns, with some rates of up to 10^decades.

    If it `cancels`, a pair of states may be in fast equilibrium, whose slow mode is a difference.
    """
    if rng.random() < 0.5:
        links = (rng.random((n, n)) < 0.3) | np.roll(np.eye(n, dtype=bool), 1, axis=0)
    else:
        links = np.eye(n, k=1, dtype=bool) | np.eye(n, k=-1, dtype=bool)
    a = links * 10 ** rng.uniform(-1, 1.5, (n, n))
    np.fill_diagonal(a, 0)
    a -= np.diag(a.sum(axis=0))
    kind = str(rng.choice(["penalty", "instant reaction", "fast equilibrium"][: 2 + cancels]))
    states, rates = rng.permutation(n), 10 ** rng.uniform(8, decades, 3)
    if kind == "fast equilibrium":
        i, j = states[:2]
        a[:, [i, j]] = 0  # a slow way out would be rounded away
        a[np.ix_([i, j], [i, j])] = rates[0] * np.array([[-1, 2], [1, -2]])
    else:
        for i, rate in zip(states[: rng.integers(1, n // 3 + 1)], rates, strict=False):
            a[i, i] = -rate
            a[states[-1], i] += rate * (kind == "instant reaction")
    return a if rng.random() < 0.5 else a.T.copy(), f"{kind} at {abs(a).max():.0e}"


def companion(rng: Generator, order: int) -> tuple[Array, str]:
    """The state matrix of an analogue filter in controller form, times some of its periods."""
    name, hertz = str(rng.choice(list(_FILTERS))), 10 ** rng.uniform(-2, 4)
    poles = 2 * math.pi * hertz * _FILTERS[name](order)[1]
    a = scipy.linalg.companion(np.poly(poles).real) * rng.uniform(0.05, 4) / hertz
    return a if rng.random() < 0.7 else a.T.copy(), f"{name}, order {order}, {hertz:.3g} Hz"
