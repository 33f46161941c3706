"""Inverse and non-local problems for u′ = Au + source, whose answers are actions of ψ.

A problem has a unique answer unless TA has an eigenvalue at a pole of ψ, which raises
NumericalError.
"""

from typing import Any

from psimpi.action.request import Request
from psimpi.arguments import checked_duration, checked_tol
from psimpi.calls import vector_call
from psimpi.signatures import AverageProblem, Matrix, SourceProblem, overloaded_as

__all__ = ["constant_source", "from_average", "linear_source"]


@overloaded_as(AverageProblem)
def from_average(
    A: Matrix, f: Any, T: float, *, tol: float = 1e-10, report: bool = False, progress: bool = False
) -> Any:
    """Return v(0) = ψ₁(TA)·f, where v′ = Av and the mean of v over [0, T] is f.

    Collective for a PETSc `Mat` or a `DistMatrix`.

    Parameters
    ----------
    A, tol, report, progress
        As for `psimpi.psi_multiply`.
    f : array_like of shape (n,) or (n, k), or PETSc Vec
        The mean state.
    T : float
        The length of the interval, above 0.

    Returns
    -------
    v0 : numpy.ndarray or PETSc Vec
        In the form of the data.
    report : Report
        Only if `report` is true.

    Examples
    --------
    >>> from_average([[0, 1], [0, 0]], [3, 1], 2).round(12)  # v = (2 + t, 1)
    array([2., 1.])
    """
    return vector_call(
        A, _request("from_average", T, tol), {"f": f}, report=report, progress=progress
    )


@overloaded_as(SourceProblem)
def constant_source(
    A: Matrix,
    u0: Any,
    uT: Any,
    T: float,
    *,
    tol: float = 1e-10,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return p = ψ₁(TA)(uT − u0)/T − A·u0, with which u′ = Au + p leads from u0 to u(T) = uT.

    Collective for a PETSc `Mat` or a `DistMatrix`.

    Parameters
    ----------
    A, tol, report, progress
        As for `psimpi.psi_multiply`.
    u0, uT : array_like of shape (n,) or (n, k), or PETSc Vec
        The states at the times 0 and T.
    T : float
        The length of the interval, above 0.

    Returns
    -------
    p : numpy.ndarray or PETSc Vec
        In the form of the data.
    report : Report
        Only if `report` is true.

    Examples
    --------
    >>> constant_source([[-2]], [3], [3], 1).round(12)  # a steady state
    array([6.])
    """
    return vector_call(
        A,
        _request("constant_source", T, tol),
        {"uT": uT, "u0": u0},
        report=report,
        progress=progress,
    )


@overloaded_as(SourceProblem)
def linear_source(
    A: Matrix,
    u0: Any,
    uT: Any,
    T: float,
    *,
    tol: float = 1e-10,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return p = ψ₂(TA)(uT − exp(TA)·u0)/T², with which u′ = Au + t·p leads from u0 to u(T) = uT.

    Collective for a PETSc `Mat` or a `DistMatrix`.

    Parameters
    ----------
    A, tol, report, progress
        As for `psimpi.psi_multiply`.
    u0, uT : array_like of shape (n,) or (n, k), or PETSc Vec
        The states at the times 0 and T.
    T : float
        The length of the interval, above 0.

    Returns
    -------
    p : numpy.ndarray or PETSc Vec
        In the form of the data.
    report : Report
        Only if `report` is true.

    Examples
    --------
    >>> linear_source([[0]], [1], [7], 2).round(12)  # u = 1 + 3t²/2
    array([3.])
    """
    return vector_call(
        A, _request("linear_source", T, tol), {"uT": uT, "u0": u0}, report=report, progress=progress
    )


def _request(kind: str, T: Any, tol: Any) -> Request:
    return Request.problem(kind, checked_duration(T), checked_tol(tol))
