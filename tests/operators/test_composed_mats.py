"""PETSc Mats that are made of others: their entries are used if all have some, else products."""

from contextlib import ExitStack

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import expm

import psimpi
from petsc_models import mat_of, shell_of, vec_of, whole
from psimpi.backends.petsc import destroying

pytestmark = [pytest.mark.mpi, pytest.mark.petsc]

N = 6
RANDOM = np.random.default_rng(0).standard_normal((2, N, N))
GENERAL = RANDOM[0] / 4
DEFINITE = 2 * np.eye(N) + (RANDOM[1] + RANDOM[1].T) / 10


class Mats:
    """Makes Mats that last until the test ends."""

    def __init__(self, petsc, stack):
        self.petsc, self._stack = petsc, stack

    def kept(self, thing):
        return self._stack.enter_context(destroying(thing))

    def made(self, method, *arguments):
        mat = self.kept(getattr(self.petsc.Mat(), method)(*arguments))
        mat.assemble()
        return mat

    def aij(self, a=GENERAL):
        return self._stack.enter_context(mat_of(a))

    def shell(self, a=GENERAL):
        return self._stack.enter_context(shell_of(a))

    def converted(self, kind, a=GENERAL):
        mat = self.aij(a)
        mat.setOption(self.petsc.Mat.Option.SYMMETRIC, bool((a == a.T).all()))
        return self.kept(mat.convert(kind, self.petsc.Mat()))

    def nest(self, block):
        return self.made("createNest", [[self.aij(-DEFINITE), block], [None, self.aij()]])

    def alone_in_nest(self, block):
        return self.made("createNest", [[block]])

    def transposed(self, mat):
        return self.made("createTranspose", mat)

    def interleaved(self, block):
        first, last = block.getOwnershipRange()
        fields = [
            self.kept(self.petsc.IS().createStride(last - first, 2 * first + k, 2)) for k in (0, 1)
        ]
        return self.made("createNest", [[self.aij(), block], [block, None]], fields, fields)

    def scaled(self, mat):
        if self.petsc.Sys.getVersion() < (3, 22):
            pytest.skip("this PETSc cannot scale a transposed view")
        scales = self.kept(mat.createVecLeft())
        scales.array_w[:] = 1 / (1 + np.arange(*scales.getOwnershipRange()))
        mat.diagonalScale(scales, scales)
        mat.scale(3.0)
        return mat

    def subdomains(self, *, shell_on_rank_0):
        """A MATIS whose subdomains all cover every unknown."""
        local = self.made("createDense", N, None, GENERAL.copy("F"), MPI.COMM_SELF)
        if shell_on_rank_0 and MPI.COMM_WORLD.rank == 0:
            local = self.kept(self.petsc.Mat().createPython(N, Products(local), MPI.COMM_SELF))
            local.setUp()
        numbering = self.kept(self.petsc.LGMap().create(range(N)))
        mat = self.kept(self.petsc.Mat().create())
        mat.setSizes(N)
        mat.setType("is")
        mat.setLGMap(numbering, numbering)
        mat.setUp()
        mat.setISLocalMat(local)
        mat.assemble()
        return mat


class Products:
    def __init__(self, mat):
        self.mat = mat

    def mult(self, _shell, x, y):
        self.mat.mult(x, y)


class BothProducts(Products):
    def multTranspose(self, _shell, x, y):
        self.mat.multTranspose(x, y)


def shell_with_adjoint(m):
    mat = m.aij()
    shell = m.kept(m.petsc.Mat().createPython(mat.getSizes(), BothProducts(mat)))
    shell.setUp()
    return shell


WITH_ENTRIES = {
    "aij": lambda m: m.nest(m.aij()),
    "dense": lambda m: m.nest(m.converted("dense")),
    "sbaij": lambda m: m.nest(m.converted("sbaij", DEFINITE)),
    "transposed": lambda m: m.nest(m.transposed(m.aij())),
    "adjoint": lambda m: m.nest(m.made("createHermitianTranspose", m.aij())),
    "nest in nest": lambda m: m.alone_in_nest(m.nest(m.aij())),
    "interleaved": lambda m: m.interleaved(m.aij(DEFINITE)),
    "subdomains": lambda m: m.subdomains(shell_on_rank_0=False),
    "subdomains in nest": lambda m: m.nest(m.subdomains(shell_on_rank_0=False)),
}
WITHOUT_ENTRIES = {
    "shell": lambda m: m.nest(m.shell()),
    "shell, two deep": lambda m: m.alone_in_nest(m.nest(m.shell())),
    "shell, interleaved": lambda m: m.interleaved(m.shell()),
    "transposed shell": lambda m: m.nest(m.transposed(shell_with_adjoint(m))),
    "normal": lambda m: m.nest(m.made("createNormal", m.aij())),
    "shell in subdomains": lambda m: m.subdomains(shell_on_rank_0=True),
    "scaled view": lambda m: m.scaled(m.nest(m.transposed(m.aij()))),
}
CASES = WITH_ENTRIES | WITHOUT_ENTRIES


@pytest.fixture
def mats(petsc):
    with ExitStack() as stack:
        yield Mats(petsc, stack)


def by_petscs_products(mat):
    columns = []
    for j in range(mat.getSize()[1]):
        with destroying(mat.createVecRight()) as x, destroying(mat.createVecLeft()) as y:
            x.array_w[:] = np.arange(*x.getOwnershipRange()) == j
            mat.mult(x, y)
            columns.append(whole(y))
    return np.transpose(columns)


@pytest.mark.parametrize("name", CASES)
def test_the_exponential_is_that_of_the_mats_products(mats, name):
    mat = CASES[name](mats)
    expected = expm(by_petscs_products(mat))
    b = np.cos(np.arange(len(expected)))
    np.testing.assert_allclose(psimpi.phi(mat, 0).to_numpy(None), expected, atol=1e-12)
    with psimpi.Operator(mat) as operator:
        assert operator.is_sparse == (name in WITH_ENTRIES)
        np.testing.assert_allclose(psimpi.phi_multiply(operator, b, 0), expected @ b, atol=1e-10)


@pytest.mark.parametrize("name", ["shell, two deep", "shell in subdomains"])
def test_asking_for_a_missing_adjoint_leaves_the_mat_usable(mats, name):
    mat = CASES[name](mats)
    a = by_petscs_products(mat)
    with psimpi.Operator(mat) as operator:
        with pytest.raises(NotImplementedError, match="multTranspose"):
            operator.rmatvec(a[0])
        np.testing.assert_allclose(operator @ a[0], a @ a[0], atol=1e-14)


def test_a_nest_has_the_adjoint_of_its_shell(mats):
    mat = mats.nest(shell_with_adjoint(mats))
    a = by_petscs_products(mat)
    with psimpi.Operator(mat) as operator:
        np.testing.assert_allclose(operator.rmatvec(a[0]), a.T @ a[0], atol=1e-14)


def test_a_mass_matrix_may_hold_a_shell(mats):
    mass, b = mats.alone_in_nest(mats.shell(DEFINITE)), np.ones(N)
    with psimpi.Operator(mats.aij(), mass) as operator, vec_of(b) as vec:
        found = mats.kept(psimpi.phi_multiply(operator, vec, 0))
    expected = expm(np.linalg.solve(DEFINITE, GENERAL)) @ b
    np.testing.assert_allclose(whole(found), expected, atol=1e-10)
