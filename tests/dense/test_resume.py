"""Every route goes on from every step, in another layout, to the right value."""

import json
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pytest

from layouts import grids, whole
from models.references import a1_dense, a2_dense, long_functions, relative_error
from psimpi import DistMatrix, Operator
from psimpi.dense import routes
from psimpi.planning.planner import steered
from psimpi.tasks import Snapshot, Task

N = 64  # the least order that takes shortcuts


class Route(NamedTuple):
    a: Any
    task: Task
    signs: set[str]  # what its snapshots and levels must show, so that it is the route it claims
    limit: float = 1e-14


def compute(A, *arguments):
    answer = routes.compute(Operator(A), *arguments)
    return answer.value, answer.outcome


def gaussian(n):
    return np.random.default_rng(n).standard_normal((n, n)) / np.sqrt(n)


def shuffled(a):
    order = np.random.default_rng(0).permutation(len(a))
    return a[order][:, order]


def with_hump(a):
    a = a.copy()
    a[-6:], a[:, -6:] = 0, 0
    a[-6:, -6:] = 16 * np.eye(6, k=1) - 3 * np.eye(6)
    a[-1, 0] = a[0, -1] = 1e-9
    return a


def double(**fields):
    return Task(precision="double", **fields)


GRADES = np.array([1e-8, 1, 1e9])
SWINGING = np.array([[-0.05, 4, 1], [-4, -0.05, 1], [0.5, 0, 1]])
COMPLEX = 6 * ((1 + 1j) * gaussian(5) - 2 * np.eye(5))
TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])
ROUTES = {
    "balanced": Route(
        SWINGING * GRADES[:, None] / GRADES, double(ell=1), {"exponents", "factored start", "phi"}
    ),
    "paper, complex": Route(COMPLEX / 3, Task("psi", 1, "paper", 12), {"psi", "tangent"}),
    "complex": Route(COMPLEX, double(), {"seed", "doubling", "linear"}),
    "double-double": Route(COMPLEX, Task(precision="extended"), {"earlier", "phi2_low"}, 5e-16),
    "sparse seed": Route(a1_dense(N) + 2 * np.eye(N), double(), {"sparse seed", "linear start"}),
    "dense seed": Route(20 * (gaussian(N) - 1.2 * np.eye(N)), double(), {"seed", "linear"}),
    "rational": Route(a1_dense(N), double(), {"rational start", "low rank"}),
    "reordered": Route(shuffled(a1_dense(N)), double(), {"order", "rational start"}),
    "plain redo": Route(with_hump(a1_dense(N)), double(), {"shortcuts", "plain"}, 1e-11),
    "no shortcuts": Route(a2_dense(9), double(shortcuts=False, ell=3), {"phi3", "residual"}),
    "growing": Route(np.array([[80.0, 1], [2, -20]]), double(), {"doubling of ratios"}, 1e-13),
    "growing, double-double": Route(
        TURN @ np.diag([42.0, -1.0]) @ TURN.T,
        Task(precision="extended"),
        {"doubling of ratios", "phi1_low"},
        5e-16,
    ),
    "huge rates": Route(
        np.array([[-1e18, 2], [2, -0.5]]), Task("phi", 0), {"rest", "rest_low", "pass 1"}
    ),
    "phi": Route(a1_dense(N), double(function="phi"), {"phi2", "sparse seed"}, 1e-12),
    "phi, double-double": Route(
        COMPLEX, Task(function="phi", precision="extended"), {"phi0_low"}, 5e-16
    ),
    "ell 0": Route(COMPLEX, double(ell=0), {"phi0"}),
    "paper": Route(a1_dense(12), Task(method="paper", ell=3, degree=12), {"psi", "phi3"}),
    "paper, phi": Route(COMPLEX, Task("phi", 1, "paper", 12), {"phi1", "tangent"}),
    "paper, ell 0": Route(COMPLEX, Task("psi", 0, "paper", 12), {"phi0", "tangent"}),
}


@cache
def exact(name):
    a, task, *_ = ROUTES[name]
    return getattr(long_functions(a, 3), task.function)(task.ell)


def signs_of(step, matrices, notes):
    frame = {name for name, value in notes.get("frame", {}).items() if value is not None}
    chain = {True: "shortcuts", False: "plain"}.get(notes.get("shortcuts"))
    return {*matrices, *frame, chain, f"pass {notes.get('extended')}"}


def thinned(saved):
    """Keep every step, but on a route of a hundred only the last of each run of like ones."""
    if len(saved) < 100:
        return saved
    return [[*steps][-1] for _, steps in groupby(saved, lambda step: signs_of(*step))]


@steered(never=["partial fractions", "Chebyshev", "poles taken out"])  # which have no steps
def resume_from_every_step(name):
    a, task, signs, limit = ROUTES[name]
    saved = []

    def keep(progress):
        snapshot = progress.snapshot
        matrices = {name: whole(matrix) for name, matrix in snapshot.matrices.items()}
        saved.append((snapshot.step, matrices, json.loads(json.dumps(snapshot.notes))))

    n, grid = len(a), grids()[-1]
    _, unbroken = compute(DistMatrix.from_numpy(a, grids()[0], n // 2 + 1), task, keep)
    kinds = {level.kind for level in unbroken.levels}
    assert signs <= kinds.union(*(signs_of(*step) for step in saved))

    A = DistMatrix.from_numpy(a, grid, n // 3 + 1)
    for step, arrays, notes in thinned(saved):
        matrices = {name: DistMatrix.from_numpy(x, grid, A.block) for name, x in arrays.items()}
        later = []
        value, outcome = compute(A, task, later.append, Snapshot(step, matrices, notes))
        assert relative_error(whole(value), exact(name)) <= limit, step
        assert not matrices, "the saved matrices stay in memory"
        assert (outcome.scaling, outcome.precision) == (unbroken.scaling, unbroken.precision)
        assert [x.level for x in outcome.levels] == [x.level for x in unbroken.levels]
        assert 0.01 < outcome.error_estimate / unbroken.error_estimate < 100
        # Starting again would give the right value too.
        assert outcome.products < unbroken.products
        assert not later or later[0].snapshot.step == step + 1


@pytest.mark.slow_except("rational", "double-double", "paper")
@pytest.mark.parametrize("name", ROUTES)
def test_a_route_resumes_with_another_block(name):
    resume_from_every_step(name)


@pytest.mark.mpi
def test_the_papers_method_resumes_on_another_grid():
    """The default method does so in the program's tests."""
    resume_from_every_step("paper, complex")
