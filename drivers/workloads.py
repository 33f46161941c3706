"""The matrices that the benchmark times."""

from pathlib import Path

import numpy as np
import scipy.io

from references import Array, a1_dense, a2_dense


def build(name: str, n: int, files: Path | None = None) -> Array:
    """Return the matrix of a workload: A1, A2, A2-small, A2-shuffled, dense, or a file's name."""
    random = np.random.default_rng(1)
    if name == "A1":
        return a1_dense(n)
    if name == "A2":
        return a2_dense(n)
    if name == "A2-small":
        return 0.01 * a2_dense(n)
    if name == "A2-shuffled":
        order = random.permutation(n)
        return a2_dense(n)[np.ix_(order, order)]
    if name == "dense":
        return np.asarray(30 * (random.standard_normal((n, n)) / np.sqrt(n) - 1.1 * np.eye(n)))
    assert files is not None
    return np.asarray(scipy.io.mmread(files / name).toarray())
