"""The route for Hermitian matrices, against exact similarities and on matrices made to fool it."""

import json
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import hadamard

import psimpi
from layouts import grids, whole
from models.references import long_phi, long_psi, relative_error
from psimpi import DistMatrix, Operator
from psimpi.dense import resolvent_series, routes
from psimpi.tasks import Snapshot, Task

N = 256
ROUTE = "resolvent series"
RATES = -(np.arange(16.0) ** 2) / 256


@pytest.fixture(autouse=True)
def _first(steer):
    steer(first=[ROUTE])


@cache
def basis(kind):
    """A unitary matrix of short binary fractions, so that the similarities below are exact."""
    rng = np.random.default_rng(0)
    h, u = hadamard(N) * rng.choice([-1, 1], N), rng.choice([-1, 1], N)
    phases = rng.choice([1, -1, 1j, -1j] if kind is complex else [1, -1], (N, 1))
    return phases * (h - 2 * np.outer(u, u @ h) / N) / 16


def similar(values, kind=float):
    """The first value is a simple eigenvalue, and each of the other 15 has 17 eigenvectors."""
    q = basis(kind)
    return q * np.repeat(values, [1] + [17] * 15) @ q.conj().T


def exact(values, function="psi", ell=2, kind=float):
    long = long_psi if function == "psi" else long_phi
    images = np.diagonal(long(np.diag(values), ell)).real
    # Projectors are exact, so this sum has far less rounding than a product of order N.
    spaces = np.split(basis(kind), range(1, N, 17), axis=1)
    return sum(f * (q @ q.conj().T) for f, q in zip(images, spaces, strict=True)), images[0]


def kinds(report):
    return [level.kind for level in report.levels]


def check(values, function, ell, limit):
    (reference, slowest), a = exact(values, function, ell), similar(values)
    found, report = getattr(psimpi, function)(a, ell, report=True, precision="double")
    error = relative_error(found, reference)
    assert report.route == ROUTE
    assert error <= limit
    if "Chebyshev series" in kinds(report):
        assert error <= report.error_estimate + 5e-16  # the reference's own rounding
    return found, slowest, report


@pytest.mark.parametrize(
    ("function", "ell", "scale", "shift", "limit"),
    [
        ("psi", 1, 8, 0, 3e-15),
        ("psi", 2, 2**10, 0, 3e-15),
        ("psi", 12, 64, 0, 3e-15),
        ("psi", 2, 2.0**200, -1, 3e-15),
        ("psi", 2, 2**-8, -1024, 3e-15),
        ("phi", 1, 64, 0, 2e-14),
        ("phi", 3, 2**20, -1, 1e-14),
    ],
)
def test_it_matches_an_exact_similarity(function, ell, scale, shift, limit):
    assert kinds(check(scale * (RATES + shift), function, ell, limit)[2])[-1] == "Chebyshev series"


@pytest.mark.parametrize("function", ["psi", "phi"])
def test_a_null_vector_is_as_accurate_as_by_the_plain_chain(function):
    values, v = 2**12 * RATES, basis(float)[:, 0]
    found, slowest, _ = check(values, function, 2, 1e-12)
    plain = getattr(psimpi, function)(similar(values), 2, shortcuts=False, precision="double")
    ours, theirs = (np.linalg.norm(x @ v - slowest * v) for x in (found, plain))
    assert ours <= 2 * theirs


@pytest.mark.parametrize(("top", "is_series"), [(4, True), (12, False), (14, False), (40, False)])
def test_one_positive_eigenvalue(top, is_series):
    report = check(np.r_[top, 256 * RATES[1:]], "psi", 2, 1e-13)[2]
    assert ("Chebyshev series" in kinds(report)) == is_series


def test_an_eigenvalue_that_lanczos_misses_is_found(monkeypatch):
    monkeypatch.setattr(resolvent_series, "_LANCZOS_STEPS", 2)
    assert "Chebyshev series" not in kinds(check(256 * RATES, "psi", 2, 1e-14)[2])


@pytest.mark.parametrize("slowest", [0, 299])
def test_only_rounding_may_spoil_the_symmetry(slowest):
    rng, task = np.random.default_rng(1), Task()
    q = np.linalg.qr(rng.standard_normal((N, N)))[0]
    a = q * -rng.uniform(slowest, 300, N) @ q.T
    assert (a != a.T).any()
    found, report = psimpi.psi(a, 2, report=True)
    assert report.route == ROUTE
    assert relative_error(found, psimpi.psi(a, 2, shortcuts=False)) < 5e-15

    nudged, hidden = a.copy(), a.copy()
    nudged[3, 200] += 1e-11
    hidden[0, 0], hidden[3, 200] = -1e18, 1
    for other in (nudged, hidden, a * (1 + 1e-3j), a * 1e-200, a * 1e200, -a, np.tril(a)):
        assert routes.first_plan(Operator(other), task).name != ROUTE


def test_a_sparse_matrix_that_fills_in():
    edges = sparse.random_array((N, N), density=0.03, random_state=np.random.default_rng(2))
    edges = edges + edges.T
    a = 5 * (edges - sparse.diags_array(edges.sum(axis=1)))
    found, report = psimpi.phi(a, 1, report=True)
    assert report.route == ROUTE
    assert relative_error(found, psimpi.phi(a, 1, shortcuts=False)) < 3e-14


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [float, pytest.param(complex, marks=pytest.mark.slow)])
def test_it_goes_on_from_each_step_in_another_layout(kind):
    values, saved = 512 * RATES, []
    a, reference = similar(values, kind), exact(values, kind=kind)[0]

    def watch(progress):
        snapshot = progress.snapshot
        matrices = {name: whole(x) for name, x in snapshot.matrices.items()}
        saved.append((snapshot.step, matrices, json.dumps(snapshot.notes)))

    answers = [routes.compute(Operator(DistMatrix.from_numpy(a, grids()[0])), Task(), watch)]
    assert len(saved) == 2
    for step, matrices, notes in saved:
        layout = grids()[len(grids()) // 2], 24
        parts = {name: DistMatrix.from_numpy(x, *layout) for name, x in matrices.items()}
        operator = Operator(DistMatrix.from_numpy(a, *layout))
        resume = Snapshot(step, parts, json.loads(notes))
        answers.append(routes.compute(operator, Task(), None, resume))
        assert not parts
    for answer in answers:
        assert answer.route == ROUTE
        assert kinds(answer.outcome) == ["resolvent", "Chebyshev series"]
        assert relative_error(whole(answer.value), reference) < 3e-15
