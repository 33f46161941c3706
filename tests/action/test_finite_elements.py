"""The heat equation on an L-shaped domain, against the generalised eigenvectors."""

from functools import cache

import numpy as np
import pytest
import skfem
from scipy.linalg import eigh
from skfem.models import poisson

import psimpi
from models.references import relative_error
from models.sparse_models import scalar_phi, tetrahedra, vector_error
from petsc_models import mat_of, vec_of, whole

pytestmark = pytest.mark.filterwarnings("error")

T = 0.05
ELEMENTS = {"P1": (skfem.ElementTriP1, 4), "P2": (skfem.ElementTriP2, 3)}


class Heat:
    """M·u′ = A·u with u = 0 on the boundary, on a mesh that is finer at the inner corner."""

    def __init__(self, element, refinements):
        mesh = skfem.MeshTri.init_lshaped().refined(refinements)
        mesh = skfem.MeshTri(mesh.p * np.abs(mesh.p).max(axis=0) ** 0.3, mesh.t)
        basis = skfem.Basis(mesh, element())
        inner = basis.complement_dofs(basis.get_dofs())
        stiffness, self.mass = (
            form.assemble(basis)[inner][:, inner] for form in (poisson.laplace, poisson.mass)
        )
        self.a = -stiffness
        self.rates, self.modes = eigh(stiffness.toarray(), self.mass.toarray())
        self.b = np.random.default_rng(0).standard_normal(len(inner))
        assert len(inner) > 300

    def exact(self, function, ell, b, t=T):
        values = scalar_phi(-t * self.rates, ell).astype(float)
        values = values if function == "phi" else 1 / values
        return (self.modes * values) @ (self.modes.T @ (self.mass @ b))

    def heated(self, source):
        """u(T) of M·u′ = A·u + M·source, from u(0) = b."""
        return self.exact("phi", 0, self.b) + T * self.exact("phi", 1, source)


@cache
def assembled(name):
    return Heat(*ELEMENTS[name])


@pytest.fixture(params=ELEMENTS)
def heat(request):
    return assembled(request.param)


def check_actions(heat, operator):
    for function, ell in [("phi", 0), ("phi", 2), ("psi", 1), ("psi", 2)]:
        y = getattr(psimpi, f"{function}_multiply")(operator, heat.b, ell, t=T)
        assert vector_error(y, heat.exact(function, ell, heat.b)) < 1e-9, (function, ell)


def check_problems(heat, operator):
    start = psimpi.problems.from_average(operator, heat.exact("phi", 1, heat.b), T)
    assert vector_error(start, heat.b) < 1e-9
    source = 100 * heat.b[::-1]
    found = psimpi.problems.constant_source(operator, heat.b, heat.heated(source), T, tol=1e-9)
    assert vector_error(found, source) < 1e-9


@pytest.mark.parametrize("check", [check_actions, check_problems])
def test_scipy_matrices(heat, check):
    with psimpi.Operator(heat.a, heat.mass) as operator:
        check(heat, operator)


@pytest.mark.slow_except("P1-psi-1")
@pytest.mark.parametrize(("function", "ell"), [("psi", 1), ("phi", 2)])
def test_the_dense_functions(heat, function, ell):
    with psimpi.Operator(T * heat.a, heat.mass) as operator:
        value = getattr(psimpi, function)(operator, ell)
    assert relative_error(value, heat.exact(function, ell, np.eye(len(heat.b)))) < 1e-9


@pytest.mark.petsc
@pytest.mark.mpi
@pytest.mark.parametrize("check", [check_actions, check_problems])
def test_petsc_mats(heat, check):
    with mat_of(heat.a) as a, mat_of(heat.mass) as mass, psimpi.Operator(a, mass) as operator:
        check(heat, operator)


@pytest.mark.petsc
@pytest.mark.mpi
def test_a_vec(heat):
    with mat_of(heat.a) as a, mat_of(heat.mass) as mass, vec_of(heat.b) as b:
        y = psimpi.psi_multiply(psimpi.Operator(a, mass), b, 1, t=T)
        assert vector_error(whole(y), heat.exact("psi", 1, heat.b)) < 1e-9
        y.destroy()


@pytest.mark.petsc
@pytest.mark.mpi
@pytest.mark.slow
def test_the_dense_function_of_mats(heat):
    with mat_of(T * heat.a) as a, mat_of(heat.mass) as mass:
        value = psimpi.psi(psimpi.Operator(a, mass), 1)
    assert (
        relative_error(value.to_numpy(root=None), heat.exact("psi", 1, np.eye(len(heat.b)))) < 1e-9
    )


def test_elements_in_three_dimensions_are_not_factored():
    a, mass, (x, *_) = tetrahedra(16)
    with psimpi.Operator(a, mass) as operator:
        y, report = psimpi.phi_multiply(operator, 1 + np.cos(np.pi * x), 0, t=0.02, report=True)
    assert report.solver == "iterative"
    assert np.abs(y - 1 - np.exp(-0.02 * np.pi**2) * np.cos(np.pi * x)).max() < 4 / 15**2  # 4h²
