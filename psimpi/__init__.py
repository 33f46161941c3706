"""Inverses of the matrix φ-functions, on one process or across MPI ranks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from psimpi.errors import AccuracyWarning, InputError, NumericalError, missing_mpi

if TYPE_CHECKING:
    from psimpi import problems
    from psimpi.api import phi, psi
    from psimpi.distributed.grid import Grid
    from psimpi.distributed.matrix import DistMatrix
    from psimpi.multiply import phi_multiply, psi_multiply
    from psimpi.report import Report

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "DistMatrix",
    "Grid",
    "InputError",
    "NumericalError",
    "Report",
    "phi",
    "phi_multiply",
    "problems",
    "psi",
    "psi_multiply",
]

# These start MPI, so they load on first use: the program must set its threads before that, and
# answer --help without it.
_HOMES = {
    "DistMatrix": "distributed.matrix",
    "Grid": "distributed.grid",
    "Report": "report",
    "phi": "api",
    "phi_multiply": "multiply",
    "psi": "api",
    "psi_multiply": "multiply",
}


def _load(name: str) -> Any:
    if name not in _HOMES and name != "problems":
        raise AttributeError(f"module 'psimpi' has no attribute {name!r}")
    try:
        import_module("mpi4py.MPI")
    except (ImportError, RuntimeError) as error:
        raise ImportError(missing_mpi(error)) from None
    if name == "problems":
        return import_module("psimpi.problems")
    return getattr(import_module(f"psimpi.{_HOMES[name]}"), name)


if not TYPE_CHECKING:  # so that a type checker still finds a misspelt name
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
