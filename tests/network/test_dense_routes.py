"""Every route for a whole function, with ranks on several hosts, against eigenvectors."""

import json
import sys

import numpy as np
import pytest
from scipy.linalg import eigh

import psimpi
from models import workloads
from models.references import relative_error, scipy_psi_accurate
from psimpi.distributed import panels, pipeline
from psimpi.planning.planner import steered

pytestmark = [pytest.mark.hosts, pytest.mark.slow]

N = 400
# Each is the route, and the class and scale of a matrix that is similar to a symmetric one.
CASES = [
    ("chain", "A1", 0.1),
    ("chain with LU", "symmetric", 0.01),
    ("quotient", "shifted", 0.01),
    ("rational start", "A1", 1),
    ("resolvent series", "symmetric", 1),
    ("partial fractions", "2-D", 1),
    ("Chebyshev", "2-D", 0.01),
    ("poles taken out", "A2", 0.01),
    ("paper", "symmetric", 0.005),
]


def matrix(name, scale):

    shift = 5 * np.eye(N) * (name == "shifted")
    return workloads.build("symmetric" if name == "shifted" else name, N, scale) - shift


def reference(a):
    """ψ₂ by eigenvectors, or for a matrix that is not symmetric by SciPy's augmented expm."""
    if not np.array_equal(a, a.T):
        return scipy_psi_accurate(a, 2)
    values, vectors = eigh(a)
    z = values.astype(np.longdouble)
    return vectors * (z**2 / (np.expm1(z) - z)).astype(float) @ vectors.T


def compute_on_ranks(rows):

    # As for a large matrix: many panels, and a thread that polls.
    panels.PANEL_WIDTH, pipeline._WORTH_A_THREAD = 64, 0
    grid = psimpi.Grid(shape=(rows, psimpi.Grid().size // rows))
    for i, (route, *_) in enumerate(CASES):
        A = psimpi.DistMatrix.from_numpy(np.load(f"a{i}.npy"), grid)
        options = {"method": "paper", "degree": 13} if route == "paper" else {}
        with steered(first=[route]):
            X, report = psimpi.psi(A, 2, report=True, **options)
        if (x := X.to_numpy()) is not None:
            np.save(f"x{i}.npy", x)
            print(json.dumps([report.route, len(set(grid.hosts))]))


@pytest.fixture(scope="module")
def cases():
    return [(a := matrix(name, scale), reference(a)) for _, name, scale in CASES]


@pytest.mark.parametrize(("slots", "rows"), [([1, 1], 1), ([2, 1, 1], 2)])
def test_each_route_gives_the_function(slots, rows, cases, on_hosts, tmp_path):

    for i, (a, _) in enumerate(cases):
        np.save(tmp_path / f"a{i}.npy", a)
    taken = [json.loads(line) for line in on_hosts(slots, __file__, rows).stdout.splitlines()]
    assert taken == [[route, len(slots)] for route, *_ in CASES]
    for i, (_, expected) in enumerate(cases):
        assert relative_error(np.load(tmp_path / f"x{i}.npy"), expected) < 1e-11, CASES[i]


if __name__ == "__main__":
    compute_on_ranks(int(sys.argv[1]))
