"""Time one way to script ψ₂ with SciPy, in a process of its own: peers.py PEER MATRIX RESULT.

A fourth word says that the matrix is that of the lumped elements.
"""

import json
import sys
import time

import numpy as np
import scipy.linalg

from models import workloads
from models.references import Array


def quick(a: Array) -> Array:
    """The formula that users write first."""
    return np.asarray(scipy.linalg.solve(scipy.linalg.expm(a) - np.eye(len(a)) - a, a @ a))


def tridiagonal(a: Array) -> Array:
    """By eigenvectors, for a tridiagonal matrix that a diagonal scaling makes symmetric."""
    above, below = a.diagonal(1), a.diagonal(-1)
    d = np.concatenate([[1], np.cumprod(np.sqrt(below / above))])
    w, v = scipy.linalg.eigh_tridiagonal(a.diagonal(), np.sqrt(above * below))
    return np.asarray((d[:, None] * v * _psi2(w)) @ (v.T / d))


def symmetric(a: Array) -> Array:
    """By eigenvectors and one product, after scaling by the masses if there are any."""
    if not sys.argv[4:]:
        w, v = scipy.linalg.eigh(a, driver="evd", check_finite=False)
        return np.asarray(v * _psi2(w) @ v.T)
    d = np.sqrt(workloads.element_masses(len(a)))
    w, v = scipy.linalg.eigh(d[:, None] * a / d, driver="evd", check_finite=False)
    return np.asarray((v * _psi2(w) / d[:, None]) @ (v.T * d))


def _psi2(w: Array) -> Array:
    near = np.abs(w) < 1e-3
    far = np.where(near, 1, w)
    series = 1 / 2 + w / 6 + w**2 / 24 + w**3 / 120
    return np.asarray(np.where(near, 1 / series, far**2 / (np.expm1(far) - far)))


PEERS = {
    "SciPy quick": quick,
    "eigh": symmetric,
    "eigh_tridiagonal": tridiagonal,
}


if __name__ == "__main__":
    name, source, target = sys.argv[1:4]
    matrix = np.load(source)
    start = time.perf_counter()
    result = PEERS[name](matrix)
    print(json.dumps({"seconds": time.perf_counter() - start}))
    np.save(target, result)
