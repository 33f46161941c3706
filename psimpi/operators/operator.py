"""The one view of a matrix that the routes get, with all that has been learnt about it."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np

from psimpi.array_types import Array
from psimpi.distributed.grid import Grid
from psimpi.distributed.halo import Halo
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.rows import RowLayout, SparseRows
from psimpi.errors import InputError, PsimpiError
from psimpi.operators import solvers
from psimpi.operators.finite import checked_norm, require_finite_rows
from psimpi.operators.storage import BlockCyclicMatrix, Storage, storage_of
from psimpi.operators.structure import Structure, measure

T = TypeVar("T")

# The bound on memory. What was used longest ago goes first.
MOST_FINDINGS = 128  # bounds on the spectrum, coefficients, costs
MOST_FACTORISATIONS = 3


class Operator:
    """A matrix, prepared once for many calls.

    Every function that takes a matrix takes an Operator. It keeps what those calls learn: bounds
    on the spectrum, coefficients, and the last three factorisations. Leave a `with` block, or call
    `destroy`, to free that. Collective for a `DistMatrix` or a PETSc `Mat`.

    Parameters
    ----------
    A : array_like, SciPy sparse matrix, DistMatrix or PETSc Mat
        A square matrix. Its entries are copied, so later changes to it have no effect.

    Attributes
    ----------
    shape : pair of int
    dtype : numpy.dtype
        float64 or complex128.

    Notes
    -----
    Attributes and methods that are not named here are internal. Calls from several threads on one
    Operator take turns.

    Examples
    --------
    >>> import psimpi
    >>> with Operator([[0, 1], [0, 0]]) as op:
    ...     psimpi.psi_multiply(op, [0, 2], 1).round(15)
    array([-1.,  2.])
    """

    def __init__(self, A: Any) -> None:
        self._storage: Storage | None = storage_of(A, copy=True)
        self.n, self.dtype = self.storage.n, self.storage.dtype
        self.shape = self.n, self.n
        self._forms: dict[Hashable, Any] = {}
        self._findings: OrderedDict[Hashable, Any] = OrderedDict()
        self._solvers: OrderedDict[complex, solvers.Solver] = OrderedDict()
        self._notices: list[str] = []
        self._lock = threading.RLock()

    def __enter__(self) -> "Operator":
        return self

    def __exit__(self, kind: type[BaseException] | None, *failure: object) -> None:
        # Any other error may be this rank's alone, and freeing PETSc's objects is collective.
        if kind is None or issubclass(kind, PsimpiError) or not self._storage or self.ranks == 1:
            self.destroy()

    def __repr__(self) -> str:
        return f"Operator(shape={self.shape}, {self.dtype})"

    def destroy(self) -> None:
        """Free the copy of the matrix and all that was learnt about it. Collective."""
        while self._solvers:
            self._solvers.popitem()[1].destroy()
        self._forms.clear()
        self._findings.clear()
        if self._storage is not None:
            self._storage.destroy()
        self._storage = None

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
    def holds_dense(self) -> bool:
        """Whether `dense` needs no more memory."""
        return self.storage.holds_dense or "dense" in self._forms

    def dense(self) -> DistMatrix:
        """Return the matrix in the block-cyclic layout, checked to be finite. Collective."""
        self.norm()
        return self._form("dense", self.storage.dense)

    def norm(self) -> float | None:
        """Return the ∞-norm of the dense matrix. Only a dry run may not know it. Collective."""
        if (outline := self.storage.outline()) is not None:
            return outline[1]
        return self._form("norm", lambda: checked_norm(self._form("dense", self.storage.dense)))

    def structure(self, use_sparsity: bool) -> Structure:
        """Return the order and the balancing that suit the dense routes. Collective."""

        def find() -> Structure:
            outline = self.storage.outline()
            a = self.dense() if outline is None else outline[0]
            return Structure() if a is None else measure(a, self.grid, use_sparsity=use_sparsity)

        return self._form(("structure", use_sparsity), find)

    def scaled(self, factor: float) -> "Operator":
        """Return factor·A, stored densely. Collective."""
        if factor == 1:
            return self
        with np.errstate(over="ignore"):
            return Operator(BlockCyclicMatrix(factor * self.dense()))

    def rows(self) -> SparseRows:
        """Return the entries of a sparse matrix, checked to be finite. Collective."""
        return self._form("rows", lambda: require_finite_rows(self.storage.rows()))

    def multiply(self, x: Array) -> Array:
        """Return this rank's rows of A·x, for a sparse matrix. Collective."""
        return self._form("halo", lambda: Halo(self.rows())).multiply(x)

    def solver(self, shift: complex) -> solvers.Solver:
        """Return a solver for shift·I − A, or raise SingularError. Collective."""
        if shift not in self._solvers:
            if len(self._solvers) == MOST_FACTORISATIONS:
                self._solvers.popitem(last=False)[1].destroy()
            matrix = self.rows().subtracted_from(shift)
            self._solvers[shift] = solvers.solver_for(matrix, self.storage, self._notices.append)
        self._solvers.move_to_end(shift)
        return self._solvers[shift]

    def is_definite(self, hermitian: SparseRows) -> bool:
        """Say whether a matrix made from this one is positive definite. Collective."""
        return solvers.is_definite(hermitian, self.storage)

    def remember(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the finding with this key, made now unless it is kept. Call on all ranks alike."""
        if key not in self._findings:
            self._findings[key] = make()
            if len(self._findings) > MOST_FINDINGS:
                self._findings.popitem(last=False)
        self._findings.move_to_end(key)
        return cast(T, self._findings[key])

    def take_notices(self) -> tuple[str, ...]:
        """Return what the solvers have had to say since the last time."""
        notices, self._notices[:] = tuple(dict.fromkeys(self._notices)), []
        return notices

    def _form(self, key: Hashable, make: Callable[[], T]) -> T:
        """Like `remember`, for the few forms of the matrix itself, which are never dropped."""
        if key not in self._forms:
            self._forms[key] = make()
        return cast(T, self._forms[key])


@contextmanager
def operator_for(A: Any) -> Iterator[Operator]:
    """Give the caller's Operator, or one for this call that does not copy A. Collective."""
    if isinstance(A, Operator):
        with A._lock:
            yield A
    else:
        with Operator(storage_of(A, copy=False)) as operator:
            yield operator
