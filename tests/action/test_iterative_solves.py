"""Shift and invert with no factorisation: elements on tetrahedra, with jumps and with a flow."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import eigh, expm

import psimpi
from models.sparse_models import tetrahedra, vector_error
from petsc_models import mat_of
from psimpi.backends import kernels

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("iterative")]

M, T = 9, 0.02
B = np.random.default_rng(0).standard_normal(M**3)


@cache
def model(name):
    a, mass, (x, y, z) = tetrahedra(M, 30.0 if name == "graded" else 1.0)
    if name == "inclusion":  # its constant mode hardly shows in a preconditioned residual
        links = sparse.triu(a, 1).tocoo()
        is_inside = np.maximum.reduce(abs(np.array([x, y, z]) - 0.5)) < 0.3
        links.data *= np.where(is_inside[links.row] & is_inside[links.col], 2.0**14, 1)
        a = links + links.T
        a = a - sparse.diags_array(a.sum(axis=1))
    if name == "obtuse":  # Gershgorin's discs reach far to the right
        a = -a @ sparse.diags_array(1e-2 / mass.diagonal()) @ a
        a = (a + a.T) / 2
    if name == "flow":
        a = a + 0.02 * sparse.diags_array([1.0, -1.0], offsets=[-1, 1], shape=a.shape)
    if name == "no mass":
        return sparse.csr_array(a * M**3), None
    return sparse.csr_array(a), mass


@cache
def exponential(name, t=T):
    a, mass = model(name)
    mass = np.eye(M**3) if mass is None else mass.toarray()
    if name == "flow":
        return expm(t * np.linalg.solve(mass, a.toarray()))
    values, vectors = eigh(a.toarray(), mass)
    return vectors * np.exp(t * values) @ vectors.T @ mass


@pytest.fixture
def iterative(only_route):
    only_route("iterative solves")


def assert_right(found, expected, solver="iterative"):
    y, report = found
    assert (report.route, report.solver) == ("shift and invert", solver)
    assert vector_error(y, expected) < 3 * report.error_estimate + 1e-10


@pytest.mark.parametrize("name", ["uniform", "graded", "inclusion", "obtuse", "flow", "no mass"])
@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_the_estimate_covers_the_inexact_solves(name, tol):
    with psimpi.Operator(*model(name)) as operator:
        found = psimpi.phi_multiply(operator, B, 0, t=T, tol=tol, report=True)
    assert_right(found, exponential(name) @ B)


def test_a_complex_time_without_the_kernels(monkeypatch):
    monkeypatch.setattr(kernels, "library", lambda: None)
    for t in (T, T * (1 + 1j)):
        with psimpi.Operator(*model("uniform")) as operator:
            found = psimpi.phi_multiply(operator, B, 0, t=t, report=True)
        assert_right(found, exponential("uniform", t) @ B)


def rod(n=3000):
    """The diagonal would take thousands of steps. The modes are sines."""
    a = 1e6 * sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    angles = np.pi * np.array([1, 5, 20]) / (n + 1)
    modes = np.sin(np.outer(np.arange(1, n + 1), angles))
    return (
        a,
        modes.sum(axis=1) + 1e-3 * (-1.0) ** np.arange(n) * modes[:, 0],
        modes @ np.exp(-4e6 * np.sin(angles / 2) ** 2),
    )


def test_multigrid_takes_over_where_the_diagonal_is_not_enough():
    a, b, expected = rod()
    assert_right(psimpi.phi_multiply(a, b, 0, report=True), expected, "multigrid")


@pytest.mark.petsc
@pytest.mark.mpi
def test_both_preconditioners_on_petscs_ranks():
    a, b, expected = rod()
    with mat_of(a) as mat:
        assert_right(psimpi.phi_multiply(mat, b, 0, report=True), expected, "multigrid")
    a, mass = model("flow")
    with mat_of(a) as mat, mat_of(mass) as weights, psimpi.Operator(mat, weights) as operator:
        assert_right(psimpi.phi_multiply(operator, B, 0, t=T, report=True), exponential("flow") @ B)


def test_a_source_from_exact_and_from_noisy_data():
    (a, mass), (x, y, _) = model("uniform"), tetrahedra(M)[2]
    steady = np.cos(np.pi * x) * np.cos(np.pi * y)
    source = -np.linalg.solve(mass.toarray(), a @ steady)
    end = steady - exponential("uniform") @ steady
    noisy = end + 1e-4 * np.linalg.norm(end) / np.linalg.norm(B) * B
    with psimpi.Operator(a, mass) as operator:
        assert_right(psimpi.problems.constant_source(operator, 0 * x, end, T, report=True), source)
        p, report = psimpi.problems.constant_source(
            operator, 0 * x, noisy, T, noise=1e-4, report=True
        )
    assert (report.route, report.solver) == ("shift and invert", "iterative")
    assert vector_error(p, source) < 0.02
