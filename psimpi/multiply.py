"""ψ_ℓ(A)·b and φ_ℓ(A)·b, without the whole matrix."""

from collections.abc import Sequence
from typing import Any

from psimpi.action_calls import Wanted, action_call
from psimpi.arguments import checked_order, checked_terms, checked_times, checked_tol
from psimpi.signatures import Action, Combination, ComplexTimes, Matrix, overloaded_as


@overloaded_as(Action)
def psi_multiply(
    A: Matrix,
    b: Any,
    ell: int,
    *,
    t: ComplexTimes = 1.0,
    tol: float = 1e-10,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return ψ_ℓ(tA)·b = φ_ℓ(tA)⁻¹·b. Collective for a `DistMatrix` or a PETSc `Mat`.

    Parameters
    ----------
    A : array_like, SciPy sparse matrix, DistMatrix, PETSc Mat, LinearOperator or Operator
        A square matrix. An array or a SciPy matrix is computed by the calling process alone.
    b : array_like of shape (n,) or (n, k), or PETSc Vec
        A vector, or one in each column. All ranks pass the same array.
    ell : int
        The order ℓ, from 0 to 32.
    t : number or sequence of numbers
        The time, which may be complex. Many times share their work, and add a leading axis to the
        result (for a `Vec`, they give a list).
    tol : float
        The relative error of each column, in the 2-norm and the ∞-norm.
    report : bool
        Whether to return a `Report` too.
    progress : bool
        Whether to draw a bar on stderr.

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
    >>> psi_multiply(A, np.ones(1000), 1)[:3].round(6)  # z/(eᶻ − 1) at 0, −1 and −2
    array([1.      , 1.581977, 2.313035])
    """
    times, many = checked_times(t, may_be_complex=True)
    wanted = Wanted("psi", checked_order(ell), times, many, checked_tol(tol))
    return action_call(A, wanted, {"b": b}, report=report, progress=progress)


@overloaded_as(Action)
def phi_multiply(
    A: Matrix,
    b: Any,
    ell: int,
    *,
    t: ComplexTimes = 1.0,
    tol: float = 1e-10,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return φ_ℓ(tA)·b = Σ_k (tA)ᵏb/(ℓ + k)!. Collective for a `DistMatrix` or a PETSc `Mat`.

    Parameters
    ----------
    A, b, ell, t, tol, report, progress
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
    times, many = checked_times(t, may_be_complex=True)
    wanted = Wanted("phi", checked_order(ell), times, many, checked_tol(tol))
    return action_call(A, wanted, {"b": b}, report=report, progress=progress)


@overloaded_as(Combination)
def phi_combination(
    A: Matrix,
    vectors: Sequence[Any],
    *,
    t: ComplexTimes = 1.0,
    tol: float = 1e-10,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return Σ_k tᵏ·φ_k(tA)·b_k, the step of an exponential integrator. Collective as for `phi`.

    It is u(t) for u′ = Au + b_1 + b_2·s + b_3·s²/2 + … with u(0) = b_0.

    Parameters
    ----------
    A, t, tol, report, progress
        As for `psi_multiply`. For many steps, pass an `Operator`.
    vectors : sequence of array_like, or of PETSc Vec
        b_0, b_1, … of one shape, up to b_32.

    Returns
    -------
    u : numpy.ndarray or PETSc Vec
        In the form of b_0.
    report : Report
        Only if `report` is true.

    Examples
    --------
    >>> phi_combination([[0]], [[1], [2], [6]], t=[1, 2]).round(12)  # 1 + 2t + 3t²
    array([[ 6.],
           [17.]])
    """
    named, (times, many) = checked_terms(vectors), checked_times(t, may_be_complex=True)
    wanted = Wanted("combination", len(named) - 1, times, many, checked_tol(tol))
    return action_call(A, wanted, named, report=report, progress=progress)
