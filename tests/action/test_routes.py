"""Each route for f(A)·b by itself, on any number of ranks, with and without the C kernels."""

import mpmath
import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import psimpi
from models import references
from models.sparse_models import (
    a2_sparse,
    laplacian,
    laplacian_psi,
    second_difference,
    vector_error,
)
from psimpi.backends import kernels
from psimpi.distributed.grid import default_grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.rows import SparseRows
from psimpi.operators.storage import Storage
from psimpi.scalar.phi import phi_zeros
from psimpi.spectrum.shapes import Ellipse

pytestmark = pytest.mark.filterwarnings("ignore:PETSc is absent")

N = 100
L, EYE = second_difference(N), sparse.eye_array(N)
HALF = sparse.eye_array(N // 2)
B = np.random.default_rng(0).standard_normal(N)
MATRICES = {
    "grid": 10 * laplacian(10),
    "scattered": (10 * laplacian(10))[np.argsort(B)][:, np.argsort(B)],
    "convection": a2_sparse(10) / 100,
    "Schrödinger": 5j * L - EYE,
    "wave": sparse.block_array([[None, HALF], [100 * second_difference(N // 2), -2 * HALF]]),
}
CASES = [
    *[("Chebyshev", name) for name in ("grid", "scattered", "Schrödinger")],
    *[("shift and invert", name) for name in ("grid", "convection", "Schrödinger")],
    *[("Arnoldi", name) for name in ("convection", "Schrödinger")],
    *[("eigenvectors", name) for name in ("scattered", "Schrödinger")],
]


class Spread(Storage):
    """A sparse matrix dealt to all ranks, as the program holds one without PETSc."""

    is_sparse = True

    def __init__(self, a):
        super().__init__(a.shape, a.dtype, default_grid(MPI.COMM_WORLD))
        self.a = sparse.csr_array(a)

    def rows(self):
        return SparseRows(self.layout, self.a[self.layout.mine])

    def dense(self):
        return DistMatrix.from_numpy(self.a, self.grid)


def assert_right(found, expected, route):
    y, report = found
    assert report.route == route
    assert vector_error(y.T, expected.T) < max(3 * report.error_estimate, 1e-12) < 3e-10


@pytest.mark.mpi
@pytest.mark.parametrize(("route", "name"), [*CASES, *[("substeps", name) for name in MATRICES]])
def test_a_combination_at_several_times(only_route, route, name):
    only_route(route)
    a, times = MATRICES[name], [0.3, 0, 1]
    expected = [
        expm(t * a.toarray()) @ B
        + t * references.scipy_phi(t * a, 1) @ B[::-1]
        + t**2 * references.scipy_phi(t * a, 2) @ B**2
        for t in times
    ]
    found = psimpi.phi_combination(Spread(a), [B, B[::-1], B**2], t=times, report=True)
    assert_right(found, np.array(expected), route)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("route", "name"),
    [
        *CASES,
        *[("poles taken out", name) for name in ("convection", "Schrödinger", "wave")],
        *[("GMRES", name) for name in ("convection", "wave")],
    ],
)
def test_a_source_problem(only_route, route, name):
    only_route(route)
    a = MATRICES[name]
    expected = np.linalg.solve(references.scipy_phi(a, 1), B[::-1] - expm(a.toarray()) @ B)
    assert_right(
        psimpi.problems.constant_source(Spread(a), B, B[::-1], 1, report=True), expected, route
    )


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("route", "name", "function"),
    [
        *[(route, name, "phi") for route, name in CASES],
        *[(route, "grid", "psi") for route in ("poles taken out", "GMRES", "eigenvectors")],
        *[(route, "convection", "psi") for route in ("Arnoldi", "shift and invert")],
        *[(route, "wave", "phi") for route in ("substeps", "whole function")],
    ],
)
def test_complex_times(only_route, route, name, function):
    only_route(route)
    a = MATRICES[name]
    times = {"grid": [0.5 + 1j, 0.1 + 0.2j, 0, 1 - 2j], "scattered": [-2j, 1j]}.get(name)
    times = times or [0.5 + 0.05j, 0.25 - 0.01j]
    phis = [references.scipy_phi(t * a, 1) for t in times]
    expected = [phi @ B if function == "phi" else np.linalg.solve(phi, B) for phi in phis]
    found = getattr(psimpi, f"{function}_multiply")(Spread(a), B, 1, t=times, report=True)
    assert_right(found, np.array(expected), route)


@pytest.mark.parametrize(("route", "name"), CASES)
def test_numpy_stands_in_for_the_kernels(only_route, monkeypatch, route, name):
    only_route(route)
    monkeypatch.setattr(kernels, "library", lambda: None)
    expected = references.scipy_psi_accurate(MATRICES[name], 2) @ B
    assert_right(psimpi.psi_multiply(MATRICES[name], B, 2, report=True), expected, route)


def test_threads_in_the_kernel_change_no_digit():
    a, b = laplacian(300), np.cos(np.arange(90_000.0) ** 2)
    with threadpool_limits(3):
        y = psimpi.psi_multiply(a, b, 1)
    assert np.array_equal(y, psimpi.psi_multiply(a, b, 1))
    assert vector_error(y, laplacian_psi(300, 1, b)) < 1e-10


def test_an_eigenvalue_that_lanczos_misses_is_found_by_the_series():
    # One of 40000, a little beyond a dense end of the spectrum.
    z = np.append(-np.linspace(0, 3000, 39999), 12)
    op = sparse.linalg.aslinearoperator(sparse.diags_array(z))
    assert vector_error(psimpi.phi_multiply(op, np.ones(40000), 0), np.exp(z)) < 1e-10


def test_a_result_far_smaller_than_b_keeps_its_digits():
    a = sparse.csr_array(a2_sparse(20) / 8)
    b = np.ones(400)
    expected = np.linalg.matrix_power(expm(a.toarray() / 40), 40) @ b
    assert np.abs(expected).max() < 1e-4
    assert vector_error(psimpi.phi_multiply(a, b, 0), expected) < 1e-9


def test_a_route_that_stalls_gives_way_to_the_next(monkeypatch):
    monkeypatch.setattr(Ellipse, "around", _too_small)
    a, b = 10 * laplacian(20), np.cos(np.arange(400.0) ** 2)
    y, report = psimpi.psi_multiply(a, b, 1, report=True)
    assert report.route != "Chebyshev"
    assert vector_error(y, references.scipy_psi_accurate(a, 1) @ b) < 1e-10


def _too_small(box):
    return Ellipse(box.right - box.width / 4, box.width / 4, 0)


@pytest.mark.parametrize("ell", [1, 2, 5, 32])
def test_no_zero_of_phi_is_missed(ell):
    zeros = phi_zeros(ell, 6)
    radius = (abs(zeros[4]) + abs(zeros[5])) / 2
    circle = radius * np.exp(2j * np.pi * np.arange(801) / 800)
    phases = np.unwrap([float(mpmath.arg(mpmath.hyp1f1(1, ell + 1, z))) for z in circle])
    assert round((phases[-1] - phases[0]) / (2 * np.pi)) == 2 * 5
    assert max(abs(mpmath.hyp1f1(1, ell + 1, z)) for z in zeros) < 1e-13
