"""Run ψ₂(𝒜₂) at the paper's n = 10000 by the default method, and check it by two other routes."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from cluster import children
from experiments.matrices import A2_ORDER, a2, a2_slow_eigenpairs
from models.long_action import psi_action
from models.references import Array, relative_error

SLOW = 3
# A random vector meets the whole norm. A slow eigenvector is magnified by 112 only, while the
# rounding of the matrix's entries stays u·‖𝒜₂‖ = 10⁻¹¹.
RANDOM_LIMIT, SLOW_LIMIT = 1e-14, 1e-12


def random_error(X: Array) -> float:
    """Return the relative error of X·v for a random v, against a series in long double."""
    v = np.random.default_rng(0).standard_normal(size=(X.shape[0],))
    return relative_error(X @ v, psi_action(a2(len(v)), 2, X, v))


def slow_error(X: Array) -> float:
    """Return the worst relative error of X·v = ψ₂(λ)·v among the slowest eigenpairs."""
    w, V = a2_slow_eigenpairs(X.shape[0], SLOW)
    # With ψ₂(z) = 1 − z + g(z), only the small g meets the rounding of the eigenpairs.
    g = w**2 / (np.exp(w) - 1 - w) - (1 - w)
    expected = V - a2(len(V)).astype(np.longdouble) @ V + g * V
    return max(map(relative_error, (X @ V).T, expected.T))


def main() -> int:
    """Print the time, the memory and the errors, and return 1 if those are too large."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=2)
    ranks = parser.parse_args().ranks
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory)
        report = children.program(ranks, folder, "matrix.operator=A2", f"matrix.n={A2_ORDER}")
        X = np.load(folder / "result.npy")
    random, slow = random_error(X), slow_error(X)
    seconds = report["seconds"]
    print(f"psi_2 of A2, n = {report['n']}, method {report['method']}, {ranks} ranks")
    print(f"time: {seconds['compute']:.1f} s to compute, {seconds['total']:.1f} s in all")
    print(f"peak memory: {report['peak_bytes_per_rank'] / 1e6:.0f} MB a rank")
    print(f"estimated error: {report['error_estimate']:.0e}")
    print(f"error on a random vector: {random:.0e} (limit {RANDOM_LIMIT:g})")
    print(f"error on the {SLOW} slowest eigenvectors: {slow:.0e} (limit {SLOW_LIMIT:g})")
    return 0 if random <= RANDOM_LIMIT and slow <= SLOW_LIMIT else 1


if __name__ == "__main__":
    raise SystemExit(main())
