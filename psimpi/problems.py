"""Inverse and non-local problems for u′ = Au + source. With a mass matrix, M·u′ = A·u + M·source.

An answer that is not unique raises NumericalError. Inverse problems magnify errors in their data,
by the report's `amplification`: for measured data, give their `noise`.
"""

from typing import Any, Literal

from numpy.typing import ArrayLike

from psimpi.arguments import (
    checked_breaks,
    checked_duration,
    checked_noise,
    checked_times,
    checked_tol,
)
from psimpi.array_types import PetscMat
from psimpi.calls import problem_call
from psimpi.fit import Fit
from psimpi.inverse.problem import Problem
from psimpi.sensor_calls import sensors_call
from psimpi.signatures import (
    AverageProblem,
    InitialProblem,
    Matrix,
    PeriodicProblem,
    ProfileProblem,
    SourceProblem,
    TimeProfile,
    Times,
    Vectors,
    overloaded_as,
)

__all__ = [
    "constant_source",
    "from_average",
    "from_sensors",
    "initial_state",
    "linear_source",
    "periodic",
    "source",
]


@overloaded_as(AverageProblem)
def from_average(
    A: Matrix,
    f: Any,
    T: float,
    *,
    times: Times | None = None,
    noise: float | None = None,
    tol: float = 1e-10,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return v(0) = ψ₁(TA)·f or v(times), where v′ = Av and the mean of v over [0, T] is f.

    Collective for a PETSc `Mat` or a `DistMatrix`.

    Parameters
    ----------
    A, tol, report, progress
        As for `psimpi.psi_multiply`.
    f : array_like of shape (n,) or (n, k), or PETSc Vec
        The mean state.
    T : float
        The length of the interval, above 0.
    times : float or sequence of float, optional
        Times in [0, T], in place of 0. A sequence adds a leading axis, or gives a list of `Vec`s.
    noise : float, optional
        ‖error‖₂/‖f‖₂, above 0 and below 1. With it the answer is regularised.

    Returns
    -------
    v : numpy.ndarray or PETSc Vec
        In the form of the data.
    report : Report
        Only if `report` is true.

    Examples
    --------
    >>> from_average([[0, 1], [0, 0]], [3, 1], 2).round(12)  # v = (2 + t, 1)
    array([2., 1.])
    """
    problem, many = _problem("from_average", T, tol, noise, times)
    return problem_call(A, problem, {"f": f}, report=report, progress=progress, many=many)


@overloaded_as(SourceProblem)
def constant_source(
    A: Matrix,
    u0: Any,
    uT: Any,
    T: float,
    *,
    noise: float | None = None,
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
    noise : float, optional
        ‖error‖₂/‖uT‖₂, above 0 and below 1. With it the answer is regularised.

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
    problem = _problem("constant_source", T, tol, noise)[0]
    return problem_call(A, problem, {"uT": uT, "u0": u0}, report=report, progress=progress)


@overloaded_as(SourceProblem)
def linear_source(
    A: Matrix,
    u0: Any,
    uT: Any,
    T: float,
    *,
    noise: float | None = None,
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
    noise : float, optional
        ‖error‖₂/‖uT‖₂, above 0 and below 1. With it the answer is regularised.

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
    problem = _problem("linear_source", T, tol, noise)[0]
    return problem_call(A, problem, {"uT": uT, "u0": u0}, report=report, progress=progress)


@overloaded_as(ProfileProblem)
def source(
    A: Matrix,
    u0: Any,
    uT: Any,
    T: float,
    profile: TimeProfile,
    *,
    breaks: Times = (),
    noise: float | None = None,
    tol: float = 1e-10,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return the p with which u′ = Au + g(t)·p leads from u0 to u(T) = uT.

    Collective for a PETSc `Mat` or a `DistMatrix`.

    Parameters
    ----------
    A, tol, report, progress
        As for `psimpi.psi_multiply`.
    u0, uT : array_like of shape (n,) or (n, k), or PETSc Vec
        The states at the times 0 and T.
    T : float
        The length of the interval, above 0.
    profile : callable
        g(t), piecewise smooth. It is called with one float at a time, and may be complex if A is.
    breaks : sequence of float, optional
        Times in [0, T] at which g or its slope jumps. Others are found by sampling g, which can
        miss a pulse shorter than T/16384.
    noise : float, optional
        ‖error‖₂/‖uT‖₂, above 0 and below 1. With it the answer is regularised.

    Returns
    -------
    p : numpy.ndarray or PETSc Vec
        In the form of the data.
    report : Report
        Only if `report` is true.

    Examples
    --------
    >>> source([[0]], [1], [9], 2, lambda t: t**2).round(10)  # u = 1 + t³
    array([3.])
    >>> source([[0]], [1], [7], 5, lambda t: t < 2, breaks=[2]).round(10)  # switched off at t = 2
    array([3.])
    """
    problem = _problem("source", T, tol, noise, breaks=breaks)[0]
    return problem_call(
        A, problem, {"uT": uT, "u0": u0}, profile=profile, report=report, progress=progress
    )


@overloaded_as(PeriodicProblem)
def periodic(
    A: Matrix,
    p: Any,
    T: float,
    profile: TimeProfile,
    *,
    breaks: Times = (),
    times: Times | None = None,
    tol: float = 1e-10,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return u(0) or u(times), where u′ = Au + g(t)·p and u(T) = u(0).

    Collective for a PETSc `Mat` or a `DistMatrix`.

    Parameters
    ----------
    A, tol, report, progress
        As for `psimpi.psi_multiply`.
    p : array_like of shape (n,) or (n, k), or PETSc Vec
        The source's shape in space.
    T : float
        The length of the interval, above 0.
    profile : callable
        g(t), piecewise smooth. It is called with one float at a time, and may be complex if A is.
    breaks : sequence of float, optional
        Times in [0, T] at which g or its slope jumps. Others are found by sampling g, which can
        miss a pulse shorter than T/16384.
    times : float or sequence of float, optional
        Times in [0, T], in place of 0. A sequence adds a leading axis, or gives a list of `Vec`s.

    Returns
    -------
    u : numpy.ndarray or PETSc Vec
        In the form of the data.
    report : Report
        Only if `report` is true.

    Examples
    --------
    >>> from math import cos, pi
    >>> periodic([[-1]], [2], 2 * pi, cos, times=[0, pi]).round(10)  # u = cos t + sin t
    array([[ 1.],
           [-1.]])
    """
    problem, many = _problem("periodic", T, tol, None, times, breaks)
    return problem_call(
        A, problem, {"p": p}, profile=profile, report=report, progress=progress, many=many
    )


@overloaded_as(InitialProblem)
def initial_state(
    A: Matrix,
    uT: Any,
    T: float,
    *,
    noise: float,
    tol: float = 1e-10,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return the regularised u(0), where u′ = Au and u(T) = uT.

    Collective for a PETSc `Mat` or a `DistMatrix`.

    Parameters
    ----------
    A, tol, report, progress
        As for `psimpi.psi_multiply`.
    uT : array_like of shape (n,) or (n, k), or PETSc Vec
        The measured state.
    T : float
        The length of the interval, above 0.
    noise : float
        ‖error‖₂/‖uT‖₂, above 0 and below 1.

    Returns
    -------
    u0 : numpy.ndarray or PETSc Vec
        In the form of the data.
    report : Report
        Only if `report` is true.

    Examples
    --------
    >>> initial_state([[-1, 0], [0, -50]], [1, 1e-4], 1, noise=1e-4).round(3)  # one mode is lost
    array([2.718, 0.   ])
    """
    problem = _problem("initial_state", T, tol, checked_noise(noise))[0]
    return problem_call(A, problem, {"uT": uT}, report=report, progress=progress)


def from_sensors(
    A: Matrix,
    sensors: Vectors | PetscMat,
    times: Times,
    readings: ArrayLike,
    *,
    unknown: Literal["source", "state"] = "source",
    sigma: ArrayLike | None = None,
    u0: Any = None,
    profile: TimeProfile | None = None,
    breaks: Times = (),
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    prior: Literal["smooth", "white"] | Matrix = "smooth",
    progress: bool = False,
) -> Fit:
    """Return the likeliest source or state for the readings of a few sensors, with error bars.

    Collective for a PETSc `Mat` or a `DistMatrix`; all ranks then pass the same arrays.

    Parameters
    ----------
    A, progress
        As for `psimpi.psi_multiply`. A large `LinearOperator` needs `rmatvec`, unless it is
        Hermitian.
    sensors : sequence of int, or matrix of shape (m, n)
        The m unknowns that are read, counted from 0. Or a dense or sparse matrix, or a `Mat`, whose
        rows read a state.
    times : sequence of float
        k ascending times, from 0 on.
    readings : array_like of shape (k, m)
        NaN is a missing reading.
    unknown : "source" or "state"
        The p in u′ = Au + g(t)·p, or the u(0) in u′ = Au.
    sigma : float or array_like, optional
        The standard deviation of the readings' errors. It broadcasts to `readings`. Without it, one
        number is estimated.
    u0 : array_like of shape (n,), or PETSc Vec, optional
        u(0) for a source. The default is 0.
    profile, breaks
        g(t) and its jumps, as for `source`. The default is 1.
    bounds : pair, optional
        (low, high) for the answer. Each is None, a number, or n numbers.
    prior : "smooth", "white", matrix or LinearOperator
        What is expected of the answer: a smooth field, or independent values, whose size the
        readings choose. Or the mean 0 with this n×n covariance.

    Returns
    -------
    fit : Fit

    Warns
    -----
    AccuracyWarning
        If the model cannot fit the readings within `sigma`, or if they show nothing but noise.

    Examples
    --------
    >>> fit = from_sensors([[0]], [0], [1, 2], [[3], [6]], sigma=0.1, prior=[[100]])  # u = 3t
    >>> fit.value.round(3), fit.std.round(3)
    (array([3.]), array([0.045]))
    """
    measured: dict[str, Any] = {"sensors": sensors, "times": times, "readings": readings}
    measured |= {"unknown": unknown, "sigma": sigma, "bounds": bounds}
    return sensors_call(A, measured, (u0, profile, breaks), prior, progress=progress)


def _problem(
    kind: str, T: Any, tol: Any, noise: Any, times: Any = None, breaks: Any = ()
) -> tuple[Problem, bool]:
    """Return the checked problem, and whether its times came as a sequence."""
    listed, many = (None, False) if times is None else checked_times(times, "times")
    level = None if noise is None else checked_noise(noise)
    moments = None if listed is None else tuple(listed)
    T, tol = checked_duration(T), checked_tol(tol)
    return Problem(kind, T, tol, level, moments, breaks=checked_breaks(breaks)), many
