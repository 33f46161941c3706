"""The library's functions of a matrix."""

import time
import warnings
from typing import Any

from psimpi.backends import petsc
from psimpi.computing import checked_task, compute, distributed
from psimpi.dense.task import Task
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import AccuracyWarning
from psimpi.report import Report, Seconds


def psi(
    A: Any,
    ell: int,
    method: str = "auto",
    degree: int = 7,
    *,
    shortcuts: bool = True,
    precision: str = "auto",
    report: bool = False,
) -> Any:
    """Return ψ_ℓ(A) = φ_ℓ(A)⁻¹, after Aceto and Gemignani (arXiv 2501.10028).

    An array-like or SciPy sparse `A` is computed by the calling process alone, and gives an
    array. A `DistMatrix` or a PETSc `Mat` gives a `DistMatrix`. Collective for those.

    `ell` is 0 to 32. `method` is "auto" or "paper", and `degree` is that of the paper's Padé
    seeds. Without `shortcuts` every product is a full double one. `precision` is "auto",
    "double" or "extended". With `report`, the result is a pair (ψ_ℓ(A), Report).

    Bad input raises InputError, and a pole or an overflow NumericalError. An error estimate
    above 1e-8 gives an AccuracyWarning.

    >>> psi([[0, 1], [0, 0]], 1).round(15)  # z/(eᶻ − 1) = 1 − z/2 + …
    array([[ 1. , -0.5],
           [ 0. ,  1. ]])
    """
    options = {"method": method, "degree": degree, "shortcuts": shortcuts, "precision": precision}
    return _call(A, checked_task(function="psi", ell=ell, **options), report=report)


def phi(
    A: Any,
    ell: int,
    method: str = "auto",
    degree: int = 7,
    *,
    shortcuts: bool = True,
    precision: str = "auto",
    report: bool = False,
) -> Any:
    """Return φ_ℓ(A) = Σ_k Aᵏ/(ℓ + k)!, by scaling and squaring. The arguments are those of `psi`.

    >>> phi([[0, 6], [0, 0]], 2).round(15)
    array([[0.5, 1. ],
           [0. , 0.5]])
    """
    options = {"method": method, "degree": degree, "shortcuts": shortcuts, "precision": precision}
    return _call(A, checked_task(function="phi", ell=ell, **options), report=report)


def _call(A: Any, task: Task, *, report: bool) -> Any:
    start = time.perf_counter()
    a = distributed(A, task)
    assembled = time.perf_counter()
    result, outcome = compute(a, task)
    end = time.perf_counter()
    for sentence in outcome.warnings:
        warnings.warn(sentence, AccuracyWarning, stacklevel=3)
    value = result if isinstance(A, DistMatrix) or petsc.is_mat(A) else result.local
    if not report:
        return value
    return value, Report.collect(task, outcome, result, Seconds(end - assembled, end - start))
