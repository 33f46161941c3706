"""The routes beside the chain: each as right as the chain, and not fooled into a wrong matrix."""

import numpy as np
import pytest
from scipy import sparse

import psimpi
from layouts import grids, whole
from psimpi.dense.task import Task
from psimpi.planning import matrices
from references import a1_dense, long_psi, relative_error
from sparse_models import a2_sparse, laplacian, second_difference

pytestmark = pytest.mark.filterwarnings("error")

N = 81
RANDOM = np.random.default_rng(0)
ENDS = sparse.diags_array(np.r_[1.0, np.zeros(7), 1])
NEUMANN = sparse.kronsum(second_difference(9) + ENDS, second_difference(9) + ENDS).toarray()
GRID = laplacian(9).toarray()
EDGES = np.triu(RANDOM.random((N, N)) < 0.15, 1).astype(float)
GRAPH = EDGES + EDGES.T - np.diag((EDGES + EDGES.T).sum(axis=1))
DENSE = 20 * (RANDOM.standard_normal((N, N)) / 9 - 1.4 * np.eye(N))
PHASES = np.exp(1j * np.arange(N) ** 2)
HUB = np.zeros((N, N))
HUB[0, 1:] = HUB[1:, 0] = 1
HUB -= np.diag(HUB.sum(axis=1))

SYMMETRIC = {
    "grid": 300 * GRID,
    "singular": 4096 * NEUMANN,
    "lumped": 100 * GRID / RANDOM.uniform(0.5, 4, (N, 1)),
    "complex": 100 * GRID * np.outer(PHASES, PHASES.conj()),
    "a dense row": 100 * GRID + 10 * HUB,
}
CASES = {
    **{f"partial fractions, {name}": a for name, a in SYMMETRIC.items()},
    **{f"Chebyshev, {name}": a for name, a in SYMMETRIC.items()},
    "partial fractions, very stiff": 1e4 * a1_dense(N),
    "Chebyshev, stiff graph": 2.0**20 * GRAPH,
    "Chebyshev, growing": 10 * GRID + 20 * np.eye(N),
    "poles taken out, convection": a2_sparse(9).toarray() / 50,
    "chain with LU, dense": DENSE + 6 * np.eye(N),
    "quotient, dense": DENSE,
    "quotient, complex": DENSE + 1j * DENSE.T / 30,
}


@pytest.fixture(autouse=True)
def _at_any_order(monkeypatch):
    monkeypatch.setattr("psimpi.planning.routes.by_columns._FROM_ORDER", 0)
    monkeypatch.setattr("psimpi.planning.routes.dense_run._LU_ROWS_A_RANK", 0)
    monkeypatch.setattr("psimpi.dense.near_identity._LU_FROM_ORDER", 0)


def only(monkeypatch, *names):
    monkeypatch.setattr(matrices, "ROUTES", [r for r in matrices.ROUTES if r.name in names])


@pytest.mark.parametrize("ell", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.parametrize("case", CASES)
def test_a_route_is_right_to_the_last_digits(monkeypatch, case, ell):
    route, a = case.split(",")[0], CASES[case]
    only(monkeypatch, route)
    x, report = psimpi.psi(a, ell, precision="double", report=True)
    exact = long_psi(a, ell)
    assert relative_error(x, exact) < min(10 * report.error_estimate, 5e-15)
    assert report.levels[-1].kind.startswith((route, "linear" if "chain" in route else route))
    # On the slowest mode the error is no more than rounding ψ's entries would cause.
    values, vectors = np.linalg.eig(a)
    slow = vectors[:, np.argmin(np.abs(values))]
    assert np.abs((x - exact) @ slow).max() < 4e-15 * np.abs(exact).sum(axis=1).max()


@pytest.mark.mpi
@pytest.mark.parametrize(
    "case",
    [
        "partial fractions, singular",
        "Chebyshev, stiff graph",
        "poles taken out, convection",
        "chain with LU, dense",
        "quotient, dense",
    ],
)
def test_a_route_agrees_with_the_plain_chain_on_any_grid(monkeypatch, case):
    a = CASES[case]
    plain = psimpi.psi(a, 2, shortcuts=False, precision="double")
    only(monkeypatch, case.split(",")[0])
    for grid in grids():
        x = psimpi.psi(psimpi.DistMatrix.from_numpy(a, grid, 7), 2, precision="double")
        assert relative_error(whole(x), plain) < 1e-14


def changed(a, *entries):
    a = a.copy()
    for i, j, value in entries:
        a[i, j] += value
    return a


DECOYS = {
    "nearly symmetric": changed(1e4 * GRID, (3, 4, 1e-4)),
    "a cycle that no scaling undoes": changed(1e4 * GRID, (0, 1, 3e3)),
    "opposite signs": changed(1e4 * GRID, (0, 1, -2e4)),
    "one positive eigenvalue": changed(300 * GRID, (40, 40, 1200)),
    "barely positive": 4096 * NEUMANN + 3 * np.eye(N),
    "two parts, joined weakly": changed(
        2.0**20 * np.kron(np.eye(2), GRAPH[:40, :40] - np.diag(GRAPH[:40, :40].sum(axis=1))),
        *[(i, j, 2.0**-5 * (-1) ** (i == j)) for i in (0, 40) for j in (0, 40)],
    ),
    "wholly growing": -10 * GRID + 40 * np.eye(N),
    "dense and singular": DENSE - np.diag(DENSE.sum(axis=1)),
    "dense and growing": changed(DENSE, (0, 0, 70)),
}


@pytest.mark.slow_except("barely positive")
@pytest.mark.parametrize("name", DECOYS)
@pytest.mark.usefixtures("without_small_route")
def test_no_route_is_fooled(monkeypatch, name):
    a, everything = DECOYS[name], matrices.ROUTES
    exact = long_psi(a, 2)
    for route in everything:
        monkeypatch.setattr(matrices, "ROUTES", [route])
        if route.applies(psimpi.Operator(a), Task()):
            x, report = psimpi.psi(a, 2, report=True)
            assert relative_error(x, exact) < min(10 * report.error_estimate, 1e-11), route.name
