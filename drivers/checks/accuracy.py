"""Print the table of docs/accuracy.md: our errors and SciPy's, against long floats.

python drivers checks.accuracy [DIRECTORY OF MATRIX FILES]
"""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import psimpi
from models import references
from models.hard_matrices import HARD_MATRICES
from models.long_action import phi_action, psi_action
from models.references import Array
from psimpi.distributed.grid import own_grid
from psimpi.distributed.matrix import assemble
from psimpi.io.reading import open_matrix

LONG_FLOATS_UP_TO = 350


@dataclass(frozen=True)
class Measurement:
    """Our error and estimate. SciPy's error is worked out only if it is asked for."""

    error: float
    estimate: float
    floor: float
    peer: Callable[[], float]

    @cached_property
    def scipy(self) -> float:
        """The error of SciPy's better route."""
        return self.peer()

    @property
    def allowed(self) -> float:
        """The target: a fixed floor, or ten times SciPy's error if that is more."""
        return self.floor if self.error <= self.floor else max(self.floor, 10 * self.scipy)


def measure(given: Any, function: str, ell: int, *, left: bool) -> Measurement:
    """Compute "psi" or "phi" of a matrix whose spectrum is in the `left` half-plane, or not."""
    a = references.dense(given)
    value, report = getattr(psimpi, function)(given, ell, report=True)
    exact = getattr(references.long_functions(a, 3), function)(ell)
    peer = references.scipy_psi_error if function == "psi" else references.scipy_phi_error
    floor = 1e-13 if function == "phi" else 1e-14 if left else 1e-10
    error = references.relative_error(value, exact)
    return Measurement(error, report.error_estimate, floor, lambda: peer(a, ell))


@cache
def read(path: Path) -> Array:
    """Return a file's matrix, which in a MATLAB file is the variable A."""
    source = open_matrix(str(path), "A" if path.suffix == ".mat" else None)
    return assemble(source.shape, source.dtype, source.pieces(0, 1), own_grid()).local


def row(label: str, matrices: Iterable[tuple[Any, bool]]) -> str:
    """Return the worst figures of some matrices, over ℓ = 1, 2, 3, as a row of the table."""
    members = [(given, left) for given, left in matrices if references.dense(given).size]
    cells, everything = [label, str(len(members))], []
    for function in ("psi", "phi"):
        found = [measure(a, function, ell, left=left) for a, left in members for ell in (1, 2, 3)]
        cells += [f"{max(m.error for m in found):.0e}", f"{max(m.scipy for m in found):.0e}"]
        everything += found
    cells.append(f"{max(m.error / m.estimate for m in everything):.1f}")
    cells.append("yes" if all(m.error <= m.allowed for m in everything) else "NO")
    return f"| {' | '.join(cells)} |".replace("0e+00", "0").replace("inf", "fails")


def large_row(label: str, a: Array) -> str:
    """Return a row for a matrix beyond long floats: errors on a vector, against long double."""
    if a.diagonal().min() > 0:
        label, a = f"{label}, negated", -a
    sparse, v = scipy.sparse.csr_array(a), np.random.default_rng(0).standard_normal((len(a), 1))
    worst = {"psi": 0.0, "phi": 0.0, "ratio": 0.0}
    for function in ("psi", "phi"):
        for ell in (1, 2, 3):
            value, report = getattr(psimpi, function)(a, ell, report=True)
            inverse = function == "psi"
            exact = psi_action(sparse, ell, value, v) if inverse else phi_action(sparse, ell, v)
            error = references.relative_error(value @ v, exact)
            worst[function] = max(worst[function], error)
            worst["ratio"] = max(worst["ratio"], error / report.error_estimate)
    return "| {} | 1 | {psi:.0e} | | {phi:.0e} | | {ratio:.1f} | |".format(label, **worst)


def main(directories: list[str]) -> None:
    """Print a row for each kind of hard matrix, and for each file."""
    print("| matrices | count | ψ | SciPy's ψ | φ | SciPy's φ | error/estimate | on target |")
    print("|---" * 8 + "|")
    for kind, members in groupby(HARD_MATRICES.values(), lambda matrix: matrix.kind):
        print(row(kind, [(m.given, m.left_half_plane) for m in members]), flush=True)
    for path in sorted(
        p for name in directories for p in Path(name).iterdir() if p.suffix != ".md"
    ):
        a = read(path)
        if len(a) <= LONG_FLOATS_UP_TO:
            print(row(path.name, [(a, np.linalg.eigvals(a).real.max() <= 0)]), flush=True)
        else:
            print(large_row(path.name, a), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
