"""The one view of a matrix that the routes get, with all that has been learnt about it."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse

from psimpi.array_types import UNIT_ROUNDOFF, Array
from psimpi.backends import multigrid, recurrence
from psimpi.distributed.grid import Grid
from psimpi.distributed.halo import Halo
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.rows import RowLayout, SparseRows
from psimpi.errors import InputError, PsimpiError
from psimpi.operators import solvers
from psimpi.operators.finite import checked_norm, require_finite_rows
from psimpi.operators.iterative import IterativeSolver
from psimpi.operators.mass import Mass
from psimpi.operators.matrix_free import UserSolver, measured_unit
from psimpi.operators.products import whole_product
from psimpi.operators.storage import BlockCyclicMatrix, DerivedRows, Storage, mass_rows, storage_of
from psimpi.operators.structure import Structure, measure

T = TypeVar("T")

# The bound on memory. What was used longest ago goes first.
MOST_FINDINGS = 128  # bounds on the spectrum, coefficients, costs
MOST_FACTORISATIONS = 3


class Operator:
    """A matrix, prepared once for many calls.

    Every function that takes a matrix takes an Operator. It keeps what those calls learn: up to
    128 findings (bounds on the spectrum, coefficients, or a whole function if n ≤ 300), the last
    three factorisations, and the dense form if a call needed it. Leave a `with` block, or call
    `destroy`, to free that. Collective for a `DistMatrix` or a PETSc `Mat`. Calls from several
    threads on one Operator take turns. Attributes and methods that are not named here are internal.

    ``op @ x`` is M⁻¹A·x, for an array x of the shape (n,) or (n, k), which all ranks pass alike.
    SciPy's `aslinearoperator` and iterative solvers take an Operator. It can be pickled and copied,
    so a process pool takes it too; the copy starts without what was learnt. A `LinearOperator` and
    `solve` must then be picklable themselves. An Operator of a `DistMatrix` or a `Mat` can be
    neither pickled nor copied.

    Parameters
    ----------
    A : array_like, SciPy sparse matrix, DistMatrix, PETSc Mat or LinearOperator
        A square matrix. Its entries, if it has any, are copied, so later changes to it have no
        effect. A `LinearOperator` or a shell `Mat` must stay the same while the Operator is used.
    mass : array_like, SciPy sparse matrix or PETSc Mat, optional
        A Hermitian positive definite M. The Operator then stands for M⁻¹A, which is formed only
        for a whole function.
    solve : callable, optional
        ``solve(sigma, b)`` returns (σM − A)⁻¹b by the caller's own solver, in place of our
        factorisation. σ is real for a real matrix, and b is a vector, or a `Vec` if A is a `Mat`.

    Attributes
    ----------
    shape : pair of int
    dtype : numpy.dtype
        float64 or complex128.

    Methods
    -------
    matvec, rmatvec, destroy

    Examples
    --------
    >>> import psimpi
    >>> with Operator([[0, 2], [0, 0]], mass=[[2, 0], [0, 1]]) as op:
    ...     psimpi.psi_multiply(op, [0, 2], 1).round(15)
    array([-1.,  2.])
    >>> Operator([[0, 2], [0, 0]], mass=[[4, 0], [0, 1]]) @ [0, 2]
    array([1., 0.])
    """

    def __init__(
        self, A: Any, mass: Any = None, *, solve: Callable[[Any, Any], Any] | None = None
    ) -> None:
        if not (solve is None or callable(solve)):
            raise InputError(f"solve is {solve!r}, but it must be a function solve(sigma, b)")
        self._storage: Storage | None = storage_of(A, copy=True)
        self._solve, self.has_user_solver = solve, solve is not None
        self.n, self.shape, self.dtype = self.storage.n, (self.storage.n,) * 2, self.storage.dtype
        self._forms: dict[Hashable, Any] = {}
        self._findings: OrderedDict[Hashable, Any] = OrderedDict()
        self._solvers: OrderedDict[Hashable, Any] = OrderedDict()
        self._offspring: list[Operator] = []
        self._notices: list[str] = []
        self._lock = threading.RLock()
        self.unrounded: tuple[float, DistMatrix] | None = None  # the factors of a `scaled` one
        self.mass: Mass | None = None
        if mass is not None:
            try:
                rows = require_finite_rows(mass_rows(mass, self.storage), "the mass matrix")
                self.mass = Mass(rows, self.storage, self._notices.append) if self.n else None
            except PsimpiError:
                self.destroy()
                raise
            self.dtype = np.result_type(self.dtype, rows.local.dtype)

    def __enter__(self) -> "Operator":
        return self

    def __exit__(self, kind: type[BaseException] | None, *failure: object) -> None:
        # Any other error may be this rank's alone, and freeing PETSc's objects is collective.
        if kind is None or issubclass(kind, PsimpiError) or not self._storage or self.ranks == 1:
            self.destroy()

    def __repr__(self) -> str:
        return f"Operator(shape={self.shape}, {self.dtype})"

    def __getstate__(self) -> dict[str, Any]:
        """The arguments that make this Operator again, without its caches and its lock."""
        A = self.storage.portable()
        mass = self.mass.rows.local if self.mass else None
        return {"A": A, "mass": mass, "solve": self._solve, "labels": self.storage.row_labels}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        labels = arguments.pop("labels")
        Operator.__init__(self, **arguments)
        self.storage.row_labels = labels

    def __matmul__(self, x: Any) -> Array:
        return self.matvec(x)

    def matvec(self, x: Any) -> Array:
        """Return M⁻¹A·x for a vector or a block, as ``op @ x`` does. Collective."""
        with self._lock:
            return whole_product(self.multiply, x, self.layout, self.dtype)

    def rmatvec(self, x: Any) -> Array:
        """Return (M⁻¹A)ᴴ·x for a vector or a block. Collective.

        Like SciPy's, it raises `NotImplementedError` if A gives only products, and none with Aᴴ.
        """
        with self._lock:
            adjoint = self.keep("adjoint product", self._adjoint_product)

            def multiply(x: Array) -> Array:
                return adjoint(x if self.mass is None else self.mass.solve(x))

            return whole_product(multiply, x, self.layout, self.dtype)

    def destroy(self) -> None:
        """Free the copy of the matrix and all that was learnt about it. Collective."""
        while self._offspring:
            self._offspring.pop().destroy()
        while self._solvers:
            self._solvers.popitem()[1].destroy()
        if self.mass is not None:
            self.mass.destroy()
        self._forms.clear()
        self._findings.clear()
        if self._storage is not None:
            self._storage.destroy()
        self._storage = self.mass = None

    @property
    def storage(self) -> Storage:
        """The matrix as the caller holds it. Routes do not look at this."""
        if self._storage is None:
            raise InputError("the Operator has been destroyed; use it inside its `with` block")
        return self._storage

    @property
    def grid(self) -> Grid:
        """The ranks that measure the matrix and compute with it."""
        return self.storage.grid

    @property
    def ranks(self) -> int:
        """The number of ranks to plan for. In a dry run it is the number asked about."""
        return self.storage.ranks

    @property
    def layout(self) -> RowLayout:
        """How vectors are dealt to the ranks."""
        return self.storage.layout

    @property
    def is_sparse(self) -> bool:
        """Whether `rows` and `solver` are to be had."""
        return self.storage.is_sparse

    @property
    def is_dense(self) -> bool:
        """Whether all n² entries are stored."""
        return self.storage.is_dense

    @property
    def can_multiply(self) -> bool:
        """Whether `multiply` is to be had. It is, but in a dry run of a huge dense matrix."""
        return self.storage.can_multiply

    @property
    def solves_in_parallel(self) -> bool:
        """Whether all ranks share a factorisation."""
        return self.storage.solves_in_parallel

    @property
    def may_iterate(self) -> bool:
        """Whether `iterative_solver` is to be had, and the caller has not chosen a solver."""
        return self.is_sparse and not (self.has_user_solver or solvers.is_steered(self.storage))

    @property
    def has_multigrid(self) -> bool:
        """Whether that solver can turn to multigrid."""
        return multigrid.is_available(self.ranks, has_petsc=self.solves_in_parallel)

    @property
    def library(self) -> str:
        """Whose solvers are at hand, as the report names it."""
        return "petsc" if self.solves_in_parallel else "scipy"

    @property
    def unit(self) -> float:
        """The unit roundoff of a product, which the caller's own may have in any precision."""
        if self.is_dense or self.is_sparse or not self.can_multiply:
            return UNIT_ROUNDOFF
        return self.keep("unit", lambda: measured_unit(self.storage.multiply, self.layout))

    @property
    def has_small_mass(self) -> bool:
        """Whether a product is quickest with M⁻¹A as an array."""
        return bool(self.mass and self.mass.is_small and (self.is_sparse or self.is_dense))

    @property
    def holds_dense(self) -> bool:
        """Whether `dense` needs no more memory."""
        return "dense" in self._forms or (self.storage.holds_dense and self.mass is None)

    def dense(self) -> DistMatrix:
        """Return M⁻¹A in the block-cyclic layout, checked to be finite. Collective."""
        if self.mass is None:
            return self._stiffness()[0]
        return self.keep("dense", partial(self.mass.inverse_times, self._stiffness()[0]))

    def stiffness(self) -> DistMatrix:
        """Return A itself in the block-cyclic layout, checked to be finite. Collective."""
        return self._stiffness()[0]

    def norm(self) -> float | None:
        """Return the ∞-norm of the dense matrix. Only a dry run may not know it. Collective."""
        if (outline := self._outline()) is not None:
            return outline[1]
        if self.mass is None:
            return self._stiffness()[1]
        return self.keep("norm", lambda: checked_norm(self.dense()))

    def structure(self, use_sparsity: bool) -> Structure:
        """Return the order and the balancing that suit the dense routes. Collective."""

        def find() -> Structure:
            outline = self._outline()
            a = self.dense() if outline is None else outline[0]
            return Structure() if a is None else measure(a, self.grid, use_sparsity=use_sparsity)

        return self.keep(("structure", use_sparsity), find)

    def array(self) -> Array:
        """Return M⁻¹A as a contiguous array, on one process. It may be the caller's own."""

        def make() -> Array:
            a = self.storage.array()
            if self.mass and self.mass.is_diagonal:
                return a / self.mass.diagonal[:, np.newaxis]
            return a if self.mass is None else self.mass.solve_small(a)

        is_quick = self.mass is None or self.mass.is_small or self.mass.is_diagonal
        return self.keep("array", make) if is_quick else self.dense().local

    def scaled(self, factor: complex) -> "Operator":
        """Return factor·A, stored densely. Collective."""
        if factor == 1:
            return self
        with np.errstate(over="ignore"):
            scaled = Operator(BlockCyclicMatrix(factor * self.dense()))
        # With a mass matrix or an oblique factor, the matrix has been rounded in any case.
        if self.mass is None and not (factor.real and factor.imag):
            turned = 1j * self.dense() if factor.imag else self.dense()
            scaled.unrounded = factor.real + factor.imag, turned
        return scaled

    def rows(self) -> SparseRows:
        """Return the entries of a sparse matrix, checked to be finite. Collective."""
        return self.keep("rows", lambda: require_finite_rows(self.storage.rows()))

    def halo(self) -> Halo:
        """Return the sparse rows in the form for products. Collective."""
        return self.keep("halo", lambda: Halo(self.rows()))

    def packed(self) -> recurrence.PackedMatrix | None:
        """Return M⁻¹A in the form for the C kernel, if it is sparse. Collective."""

        def pack() -> recurrence.PackedMatrix | None:
            if not self.is_sparse or (self.mass and not self.mass.is_diagonal):
                return None
            if self.mass is None:
                return self.halo().packed
            a = self.halo().matrix
            masses = np.repeat(self.mass.diagonal, np.diff(a.indptr))
            a = sparse.csr_array((a.data / masses, a.indices, a.indptr), a.shape)
            usable = recurrence.is_compiled_for(a)
            return recurrence.PackedMatrix(a, self.halo().own.start) if usable else None

        return self.keep("packed", pack)

    def multiply(self, x: Array) -> Array:
        """Return this rank's rows of M⁻¹A·x. Collective."""
        if self.has_small_mass and x.dtype == self.dtype:
            return np.asarray(self.array() @ x)
        y = self.multiply_stiffness(x)
        return y if self.mass is None else self.mass.solve(y)

    def multiply_often(self, x: Array) -> Array:
        """Like `multiply`, for one of many vectors. The first call takes longer. Collective."""
        return (
            self.halo().multiply_often(x) if self.is_sparse and not self.mass else self.multiply(x)
        )

    def multiply_stiffness(self, x: Array, *, accurate: bool = False) -> Array:
        """Return A·x. Sparse entries give an `accurate` one in twice the precision. Collective."""
        if self.is_sparse:
            return self.halo().multiply(x, accurate=accurate)
        if self.unit > UNIT_ROUNDOFF:  # a shorter format has a narrower range too
            size = 2.0 ** np.clip(np.frexp(self.layout.norms(x)[1])[1], -1000, 1000)
            return np.asarray(size * self.storage.multiply(x / size))
        if (y := self.storage.multiply(x)) is not None:
            return y
        return self._stiffness()[0].apply(self.layout.whole(x))[self.layout.mine]

    def multiply_mass(self, x: Array) -> Array:
        """Return M·x. Collective."""
        return x if self.mass is None else self.mass.multiply(x)

    def solver(self, shift: complex) -> solvers.Solver:
        """Return a solver for shift·M − A, or raise SingularError. Collective."""
        if self._solve is not None:
            return UserSolver(self._solve, shift, self.layout, self.storage.mat, self.dtype)
        return self._kept_solver(shift, solvers.solver_for, notify=self.notify)

    def iterative_solver(self, shift: complex, *, is_hermitian: bool) -> IterativeSolver:
        """Return one that factors nothing, or raise StalledError. Collective."""
        return self._kept_solver(shift, IterativeSolver, is_hermitian=is_hermitian)

    def is_definite(self, hermitian: SparseRows, *, factors: bool = True) -> bool:
        """Say whether a matrix made from this one is positive definite. Collective."""
        return solvers.is_definite(hermitian, self.storage, self.notify, factors=factors)

    def of_rows(self, rows: SparseRows, mass: SparseRows | None = None) -> "Operator":
        """Return an operator for other entries on these ranks, which ends with this one."""
        storages = (x and DerivedRows(x, self.storage) for x in (rows, mass))
        self.adopt(other := Operator(*storages))
        return other

    def adopt(self, other: "Operator") -> None:
        """Let an operator that was made from this one share its warnings and its end."""
        other._notices = self._notices
        self._offspring.append(other)

    def release(self, others: Iterable["Operator"]) -> None:
        """Free some of those now. Collective."""
        for other in others:
            self._offspring.remove(other)
            other.destroy()

    def remember(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the finding with this key, made now unless it is kept. Call on all ranks alike."""
        found = self._findings.pop(key, self)
        self._findings[key] = found = make() if found is self else found
        if len(self._findings) > MOST_FINDINGS:
            self._findings.popitem(last=False)
        return cast(T, found)

    def decide(self, key: Hashable, make: Callable[[], T]) -> T:
        """Like `remember`, for a finding that rank 0 makes alone. Collective."""
        return self.remember(key, lambda: self.grid.decide(make))

    def forget(self, key: Hashable) -> None:
        """Drop a finding."""
        self._findings.pop(key, None)

    def notify(self, sentence: str) -> None:
        """Keep a warning for the next answer."""
        self._notices.append(sentence)

    def take_notices(self) -> tuple[str, ...]:
        """Return what the solvers have had to say since the last time."""
        notices, self._notices[:] = tuple(dict.fromkeys(self._notices)), []
        return notices

    def keep(self, key: Hashable, make: Callable[[], T]) -> T:
        """Like `remember`, for the few things that do not depend on the call, and never go."""
        if key not in self._forms:
            self._forms[key] = make()
        return cast(T, self._forms[key])

    def _kept_solver(self, shift: complex, make: Callable[..., T], **options: Any) -> T:
        if (key := (shift, make)) not in self._solvers:
            if len(self._solvers) == MOST_FACTORISATIONS:
                self._solvers.popitem(last=False)[1].destroy()
            matrix = self.rows().subtracted_from(shift, self.mass.rows if self.mass else None)
            self._solvers[key] = make(matrix, self.storage, **options)
        self._solvers.move_to_end(key)
        return cast(T, self._solvers[key])

    def _stiffness(self) -> tuple[DistMatrix, float]:
        """A itself as a dense matrix, and its norm."""
        a = self.keep("stiffness" if self.mass else "dense", self.storage.dense)
        return a, self.keep("stiffness norm", lambda: checked_norm(a))

    def _adjoint_product(self) -> Callable[[Array], Array]:
        """The map from this rank's rows of x to those of Aᴴ·x."""
        if self.is_sparse:
            return Halo(self.rows().adjoint()).multiply
        if self.is_dense:
            adjoint, layout = self._stiffness()[0].adjoint(), self.layout
            return lambda x: adjoint.apply(layout.whole(x))[layout.mine]
        if (product := self.storage.adjoint_product()) is None:
            raise NotImplementedError(
                "the matrix has no product with its adjoint; give the LinearOperator an rmatvec, "
                "or the shell a multTranspose"
            )
        return product

    def _outline(self) -> tuple[Any, float | None] | None:
        """What a dry run knows of M⁻¹A. Only a diagonal M leaves it sparse."""
        outline = self.storage.outline()
        if outline is None or self.mass is None:
            return outline
        if outline[0] is None or not self.mass.is_diagonal:
            return None, None
        a = sparse.csr_array(sparse.diags_array(1 / self.mass.diagonal) @ outline[0])
        return a, float(abs(a).sum(axis=1).max())


@contextmanager
def operator_for(A: Any) -> Iterator[Operator]:
    """Give the caller's Operator, or one for this call that does not copy A. Collective."""
    if isinstance(A, Operator):
        with A._lock:
            yield A
    else:
        with Operator(storage_of(A, copy=False)) as operator:
            yield operator
