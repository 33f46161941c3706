"""ψ_ℓ(A) and φ_ℓ(A), as whole matrices."""

from typing import Any

from psimpi.matrix_calls import matrix_call
from psimpi.signatures import Matrix, MatrixFunction, Orders, overloaded_as
from psimpi.tasks import Method, Precision


@overloaded_as(MatrixFunction)
def psi(
    A: Matrix,
    ell: int | Orders,
    method: Method = "auto",
    degree: int = 7,
    *,
    theta: float = 4.0,
    shortcuts: bool = True,
    precision: Precision = "auto",
    tol: float | None = None,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return ψ_ℓ(A) = φ_ℓ(A)⁻¹. Collective for a `DistMatrix` or a PETSc `Mat`.

    Parameters
    ----------
    A : array_like, SciPy sparse matrix, DistMatrix, PETSc Mat, LinearOperator or Operator
        A square matrix. An array or a SciPy matrix is computed by the calling process alone.
        It is never changed, and the work and the result are float64 or complex128. An array of
        the shape (..., n, n) is a stack, and gives the function of each member.
    ell : int or sequence of int
        The order ℓ, from 0 to 32. Several orders share one chain, and give a list.
    method : {"auto", "paper"}
        "auto" takes the quickest route for this matrix. "paper" is the method of [1]_ as it
        stands, for a spectrum in the open left half-plane.
    degree : int
        The degree of the Padé seeds of "paper", from 1 to 20.
    theta : float
        "paper" halves A until its ∞-norm is at most θ, which is below 2π.
    shortcuts : bool
        Whether to use sparsity, low rank and single precision where they cost no accuracy.
    precision : {"auto", "double", "extended"}
        Whether to repeat the run in higher precision: if the estimate is poor, never, or always.
    tol : float, optional
        A relative error in the ∞-norm that is enough, which saves time. Without it the result is
        as accurate as we can make it at a fair cost.
    report : bool
        Whether to return a `Report` too.
    progress : bool
        Whether to draw a bar on stderr.

    Returns
    -------
    X : numpy.ndarray or DistMatrix, or a list of them
        A `DistMatrix` if A is distributed. A list has one for each entry of `ell`.
    report : Report
        Only if `report` is true. A list has one report. It describes the member with the worst
        estimate, but `ell` is the highest order, and `products` and `warnings` cover all members.
        A stack has the report of its worst member, with the time and the warnings of all.

    Raises
    ------
    InputError
        For bad input, or too little memory.
    NumericalError
        If an eigenvalue lies at a pole of ψ_ℓ, or the result overflows.

    Warns
    -----
    AccuracyWarning
        If the estimated relative error is above `tol`, or above 1e-8 without one.

    References
    ----------
    .. [1] L. Aceto and L. Gemignani, arXiv 2501.10028.

    Examples
    --------
    >>> psi([[0, 1], [0, 0]], 1).round(15)  # z/(eᶻ − 1) = 1 − z/2 + …
    array([[ 1. , -0.5],
           [ 0. ,  1. ]])
    """
    options = "psi", method, degree, theta, shortcuts, precision, tol
    return matrix_call(A, ell, options, report=report, progress=progress)


@overloaded_as(MatrixFunction)
def phi(
    A: Matrix,
    ell: int | Orders,
    method: Method = "auto",
    degree: int = 7,
    *,
    theta: float = 4.0,
    shortcuts: bool = True,
    precision: Precision = "auto",
    tol: float | None = None,
    report: bool = False,
    progress: bool = False,
) -> Any:
    """Return φ_ℓ(A) = Σ_k Aᵏ/(ℓ + k)!. Collective for a `DistMatrix` or a PETSc `Mat`.

    Parameters
    ----------
    A, ell, method, degree, theta, shortcuts, precision, tol, report, progress
        As for `psi`. φ_0 is the exponential.

    Returns
    -------
    X : numpy.ndarray or DistMatrix, or a list of them
        A `DistMatrix` if A is distributed. A list has one for each entry of `ell`.
    report : Report
        Only if `report` is true. That of a list has the worst estimate of its members.

    Examples
    --------
    >>> phi([[0, 6], [0, 0]], 2).round(15)
    array([[0.5, 1. ],
           [0. , 0.5]])
    >>> [X.item() for X in phi([[0]], [0, 1, 2])]
    [1.0, 1.0, 0.5]
    """
    options = "phi", method, degree, theta, shortcuts, precision, tol
    return matrix_call(A, ell, options, report=report, progress=progress)
