"""What the derivatives do with their arguments: check E or w, differentiate, and give A's form."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.action import routes
from psimpi.action.request import Request
from psimpi.action_calls import Wanted
from psimpi.array_types import Array, Sparse
from psimpi.backends import petsc
from psimpi.backends.mpi import together
from psimpi.calls import bar, finish, in_form_of, parts_of
from psimpi.derivatives import whole
from psimpi.derivatives.derivative import Derivative, Piece
from psimpi.derivatives.gradient import Gradient
from psimpi.derivatives.tangent import Tangent
from psimpi.derivatives.ways import differentiate
from psimpi.distributed.arrays import as_matrix, as_numbers
from psimpi.distributed.rows import own_dense_rows
from psimpi.errors import InputError
from psimpi.operators.operator import Operator, operator_for
from psimpi.operators.storage import DerivedRows, mass_rows
from psimpi.spectrum.findings import adjoint_or_same
from psimpi.tasks import Answer, Task, Watcher


def whole_call(A: Any, E: Any, wanted: Wanted, *, report: bool, progress: bool) -> tuple[Any, ...]:
    """Return f(tA) and its derivative, and the Report if asked. A `tol` of 0 is none."""
    started, own = time.perf_counter(), _plain(wanted)
    with operator_for(A) as operator, _direction(E, operator) as direction:
        is_local = not operator.storage.is_distributed
        task = Task(own.function, own.ell, tol=own.tol, may_gather=is_local)  # type: ignore[arg-type]
        with _blaming_e():
            direction.dense()
        e = whole.direction_for(operator, direction)
        with bar(operator.grid.rank, progress) as watch:
            answers = [whole.derivative(operator, e, task, t, watch) for t in own.times]
        worst = max(answers, key=lambda answer: answer.outcome.error_estimate)
        if (error := worst.outcome.error_estimate) > (tol := own.tol or whole.DEFAULT_TOL):
            advice = "no more digits are to be had within double precision, time and memory"
            advice = advice if own.tol else "give the `tol` that you need"
            worst = worst.warning(
                f"The relative error of the derivative may be as large as {error:.1e}, "
                f"above {tol:g}; {advice}."
            )
        found: Any = [[x.local if is_local else x for x in answer.value] for answer in answers]
        if own.many:
            found = [[np.array(x) if is_local else list(x) for x in zip(*found, strict=True)]]
        clock = (started, started) if report else None
        return _flat(finish(tuple(found[0]), operator, _task(wanted), worst, clock), report)


def tangent_call(
    A: Any, E: Any, b: Any, wanted: Wanted, *, report: bool, progress: bool
) -> tuple[Any, ...]:
    """Return f(tA)·b and its derivative, in the form of b, and the Report if asked."""
    started, request, named = time.perf_counter(), _plain(wanted).request(), {"b": b}
    with operator_for(A) as operator, _direction(E, operator) as direction:
        inputs = parts_of(operator, named, request)
        with _blaming_e():
            direction.multiply(direction.layout.random(0))
        columns, nothing = request.on(inputs).inputs[0].T, np.zeros((len(request.times), 0))
        pieces = [
            Piece(tuple(request.functions), np.ascontiguousarray(x), nothing) for x in columns
        ]
        with bar(operator.grid.rank, progress) as watch:
            value = routes.compute(operator, request.on(inputs), watch)
            slope = _derivative(
                Tangent(operator, direction), request, pieces, watch
            ) or value.with_value(0 * value.value)
        error = max(answer.outcome.error_estimate for answer in (value, slope))
        answer = routes.warned(operator, slope.with_error(error), request.tol)
        is_complex = any(isinstance(t, complex) for t in wanted.times)
        dtypes = [np.result_type(value.value, complex if is_complex else float)] * 2
        dtypes[1] = np.result_type(dtypes[0], direction.dtype)
        found = (
            in_form_of(named, inputs, operator, x.value.astype(dtype, copy=False))
            for x, dtype in zip((value, slope), dtypes, strict=True)
        )
        pair = tuple(x if wanted.many else x[0] for x in found)
        return _flat(
            finish(pair, operator, _task(wanted), answer, (started, started) if report else None),
            report,
        )


def gradient_call(A: Any, w: Any, b: Any, wanted: Wanted, *, report: bool, progress: bool) -> Any:
    """Return the gradient in the form of A, and the Report if asked."""
    started, request = time.perf_counter(), _plain(wanted).request()
    with operator_for(A) as operator:
        if not (operator.is_sparse or operator.is_dense):
            raise InputError(
                "a gradient is with respect to A's entries, but this operator has only products; "
                "pass a sparse matrix, or take one direction at a time with psi_frechet or "
                "phi_frechet"
            )
        with together(operator.grid.comm):
            named = {"b": b} | _weights(w, b, len(request.times), many=wanted.many)
        columns, *lefts = (
            x.reshape(len(x), -1).T if x.size else np.zeros((int(np.prod(x.shape[1:])), len(x)))
            for x in parts_of(operator, named, request)
        )

        def solve(x: Array) -> Array:
            return operator.mass.solve(np.ascontiguousarray(x)) if operator.mass else x

        with adjoint_or_same(operator) as adjoint:
            pieces = [
                Piece(
                    tuple(request.functions),
                    np.ascontiguousarray(x),
                    np.array([solve(left[j]) for left in lefts]),
                )
                for j, x in enumerate(columns)
            ]
            gradient = Gradient(operator, adjoint)
            with bar(operator.grid.rank, progress) as watch:
                answer = _derivative(gradient, request, pieces, watch)
            notices = adjoint.take_notices()
        answer = answer or routes.compute(operator, Request((), request.tol)).with_value(
            gradient.pattern.zeros()
        )
        answer = routes.warned(operator, answer, request.tol).warning(*notices)
        found = _in_form_of_matrix(A, operator, answer.value)
        return finish(
            found, operator, _task(wanted), answer, (started, started) if report else None
        )


def _task(wanted: Wanted) -> Task:
    return wanted.request().task


def _plain(wanted: Wanted) -> Wanted:
    """Return it with real times where they are real, and with exp(−x) for ψ_0(x)."""
    times = [t if t.imag else t.real for t in wanted.times]
    if wanted.function == "psi" and not wanted.ell:
        return wanted._replace(function="phi", times=[-t for t in times])
    return wanted._replace(times=times)


def _flat(found: Any, has_report: bool) -> tuple[Any, ...]:
    return (*found[0], found[1]) if has_report else tuple(found)


def _derivative(
    derivative: Derivative, request: Request, pieces: Sequence[Piece], watch: Watcher | None
) -> Answer[Array] | None:
    """Return None where it is 0 for want of unknowns, columns or time."""
    if not (derivative.operator.n and pieces and any(request.times)):
        return None
    return differentiate(derivative, request, pieces, watch)


@contextmanager
def _blaming_e() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"in E, {error}") from None


@contextmanager
def _direction(E: Any, operator: Operator) -> Iterator[Operator]:
    """Give E as an operator of A's order. Collective."""
    with _blaming_e(), together(operator.grid.comm):
        is_plain = sparse.issparse(E) or (
            not hasattr(E, "matvec") and not hasattr(E, "grid") and not petsc.is_mat(E)
        )
        E = as_matrix(E) if is_plain else E
    shape = E.getSize() if petsc.is_mat(E) and E else getattr(E, "shape", operator.shape)
    if tuple(shape) != operator.shape:
        raise InputError(f"E has the shape {tuple(shape)}, but it must have A's, {operator.shape}")
    if sparse.issparse(E) and operator.grid.size > 1:
        E = DerivedRows(mass_rows(E, operator.storage), operator.storage)
    with operator_for(E) as direction:
        if direction.grid.size > 1 and not operator.grid.spans(direction.grid.comm):
            raise InputError("E is distributed, so A must be on the same ranks")
        yield direction


def _weights(w: Any, b: Any, count: int, *, many: bool) -> dict[str, Any]:
    """Return the w of each time by its name."""
    if petsc.is_vec(b):
        listed = w if many and isinstance(w, Sequence) else [w]
        if len(listed) != count or (many and listed is not w):
            raise InputError(f"t has {count} times, so w must be a list of as many Vecs")
    elif petsc.is_vec(w):
        raise InputError("w is a PETSc Vec, so b must be one too")
    else:
        given, shape = (
            as_numbers(w, "w"),
            (count,) * many + (b.shape if sparse.issparse(b) else as_numbers(b, "b").shape),
        )
        if given.shape != shape:
            raise InputError(
                f"w has the shape {given.shape}, but needs {shape}, that of b"
                + " after an axis for the times" * many
            )
        listed = list(given) if many else [w]
    return {f"w[{j}]" if many else "w": x for j, x in enumerate(listed)}


def _in_form_of_matrix(A: Any, operator: Operator, entries: Array) -> Any:
    """Return this rank's entries as the caller holds A. Collective."""
    storage, comm = operator.storage, operator.grid.comm
    if operator.is_dense and storage.mat is None:
        return operator.stiffness().like(entries) if storage.is_distributed else entries
    if operator.is_dense:
        own = own_dense_rows(operator.layout, operator.stiffness().like(entries))
        return petsc.new_mat(sparse.csr_array(own), comm, is_dense=True)
    a = operator.rows().local
    rows = sparse.csr_array((entries, a.indices.copy(), a.indptr.copy()), a.shape)
    if storage.mat is not None:
        return petsc.new_mat(rows, comm, is_dense=False)
    return _like_sparse(A, rows) if sparse.issparse(A) else rows


def _like_sparse(A: Any, rows: Sparse) -> Any:
    """Keep A's class, and the order of its `data` unless that has repeated entries."""
    if A.format not in ("csr", "csc", "coo") or A.nnz != rows.nnz or not A.nnz:
        return type(A)(rows)
    found = A.copy()
    if A.format == "csr" and A.has_canonical_format:
        found.data = rows.data
    else:
        places = found.tocoo(copy=False)
        found.data = np.asarray(rows[places.row, places.col]).ravel()
    return found
