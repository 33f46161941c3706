"""SLEPc's and SciPy's eigensolvers behind one interface. They run on the calling rank alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from psimpi.array_types import Array
from psimpi.backends.mpi import Comm
from psimpi.backends.petsc import Mat, Module, destroying, running_petsc, start_slepc

# The relative residual of a converged eigenpair: a few hundred roundings.
TOLERANCE = 1e-13
# Several are wanted, since the first to converge need not be the outermost.
WANTED = 4
BASIS = 60
# A restart renews half the basis or more, so a solve ends within 2000 to 3500 products.
RESTARTS = 60

Measure = Literal["real part", "magnitude"]


@dataclass(frozen=True)
class Product:
    """A square matrix of order above BASIS, known by its product with a vector."""

    n: int
    dtype: np.dtype[Any]
    apply: Callable[[Array], Array]

    def start(self) -> Array:
        """A vector that favours no eigenvector, and is the same in every run."""
        return np.random.default_rng(0).standard_normal(self.n).astype(self.dtype)


class Eigensolver(Protocol):
    """What the check of the spectrum needs."""

    def eigenvalues(self, a: Array) -> Array:
        """Return all eigenvalues of a dense matrix."""

    def outermost(self, operator: Product, measure: Measure) -> Array:
        """Return those that converged of the eigenvalues that are largest by `measure`."""


def eigensolver(comm: Comm, dtype: np.dtype[Any]) -> Eigensolver:
    """Return SLEPc's where PETSc is running and can hold the type; else SciPy's. Collective."""
    modules = start_slepc(comm) if running_petsc(comm) else None
    if modules is None or not np.can_cast(dtype, modules[0].ScalarType):
        return Scipy()
    return Slepc(*modules)


class Scipy:
    """LAPACK and ARPACK."""

    def eigenvalues(self, a: Array) -> Array:
        """Return all eigenvalues of a dense matrix."""
        return np.asarray(scipy.linalg.eigvals(a))

    def outermost(self, operator: Product, measure: Measure) -> Array:
        """Return those that converged of the eigenvalues that are largest by `measure`."""
        try:
            values = eigs(
                LinearOperator((operator.n, operator.n), operator.apply, dtype=operator.dtype),
                k=WANTED,
                which="LR" if measure == "real part" else "LM",
                v0=operator.start(),
                ncv=BASIS,
                maxiter=RESTARTS,
                tol=TOLERANCE,
                return_eigenvectors=False,
            )
        except ArpackError as error:
            values = getattr(error, "eigenvalues", [])
        return np.asarray(values, complex)


@dataclass(frozen=True)
class Slepc:
    """SLEPc's EPS: its LAPACK solver and Krylov–Schur."""

    petsc: Module
    slepc: Module

    def eigenvalues(self, a: Array) -> Array:
        """Return all eigenvalues of a dense matrix."""
        values = np.asfortranarray(a, self.petsc.ScalarType)
        mat = self.petsc.Mat().createDense(a.shape, array=values, comm=self.petsc.COMM_SELF)
        with self._problem(mat, self.slepc.EPS.Type.LAPACK) as eps:
            return _solve(eps)

    def outermost(self, operator: Product, measure: Measure) -> Array:
        """Return those that converged of the eigenvalues that are largest by `measure`."""
        shape, which = (operator.n, operator.n), self.slepc.EPS.Which
        mat = self.petsc.Mat().createPython(shape, _Shell(operator), comm=self.petsc.COMM_SELF)
        mat.setUp()
        with (
            self._problem(mat, self.slepc.EPS.Type.KRYLOVSCHUR) as eps,
            destroying(mat.createVecRight()) as start,
        ):
            start.array_w[:] = operator.start()
            eps.setInitialSpace(start)
            eps.setWhichEigenpairs(
                which.LARGEST_REAL if measure == "real part" else which.LARGEST_MAGNITUDE
            )
            eps.setDimensions(WANTED, BASIS)
            eps.setTolerances(TOLERANCE, RESTARTS)
            return _solve(eps)

    @contextmanager
    def _problem(self, mat: Mat, method: str) -> Iterator[Any]:
        """An EPS for the Mat; both are destroyed on leaving."""
        with destroying(mat), destroying(self.slepc.EPS().create(self.petsc.COMM_SELF)) as eps:
            mat.assemble()
            eps.setOperators(mat)
            eps.setProblemType(self.slepc.EPS.ProblemType.NHEP)
            eps.setType(method)
            yield eps


def _solve(eps: Any) -> Array:
    eps.solve()
    return np.array([eps.getEigenvalue(i) for i in range(eps.getConverged())], complex)


@dataclass(frozen=True)
class _Shell:
    """A Product as the context of a PETSc Mat of type "python"."""

    operator: Product

    def mult(self, _: Mat, x: Any, y: Any) -> None:
        apply, vector = self.operator.apply, x.array_r
        if vector.dtype == self.operator.dtype:
            y.array_w[:] = apply(vector)
        else:  # a real operator in a PETSc built for complex numbers
            y.array_w[:] = apply(vector.real) + 1j * apply(vector.imag)
