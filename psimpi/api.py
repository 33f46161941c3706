"""The library's functions, and the checked computation that the program shares with them."""

import time
import warnings
from dataclasses import replace
from math import inf
from numbers import Integral
from typing import Any, get_args, get_type_hints

from psimpi.dist.arrays import as_matrix
from psimpi.dist.entries import first_non_finite
from psimpi.dist.grid import own_grid
from psimpi.dist.matrix import DistMatrix
from psimpi.errors import AccuracyWarning, InputError
from psimpi.memory import require_room
from psimpi.methods.evaluate import evaluate
from psimpi.methods.footprint import matrices_held
from psimpi.methods.task import Outcome, Snapshot, Task, Watcher
from psimpi.operators import petsc
from psimpi.operators.spectrum import require_left_half_plane
from psimpi.report import Report, Seconds

_LARGEST_NORM = 1e305  # leaves room for the sums and the shifts of a few such matrices


def psi(
    A: Any,
    ell: int,
    method: str = "auto",
    degree: int = 7,
    *,
    shortcuts: bool = True,
    precision: str = "auto",
    report: bool = False,
) -> Any:
    """Return ψ_ℓ(A) = φ_ℓ(A)⁻¹, after Aceto and Gemignani (arXiv 2501.10028).

    An array-like or SciPy sparse `A` is computed by the calling process alone, and gives an
    array. A `DistMatrix` or a PETSc `Mat` gives a `DistMatrix`. Collective for those.

    `ell` is 0 to 32. `method` is "auto" or "paper", and `degree` is that of the paper's Padé
    seeds. Without `shortcuts` every product is a full double one. `precision` is "auto",
    "double" or "extended". With `report`, the result is a pair (ψ_ℓ(A), Report).

    Bad input raises InputError, and a pole or an overflow NumericalError. An error estimate
    above 1e-8 gives an AccuracyWarning.

    >>> psi([[0, 1], [0, 0]], 1).round(15)  # z/(eᶻ − 1) = 1 − z/2 + …
    array([[ 1. , -0.5],
           [ 0. ,  1. ]])
    """
    options = {"method": method, "degree": degree, "shortcuts": shortcuts, "precision": precision}
    return _call(A, checked_task(function="psi", ell=ell, **options), report=report)


def phi(
    A: Any,
    ell: int,
    method: str = "auto",
    degree: int = 7,
    *,
    shortcuts: bool = True,
    precision: str = "auto",
    report: bool = False,
) -> Any:
    """Return φ_ℓ(A) = Σ_k Aᵏ/(ℓ + k)!, by scaling and squaring. The arguments are those of `psi`.

    >>> phi([[0, 6], [0, 0]], 2).round(15)
    array([[0.5, 1. ],
           [0. , 0.5]])
    """
    options = {"method": method, "degree": degree, "shortcuts": shortcuts, "precision": precision}
    return _call(A, checked_task(function="phi", ell=ell, **options), report=report)


def compute(
    a: DistMatrix, task: Task, watch: Watcher | None = None, resume: Snapshot | None = None
) -> tuple[DistMatrix, Outcome]:
    """Check the matrix, and the paper's assumption if it matters; then compute. Collective."""
    require_square(a.shape)
    if not a.norm() < _LARGEST_NORM:
        raise _not_finite(a)
    doubt = None
    if task.method == "paper" and task.function == "psi" and task.ell > 0:
        doubt = require_left_half_plane(a)

    def may_extend() -> bool:
        more = matrices_held(replace(task, precision="extended")) - 2
        try:
            require_room(a.grid.comm, a.shape[0], a.dtype.itemsize, more)
        except InputError:
            return False
        return True

    result, outcome = evaluate(a, task, watch, resume, may_extend)
    return result, replace(outcome, warnings=(*filter(None, [doubt]), *outcome.warnings))


def _call(A: Any, task: Task, *, report: bool) -> Any:
    start = time.perf_counter()
    a = distributed(A, task)
    assembled = time.perf_counter()
    result, outcome = compute(a, task)
    end = time.perf_counter()
    for sentence in outcome.warnings:
        warnings.warn(sentence, AccuracyWarning, stacklevel=3)
    value = result if isinstance(A, DistMatrix) or petsc.is_mat(A) else result.local
    if not report:
        return value
    return value, Report.collect(task, outcome, result, Seconds(end - assembled, end - start))


def distributed(A: Any, task: Task) -> DistMatrix:
    """Return A as a DistMatrix, once it is known that the computation has room."""
    held = matrices_held(task)
    if isinstance(A, DistMatrix):
        require_square(A.shape)
        require_room(A.grid.comm, A.shape[0], A.dtype.itemsize, held - 1)
        return A
    if petsc.is_mat(A):
        require_square(A.getSize())
        require_room(A.getComm().tompi4py(), A.getSize()[0], 8, held)
        return petsc.from_mat(A)
    A = as_matrix(A)
    require_square(A.shape)
    require_room(own_grid().comm, A.shape[0], A.dtype.itemsize, held)
    return DistMatrix.from_numpy(A, own_grid())


def checked_task(**fields: Any) -> Task:
    """Return the task that a caller's arguments describe, or raise InputError."""
    for name, (least, most) in {"ell": (0, 32), "degree": (1, 20)}.items():
        value = fields[name]
        whole = isinstance(value, Integral) and not isinstance(value, bool)
        if not (whole and least <= value <= most):
            raise InputError(f"{name} is {value!r}, but it must be an integer, {least} to {most}")
        fields[name] = int(value)
    for name in ("method", "precision"):
        choices = get_args(get_type_hints(Task)[name])
        if not isinstance(fields[name], str) or fields[name] not in choices:
            raise InputError(f"{name} is {fields[name]!r}, but it must be one of {choices}")
    return Task(**fields)


def require_square(shape: tuple[int, int]) -> None:
    """Raise InputError unless the shape is square."""
    if shape[0] != shape[1]:
        raise InputError(f"the matrix is {shape[0]}×{shape[1]}, but it must be square")


def _not_finite(a: DistMatrix) -> InputError:
    found = first_non_finite(a)
    if found is None:
        return InputError(f"the matrix's norm passes {_LARGEST_NORM:g}; scale it down")
    row, col, value = found
    what = "Inf" if abs(value) == inf else "NaN"
    return InputError(
        f"the matrix holds {what} at row {row + 1}, column {col + 1} (counting from 1); "
        "every entry must be finite"
    )
