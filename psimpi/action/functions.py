"""The functions that are applied to vectors, each a line plus a remainder that is bounded at −∞."""

from dataclasses import dataclass, replace
from math import factorial
from typing import Literal, NamedTuple

import numpy as np

from psimpi.array_types import Array
from psimpi.dense.evaluate import of_array
from psimpi.dense.task import Task
from psimpi.errors import NumericalError

LARGEST_EXPONENT = 700.0  # exp overflows a little further on
# Between these real parts exp costs ψ digits in double precision that double-double can save.
_SWAMPING = (8.0, 60.0)
_TAYLOR_TERMS = 80  # reach rounding for |z| ≤ ℓ + 1 ≤ 33


@dataclass(frozen=True)
class Function:
    """weight·f(t·z), where f is φ_ℓ, ψ_ℓ or the product ψ_ℓ·exp. For the last two, ℓ ≥ 1."""

    kind: Literal["phi", "psi", "psi_exp"]
    ell: int
    t: float = 1.0
    weight: float = 1.0

    @property
    def factors(self) -> tuple[Task, ...]:
        """The dense functions whose product this is, in the order in which they are applied."""
        if self.kind == "psi_exp":
            return Task("phi", 0), Task("psi", self.ell)
        return (Task(self.kind, self.ell),)

    @property
    def slope(self) -> float:
        """The c of the line c·(ℓ − z)."""
        return float(factorial(self.ell - 1)) if self.kind == "psi" else 0.0

    def remainder_at(self, z: Array) -> Array:
        """Return the remainder at complex points, with real parts cut off short of overflow."""
        near = np.minimum(z.real, LARGEST_EXPONENT) + 1j * z.imag
        phi = _phi(near, self.ell)
        if self.kind == "phi":
            return phi
        if self.kind == "psi_exp":
            return np.asarray(np.exp(near) / phi)
        # ψ times the residual of the linear start: subtracting the line would cancel.
        return np.asarray(self.slope * (_phi(near, self.ell - 1) / phi - self.ell))

    def remainder_column(self, small: Array) -> Array:
        """Return the first column of the remainder of a small matrix, or raise NumericalError."""
        unit = np.eye(len(small), 1)[:, 0]
        column = unit
        for task in self.factors:
            column = _dense(small, task) @ column
        return np.asarray(column - self.slope * (self.ell * unit - small[:, 0]))


class Term(NamedTuple):
    """function(A)·vectors, with a vector in each column. A result is a sum of terms."""

    function: Function
    vectors: Array


def overflow() -> NumericalError:
    """Return the error for a result that is too large for a double."""
    return NumericalError("the result overflows; scale A or the vectors down")


def _phi(z: Array, ell: int) -> Array:
    inside = np.abs(z) <= ell + 1  # there the series' terms fall, and outside the recurrence damps
    near, far = z[inside], z[~inside]
    series = np.ones_like(near)
    for k in range(ell + _TAYLOR_TERMS, ell, -1):
        series = 1 + series * near / k
    closed = np.exp(far)
    for j in range(ell):
        closed = (closed - 1 / factorial(j)) / far
    values = np.empty_like(z)
    values[inside], values[~inside] = series / float(factorial(ell)), closed
    return values


def _dense(small: Array, task: Task) -> Array:
    """In double precision the error is that of rounding A, unless a growing exp swamps ψ."""
    rightmost = np.linalg.eigvals(small).real.max() if task.function == "psi" else 0
    swamped = _SWAMPING[0] < rightmost < _SWAMPING[1]
    task = replace(task, precision="auto" if swamped else "double")
    return of_array(small, task)
