"""The routes beside the chain: each as right as the chain, and not fooled into a wrong matrix."""

import itertools

import numpy as np
import pytest
from scipy import sparse

import psimpi
from layouts import grids, whole
from models.references import a1_dense, long_phi, long_psi, relative_error
from models.sparse_models import a2_sparse, laplacian, second_difference
from psimpi.dense import routes
from psimpi.planning.planner import steered
from psimpi.tasks import Task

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
    "poles taken out, complex": (2 + 1j) * GRID,
    "chain with LU, dense": DENSE + 6 * np.eye(N),
    "quotient, dense": DENSE,
    "quotient, complex": DENSE + 1j * DENSE.T / 30,
}


@pytest.mark.parametrize("ell", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.parametrize("case", CASES)
def test_a_route_is_right_to_the_last_digits(steer, case, ell):
    route, a = case.split(",")[0], CASES[case]
    steer(first=[route])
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
def test_a_route_agrees_with_the_plain_chain_on_any_grid(steer, case):
    a = CASES[case]
    plain = psimpi.psi(a, 2, shortcuts=False, precision="double")
    steer(first=case.split(",")[:1])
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
    "convection with a reversed entry": changed(a2_sparse(9).toarray() / 50, (0, 1, -9)),
    "one positive eigenvalue": changed(300 * GRID, (40, 40, 1200)),
    "barely positive": 4096 * NEUMANN + 3 * np.eye(N),
    "two parts, joined weakly": changed(
        2.0**20 * np.kron(np.eye(2), GRAPH[:40, :40] - np.diag(GRAPH[:40, :40].sum(axis=1))),
        *[(i, j, 2.0**-5 * (-1) ** (i == j)) for i in (0, 40) for j in (0, 40)],
    ),
    "wholly growing": -10 * GRID + 40 * np.eye(N),
    "dense and singular": DENSE - np.diag(DENSE.sum(axis=1)),
    "dense and growing": changed(DENSE, (0, 0, 70)),
    "symmetric and growing": changed(DENSE + DENSE.T - 20 * np.eye(N), (0, 0, 70)),
    "dense, with an eigenvalue near a pole": changed(
        DENSE, (0, 0, 26), (1, 1, 26), (0, 1, 8), (1, 0, -8)
    ),
}


NAMES = [*dict.fromkeys(case.split(",")[0] for case in CASES), "rational start", "resolvent series"]


@pytest.mark.slow_except("barely positive")
@pytest.mark.parametrize("name", DECOYS)
def test_no_route_is_fooled(name):
    exact = long_psi(DECOYS[name], 2)
    for route in NAMES:
        with steered(first=[route], never=["small", "eigenvectors"]):
            x, report = psimpi.psi(DECOYS[name], 2, report=True)
        assert relative_error(x, exact) < min(10 * report.error_estimate, 1e-11), route


def test_the_decoys_reach_every_route():
    offered = set()
    for route, a in itertools.product(NAMES, DECOYS.values()):
        with steered(first=[route]):
            offered.add(routes.first_plan(psimpi.Operator(a), Task()).name)
    assert offered >= set(NAMES)


@pytest.mark.parametrize("ell", [0, 1, 3])
@pytest.mark.parametrize(
    ("route", "a"),
    [
        ("Chebyshev", 16 * NEUMANN),
        ("Chebyshev", 5 * GRID * np.outer(PHASES, PHASES.conj())),
        ("Chebyshev", a2_sparse(9).toarray() / 400),
        ("Chebyshev", (0.5 + 2j) * GRID),
    ],
)
def test_an_expansion_serves_phi_too(steer, route, a, ell):
    steer(first=[route])
    x, report = psimpi.phi(a, ell, precision="double", report=True)
    assert report.route == route
    assert relative_error(x, long_phi(a, ell)) < min(10 * report.error_estimate, 2e-14)


@pytest.mark.parametrize("ell", [0, 2])
def test_partial_fractions_serve_phi_to_a_tolerance(steer, ell):
    steer(first=["partial fractions"])
    answer = routes.compute(psimpi.Operator(64 * NEUMANN), Task("phi", ell, tol=1e-10))
    assert answer.route == "partial fractions"
    error = relative_error(answer.value.local, long_phi(64 * NEUMANN, ell))
    assert error < 10 * answer.outcome.error_estimate < 1e-9
