"""ψ_ℓ(A)·b and φ_ℓ(A)·b, without the whole matrix."""

from typing import Any

from psimpi.action.request import Request
from psimpi.arguments import checked_task, checked_tol
from psimpi.calls import vector_call
from psimpi.signatures import Action, Matrix, overloaded_as


@overloaded_as(Action)
def psi_multiply(A: Matrix, b: Any, ell: int, *, tol: float = 1e-10, report: bool = False) -> Any:
    """Return ψ_ℓ(A)·b = φ_ℓ(A)⁻¹·b. Collective for a `DistMatrix` or a PETSc `Mat`.

    Parameters
    ----------
    A : array_like, SciPy sparse matrix, DistMatrix, PETSc Mat or Operator
        A square matrix. An array or a SciPy matrix is computed by the calling process alone.
    b : array_like of shape (n,) or (n, k), or PETSc Vec
        A vector, or one in each column. All ranks pass the same array.
    ell : int
        The order ℓ, from 0 to 32.
    tol : float
        The relative error of each column, in the 2-norm and the ∞-norm.
    report : bool
        Whether to return a `Report` too.

    Returns
    -------
    y : numpy.ndarray or PETSc Vec
        In the form of `b`. An array is whole on every rank.
    report : Report
        Only if `report` is true.

    Raises
    ------
    InputError
        For bad input, or too little memory.
    NumericalError
        At a pole, on overflow, or if no route converges.

    Warns
    -----
    AccuracyWarning
        If rounding keeps the estimated error above `tol`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import sparse
    >>> A = sparse.diags_array(-np.arange(1000.0))
    >>> psi_multiply(A, np.ones(1000), 1)[:3].round(8)  # z/(eᶻ − 1) at 0, −1 and −2
    array([1.        , 1.58197671, 2.31303529])
    """
    request = Request.product(checked_task(function="psi", ell=ell), [1.0], checked_tol(tol))
    return vector_call(A, request, {"b": b}, report=report)


@overloaded_as(Action)
def phi_multiply(A: Matrix, b: Any, ell: int, *, tol: float = 1e-10, report: bool = False) -> Any:
    """Return φ_ℓ(A)·b = Σ_k Aᵏb/(ℓ + k)!. Collective for a `DistMatrix` or a PETSc `Mat`.

    Parameters
    ----------
    A, b, ell, tol, report
        As for `psi_multiply`. φ_0 is the exponential.

    Returns
    -------
    y : numpy.ndarray or PETSc Vec
        In the form of `b`.
    report : Report
        Only if `report` is true.

    Examples
    --------
    >>> phi_multiply([[0, 6], [0, 0]], [0, 1], 2).round(15)
    array([1. , 0.5])
    """
    request = Request.product(checked_task(function="phi", ell=ell), [1.0], checked_tol(tol))
    return vector_call(A, request, {"b": b}, report=report)
