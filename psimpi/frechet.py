"""Derivatives of ψ_ℓ and φ_ℓ with respect to the matrix."""

from typing import Any, Literal

from psimpi.action_calls import Wanted
from psimpi.arguments import checked_order, checked_times, checked_tol
from psimpi.derivative_calls import gradient_call, tangent_call, whole_call
from psimpi.errors import InputError
from psimpi.signatures import ComplexTimes, Matrix

_VECTOR_TOL = 1e-10


def psi_frechet(
    A: Matrix,
    E: Matrix,
    ell: int,
    *,
    b: Any = None,
    t: ComplexTimes = 1.0,
    tol: float | None = None,
    report: bool = False,
    progress: bool = False,
) -> tuple[Any, ...]:
    """Return ψ_ℓ(tA), and d/ds ψ_ℓ(t·(A + sE)) at s = 0. Collective as `psi` is.

    Parameters
    ----------
    A, ell, t, report, progress
        As for `psi_multiply`. A mass matrix is held fixed.
    E : array_like, SciPy sparse matrix, DistMatrix, PETSc Mat or LinearOperator
        The direction in which A changes, of A's shape.
    b : array_like of shape (n,) or (n, k), or PETSc Vec, optional
        With it, both results are times b, and need no dense matrix.
    tol : float, optional
        The relative error of both, in the ∞-norm. The default is 1e-11, and 1e-10 with `b`.

    Returns
    -------
    X, L : numpy.ndarray or DistMatrix
        The function and its Fréchet derivative, as `psi` gives them. With `b`, vectors in its form.
    report : Report
        Only if `report` is true. Its estimate is the larger of the two errors.

    Warns
    -----
    AccuracyWarning
        If the estimated error is above `tol`.

    Examples
    --------
    >>> X, L = psi_frechet([[0]], [[6]], 1)  # z/(eᶻ − 1) = 1 − z/2 + …
    >>> X.round(12), L.round(12)
    (array([[1.]]), array([[-3.]]))
    """
    wanted = _wanted("psi", ell, t, tol, 0.0 if b is None else _VECTOR_TOL)
    if b is None:
        return whole_call(A, E, wanted, report=report, progress=progress)
    return tangent_call(A, E, b, wanted, report=report, progress=progress)


def phi_frechet(
    A: Matrix,
    E: Matrix,
    ell: int,
    *,
    b: Any = None,
    t: ComplexTimes = 1.0,
    tol: float | None = None,
    report: bool = False,
    progress: bool = False,
) -> tuple[Any, ...]:
    """Return φ_ℓ(tA), and d/ds φ_ℓ(t·(A + sE)) at s = 0. Collective as `phi` is.

    Parameters
    ----------
    A, E, ell, b, t, tol, report, progress
        As for `psi_frechet`. φ_0 is the exponential.

    Returns
    -------
    X, L : numpy.ndarray or DistMatrix
        The function and its Fréchet derivative. With `b`, vectors in its form.
    report : Report
        Only if `report` is true.

    Examples
    --------
    >>> y, dy = phi_frechet([[0, 1], [0, 0]], [[0, 0], [6, 0]], 0, b=[1, 0])
    >>> y.round(9), dy.round(9)
    (array([1., 0.]), array([3., 6.]))
    """
    wanted = _wanted("phi", ell, t, tol, 0.0 if b is None else _VECTOR_TOL)
    if b is None:
        return whole_call(A, E, wanted, report=report, progress=progress)
    return tangent_call(A, E, b, wanted, report=report, progress=progress)


def psi_gradient(
    A: Matrix,
    w: Any,
    b: Any,
    ell: int,
    *,
    t: ComplexTimes = 1.0,
    tol: float = 1e-10,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return the gradient of Re wᴴ·ψ_ℓ(tA)·b with respect to A. Collective as `psi_multiply` is.

    A change dA moves that number by Re Σ conj(G_ij)·dA_ij. It is summed over times and columns.

    Parameters
    ----------
    A, b, ell, t, report, progress
        As for `psi_multiply`, but A must have entries. A mass matrix is held fixed.
    w : array_like, PETSc Vec, or list of Vec
        In the form of what `psi_multiply` returns, so with a leading axis for a sequence `t`.
    tol : float
        The error of each entry, relative to the largest.

    Returns
    -------
    G : numpy.ndarray, DistMatrix, SciPy sparse matrix or PETSc Mat
        In the form of A, and real if A is. A sparse one has A's stored entries, zeros included.
    report : Report
        Only if `report` is true.

    Warns
    -----
    AccuracyWarning
        If the estimated error is above `tol`.

    Examples
    --------
    >>> psi_gradient([[0]], [4], [3], 1).round(9)
    array([[-6.]])
    """
    wanted = _wanted("psi", ell, t, tol, _VECTOR_TOL)
    return gradient_call(A, w, b, wanted, report=report, progress=progress)


def phi_gradient(
    A: Matrix,
    w: Any,
    b: Any,
    ell: int,
    *,
    t: ComplexTimes = 1.0,
    tol: float = 1e-10,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return the gradient of Re wᴴ·φ_ℓ(tA)·b with respect to A. Collective as `phi_multiply` is.

    Parameters
    ----------
    A, w, b, ell, t, tol, report, progress
        As for `psi_gradient`. φ_0 is the exponential.

    Returns
    -------
    G : numpy.ndarray, DistMatrix, SciPy sparse matrix or PETSc Mat
        In the form of A.
    report : Report
        Only if `report` is true.

    Examples
    --------
    >>> phi_gradient([[0]], [[1], [10]], [3], 0, t=[1, 2]).round(9)  # 3·1 + 30·2
    array([[63.]])
    """
    wanted = _wanted("phi", ell, t, tol, _VECTOR_TOL)
    return gradient_call(A, w, b, wanted, report=report, progress=progress)


def _wanted(function: Literal["psi", "phi"], ell: Any, t: Any, tol: Any, default: float) -> Wanted:
    times, many = checked_times(t, may_be_complex=True)
    if not times:
        raise InputError("t is empty, but a derivative needs at least one time")
    return Wanted(
        function, checked_order(ell), times, many, default if tol is None else checked_tol(tol)
    )
