"""The checked computation of a whole function, which the library and the program share."""

from dataclasses import replace
from math import inf
from numbers import Integral
from typing import Any, get_args, get_type_hints

from psimpi.backends import petsc
from psimpi.dense.evaluate import evaluate
from psimpi.dense.footprint import matrices_held
from psimpi.dense.task import Outcome, Snapshot, Task, Watcher
from psimpi.distributed.arrays import as_matrix
from psimpi.distributed.entries import first_non_finite
from psimpi.distributed.grid import own_grid
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import InputError
from psimpi.operators.half_plane import require_left_half_plane
from psimpi.system.memory import require_room

_LARGEST_NORM = 1e305  # leaves room for the sums and the shifts of a few such matrices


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


def distributed(A: Any, task: Task) -> DistMatrix:
    """Return A as a DistMatrix, once it is known that the computation has room."""
    held = matrices_held(task)
    if isinstance(A, DistMatrix):
        A.require_alike()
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
