"""Choosing one matrix from a file that holds several things."""

import difflib
from collections.abc import Sequence
from typing import NamedTuple

from psimpi.io.readers.source import ReadError

_MOST_LISTED = 12


class Variable(NamedTuple):
    """A named thing in a file. `unfit` says what it is if it is not numeric: "a struct"."""

    name: str
    shape: tuple[int, ...] = ()
    unfit: str | None = None

    def __str__(self) -> str:
        name = self.name[:64] if self.name.isprintable() else repr(self.name[:64])
        return f"{name} ({self.unfit or '×'.join(map(str, self.shape[:8])) or 'a scalar'})"


def choose(variables: Sequence[Variable], wanted: str | None) -> int:
    """Return the position of the variable called `wanted`, or else of the only candidate."""
    if not variables:
        raise ReadError("the file holds no variables")
    names = [variable.name for variable in variables]
    if wanted is None:
        wanted = _only_candidate(variables).name
    if wanted not in names:
        lower = {name.lower(): name for name in names}
        near = difflib.get_close_matches(wanted.lower(), lower, n=1)
        hint = f"; did you mean {lower[near[0]]}?" if near else ""
        raise ReadError(f"there is no variable {wanted}, only {_listing(variables)}{hint}")
    if names.count(wanted) > 1:
        raise ReadError(f"two variables are called {wanted}; save one of them alone")
    position = names.index(wanted)
    if not _is_matrix(variables[position]):
        raise ReadError(
            f"the variable {variables[position]} is not a numeric matrix; "
            "name another, or save the matrix as a variable of its own"
        )
    return position


def _is_matrix(variable: Variable) -> bool:
    return variable.unfit is None and len(variable.shape) in (1, 2)


def _only_candidate(variables: Sequence[Variable]) -> Variable:
    numeric = [variable for variable in variables if _is_matrix(variable)]
    # MATLAB saves a scalar as 1×1, and a step size saved beside a matrix is no rival to it.
    arrays = [v for v in numeric if min(v.shape) > 0 and max(v.shape) > 1]
    square = [v for v in arrays if len(v.shape) == 2 and v.shape[0] == v.shape[1]]
    candidates = square or arrays or numeric
    if not candidates:
        raise ReadError(f"the file holds no numeric matrix, only {_listing(variables)}")
    if len(candidates) > 1:
        raise ReadError(
            f"the file holds several candidates: {_listing(candidates)}; "
            f"choose one, as in matrix.variable={candidates[0].name[:64]}"
        )
    return candidates[0]


def _listing(variables: Sequence[Variable]) -> str:
    more = len(variables) - _MOST_LISTED
    return ", ".join(map(str, variables[:_MOST_LISTED])) + (f" and {more} more" if more > 0 else "")
