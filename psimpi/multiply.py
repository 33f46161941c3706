"""The library's functions on vectors, and the checks on what a caller passes to them."""

import time
import warnings
import zlib
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from psimpi.action.petsc_backend import rows_of_mat
from psimpi.action.rows import Rows
from psimpi.applying import DENSE_UP_TO, Answer, Request, apply_dense, apply_sparse
from psimpi.array_types import Array
from psimpi.backends import petsc
from psimpi.backends.mpi import together
from psimpi.computing import checked_task, distributed, require_square
from psimpi.distributed.arrays import as_matrix, as_numbers
from psimpi.distributed.grid import Grid, own_grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import AccuracyWarning, InputError
from psimpi.report import Seconds


def psi_multiply(A: Any, b: Any, ell: int, *, tol: float = 1e-10, report: bool = False) -> Any:
    """Return ψ_ℓ(A)·b = φ_ℓ(A)⁻¹·b, by shift-and-invert Arnoldi if A is large and sparse.

    `b` is a vector or has one in each column, and the result has its shape. An array-like or SciPy
    sparse `A` is computed by the calling process alone. With a PETSc `Mat` or a `DistMatrix`, every
    rank passes the same `b` and gets the whole result; a PETSc `Vec` gives a new `Vec`.
    Collective for those.

    `tol` bounds the estimated relative error of each column. With `report`, the result is a pair
    (ψ_ℓ(A)·b, Report), whose `error_estimate` and `steps` tell how it went.

    Bad input raises InputError. A pole, an overflow or an iteration that does not converge raises
    NumericalError. Where only rounding keeps the estimate above `tol`, an AccuracyWarning says so.

    >>> A = sparse.diags_array(-np.arange(1000.0))
    >>> psi_multiply(A, np.ones(1000), 1)[:3].round(8)  # z/(eᶻ − 1) at 0, −1 and −2
    array([1.        , 1.58197671, 2.31303529])
    """
    task = checked_task(function="psi", ell=ell, degree=7, method="auto", precision="auto")
    return call(A, Request.product(task, checked_tol(tol)), {"b": b}, report=report)


def phi_multiply(A: Any, b: Any, ell: int, *, tol: float = 1e-10, report: bool = False) -> Any:
    """Return φ_ℓ(A)·b = Σ_k Aᵏb/(ℓ + k)!. The arguments are those of `psi_multiply`.

    Collective for a PETSc `Mat` or a `DistMatrix`.

    >>> phi_multiply([[0, 6], [0, 0]], [0, 1], 2).round(15)
    array([1. , 0.5])
    """
    task = checked_task(function="phi", ell=ell, degree=7, method="auto", precision="auto")
    return call(A, Request.product(task, checked_tol(tol)), {"b": b}, report=report)


def checked_tol(tol: Any) -> float:
    """Return the tolerance as a float, or raise InputError."""
    if not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise InputError(f"tol is {tol!r}, but it must be a number above 0 and below 1")
    return float(tol)


def checked_vectors(named: Mapping[str, Any], n: int) -> list[Array]:
    """Return finite arrays of one shape, with n rows each, or raise InputError."""
    arrays = []
    for name, given in named.items():
        x = as_numbers(given.toarray() if sparse.issparse(given) else given, name)
        if x.ndim not in (1, 2) or len(x) != n:
            raise InputError(
                f"{name} has the shape {x.shape}, but the matrix needs ({n},) or ({n}, k)"
            )
        if not np.isfinite(x).all():
            row = np.argwhere(~np.isfinite(x))[0, 0] + 1
            raise InputError(f"{name} is not finite in row {row} (counting from 1), but must be")
        arrays.append(x)
    if len({x.shape for x in arrays}) > 1:
        shapes = " and ".join(str(x.shape) for x in arrays)
        raise InputError(f"{' and '.join(named)} have the shapes {shapes}, but must have the same")
    return arrays


def call(A: Any, request: Request, named: Mapping[str, Any], *, report: bool) -> Any:
    """Answer a request on whatever the caller passed as the matrix and the vectors.

    Collective for a PETSc `Mat` or a `DistMatrix`.
    """
    start = time.perf_counter()
    if petsc.is_mat(A):
        petsc.require_created(A)
        with Grid(A.getComm().tompi4py()) as grid:
            value, answer = _on_mat(A, grid.comm, request, named)
            described = answer.report(grid.comm, _since(start))
    else:
        comm = A.grid.comm if isinstance(A, DistMatrix) else own_grid().comm
        value, answer = _on_matrix(A, comm, request, named)
        described = answer.report(comm, _since(start))
    for sentence in described.warnings:
        warnings.warn(sentence, AccuracyWarning, stacklevel=3)
    return (value, described) if report else value


def _on_matrix(
    A: Any, comm: MPI.Intracomm, request: Request, named: Mapping[str, Any]
) -> tuple[Array, Answer]:
    """Answer for an array, a SciPy matrix or a DistMatrix. Collective."""
    if any(map(petsc.is_vec, named.values())):
        raise InputError("a PETSc Vec needs a PETSc Mat; pass an array with this matrix")
    a = A if isinstance(A, DistMatrix) else as_matrix(A)
    require_square(a.shape)
    inputs = _agreed_vectors(comm, named, a.shape[0], request)
    if sparse.issparse(a):
        answer = apply_sparse(Rows(comm, a), None, request, inputs)
    else:
        answer = apply_dense(distributed(a, request.task), request, inputs)
    return answer.applied.vectors.reshape(inputs[0].shape), answer


def _on_mat(
    A: petsc.Mat, comm: MPI.Intracomm, request: Request, named: Mapping[str, Any]
) -> tuple[Any, Answer]:
    """Answer for a PETSc Mat, with a Vec for Vecs and a whole array otherwise. Collective."""
    petsc.require_assembled(A, comm)
    require_square(A.getSize())
    n, mine = A.getSize()[0], slice(*A.getOwnershipRange())
    as_vec = any(map(petsc.is_vec, named.values()))
    if as_vec:
        inputs = _parts_of_vecs(comm, named, n, mine)
    else:
        inputs = [x[mine] for x in _agreed_vectors(comm, named, n, request)]

    def whole(part: Array) -> Array:
        return np.concatenate(comm.allgather(part))

    if n <= DENSE_UP_TO or "dense" in A.getType():
        answer = apply_dense(distributed(A, request.task), request, [*map(whole, inputs)])
        part = answer.applied.vectors[mine]
    else:
        library = petsc.start_petsc(comm)
        if library is None and comm.size > 1:
            raise InputError(
                "PSIMPI_PETSC is off, but a sparse Mat on several ranks needs PETSc's solvers; "
                "unset it, or pass a SciPy matrix"
            )
        answer = apply_sparse(rows_of_mat(A, comm), library, request, inputs)
        part = answer.applied.vectors
    part = part.reshape(inputs[0].shape)
    if not as_vec:
        return whole(part), answer
    result = A.createVecLeft()
    result.array_w[:] = part
    return result, answer


def _agreed_vectors(
    comm: MPI.Intracomm, named: Mapping[str, Any], n: int, request: Request
) -> list[Array]:
    """The checked arrays, which all ranks must have passed alike. Collective."""
    with together(comm):
        inputs = checked_vectors(named, n)
    if comm.size > 1:
        digests = [(x.shape, x.dtype.str, zlib.crc32(x.tobytes())) for x in inputs]
        if len(set(comm.allgather((request, *digests)))) > 1:
            raise InputError("the ranks passed different vectors or options; all must be alike")
    return inputs


def _parts_of_vecs(
    comm: MPI.Intracomm, named: Mapping[str, Any], n: int, mine: slice
) -> list[Array]:
    """Copies of this rank's rows of the checked Vecs. Collective."""
    with together(comm):
        for name, vec in named.items():
            made = petsc.is_vec(vec) and vec and vec.getType()
            if not made or (vec.getSize(), slice(*vec.getOwnershipRange())) != (n, mine):
                raise InputError(
                    f"{name} must be a Vec with the Mat's rows on each rank; "
                    "make it with the Mat's createVecLeft()"
                )
            if not np.isfinite(vec.array_r).all():
                raise InputError(f"{name} has entries that are not finite")
    return [np.array(vec.array_r) for vec in named.values()]


def _since(start: float) -> Seconds:
    elapsed = time.perf_counter() - start
    return Seconds(elapsed, elapsed)
