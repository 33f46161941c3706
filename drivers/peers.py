"""Time one way to script ψ₂ with SciPy, in a process of its own: peers.py PEER MATRIX RESULT."""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np
import scipy.linalg

import references
from references import Array


def quick(a: Array) -> Array:
    """The formula that users write first."""
    return np.asarray(scipy.linalg.solve(scipy.linalg.expm(a) - np.eye(len(a)) - a, a @ a))


def tridiagonal(a: Array) -> Array:
    """By eigenvectors, for a tridiagonal matrix that a diagonal scaling makes symmetric."""
    above, below = a.diagonal(1), a.diagonal(-1)
    d = np.concatenate([[1], np.cumprod(np.sqrt(below / above))])
    w, v = scipy.linalg.eigh_tridiagonal(a.diagonal(), np.sqrt(above * below))
    return np.asarray((d[:, None] * v * (w**2 / (np.expm1(w) - w))) @ (v.T / d))


PEERS = {
    "SciPy quick": quick,
    "SciPy accurate": lambda a: references.scipy_psi_accurate(a, 2),
    "eigh_tridiagonal": tridiagonal,
}


def peak_bytes() -> int:
    """This program's largest resident size; on Linux getrusage would count its parent's too."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024


if __name__ == "__main__":
    name, source, target = sys.argv[1:]
    matrix = np.load(source)
    start = time.perf_counter()
    result = PEERS[name](matrix)
    print(json.dumps({"seconds": time.perf_counter() - start, "bytes": peak_bytes()}))
    np.save(target, result)
