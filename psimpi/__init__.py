"""Inverses of the matrix φ-functions, on one process or across MPI ranks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from psimpi.errors import AccuracyWarning, InputError, NumericalError

if TYPE_CHECKING:
    from psimpi import problems
    from psimpi.distributed.grid import Grid
    from psimpi.distributed.matrix import DistMatrix
    from psimpi.fit import Fit
    from psimpi.frechet import phi_frechet, phi_gradient, psi_frechet, psi_gradient
    from psimpi.functions import phi, psi
    from psimpi.multiply import phi_combination, phi_multiply, psi_multiply
    from psimpi.operators.operator import Operator
    from psimpi.report import Report

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "DistMatrix",
    "Fit",
    "Grid",
    "InputError",
    "NumericalError",
    "Operator",
    "Report",
    "phi",
    "phi_combination",
    "phi_frechet",
    "phi_gradient",
    "phi_multiply",
    "problems",
    "psi",
    "psi_frechet",
    "psi_gradient",
    "psi_multiply",
]

# These load on first use: the program must set its threads before BLAS is loaded, and should
# answer --help at once.
_HOMES = {
    "DistMatrix": "distributed.matrix",
    "Fit": "fit",
    "Grid": "distributed.grid",
    "Operator": "operators.operator",
    "Report": "report",
    "phi": "functions",
    "phi_combination": "multiply",
    "phi_frechet": "frechet",
    "phi_gradient": "frechet",
    "phi_multiply": "multiply",
    "psi": "functions",
    "psi_frechet": "frechet",
    "psi_gradient": "frechet",
    "psi_multiply": "multiply",
}


def _load(name: str) -> Any:
    if name == "problems":
        return import_module("psimpi.problems")
    if name not in _HOMES:
        raise AttributeError(f"module 'psimpi' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"psimpi.{_HOMES[name]}"), name)
    return globals()[name]


if not TYPE_CHECKING:  # so that a type checker still finds a misspelt name
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
