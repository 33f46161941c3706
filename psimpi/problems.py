"""Inverse and non-local problems for u′ = Au + source, whose answers are actions of ψ.

The matrix, the vectors, `tol` and `report` are as for `psimpi.psi_multiply`. A problem has a unique
answer unless TA has an eigenvalue at a pole of ψ, which raises NumericalError.
"""

from math import inf
from numbers import Real
from typing import Any

from psimpi.applying import Request
from psimpi.errors import InputError
from psimpi.multiply import call, checked_tol

__all__ = ["constant_source", "from_average", "linear_source"]


def from_average(A: Any, f: Any, T: float, *, tol: float = 1e-10, report: bool = False) -> Any:
    """Return v(0) = ψ₁(TA)·f, where v′ = Av and the mean of v over [0, T] is f.

    Collective for a PETSc `Mat` or a `DistMatrix`.

    >>> from_average([[0, 1], [0, 0]], [3, 1], 2).round(12)  # v = (2 + t, 1)
    array([2., 1.])
    """
    return call(A, _request("from_average", T, tol), {"f": f}, report=report)


def constant_source(
    A: Any, u0: Any, uT: Any, T: float, *, tol: float = 1e-10, report: bool = False
) -> Any:
    """Return p = ψ₁(TA)(uT − u0)/T − A·u0, with which u′ = Au + p leads from u0 to u(T) = uT.

    Collective for a PETSc `Mat` or a `DistMatrix`.

    >>> constant_source([[-2]], [3], [3], 1).round(12)  # a steady state
    array([6.])
    """
    return call(A, _request("constant_source", T, tol), {"uT": uT, "u0": u0}, report=report)


def linear_source(
    A: Any, u0: Any, uT: Any, T: float, *, tol: float = 1e-10, report: bool = False
) -> Any:
    """Return p = ψ₂(TA)(uT − exp(TA)·u0)/T², with which u′ = Au + t·p leads from u0 to u(T) = uT.

    Collective for a PETSc `Mat` or a `DistMatrix`.

    >>> linear_source([[0]], [1], [7], 2).round(12)  # u = 1 + 3t²/2
    array([3.])
    """
    return call(A, _request("linear_source", T, tol), {"uT": uT, "u0": u0}, report=report)


def _request(kind: str, T: Any, tol: Any) -> Request:
    if isinstance(T, bool) or not (isinstance(T, Real) and 0 < float(T) < inf):
        raise InputError(f"T is {T!r}, but it must be a finite number above 0")
    return Request.problem(kind, float(T), checked_tol(tol))
