"""Checks of the numbers and vectors that a caller passes. Each failure is an InputError."""

import math
import reprlib
from collections.abc import Iterator, Mapping, Sequence, Set
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from psimpi.array_types import Array
from psimpi.distributed.arrays import as_numbers, as_vectors, row_order
from psimpi.errors import InputError
from psimpi.tasks import Method, Precision, Task

_COUNTS = {"ell": (0, 32), "degree": (1, 20)}
_CHOICES = {"method": get_args(Method), "precision": get_args(Precision)}


def checked_task(**fields: Any) -> Task:
    """Return the task that the arguments describe."""
    for name, value in fields.items():
        if name in _COUNTS:
            fields[name] = _count(name, value)
        elif name in _CHOICES and not (isinstance(value, str) and value in _CHOICES[name]):
            raise _refusal(name, value, f"one of {_CHOICES[name]}")
        elif name == "theta":  # ψ₁ has its first poles at ±2πi
            fields[name] = _between(name, value, math.tau, "a number above 0 and below 2π")
    return Task(**fields)


def checked_order(ell: Any) -> int:
    """Return one order. A plain integer is told at once, which spares a small call a tenth."""
    return ell if type(ell) is int and 0 <= ell <= _COUNTS["ell"][1] else _count("ell", ell)


def checked_orders(ell: Any) -> tuple[list[int], bool]:
    """Return the orders, and whether they came as a sequence."""
    if type(ell) is int:
        return [checked_order(ell)], False
    is_list = not isinstance(ell, int | str | bytes) and isinstance(ell, Sequence)
    many = is_list or (isinstance(ell, np.ndarray) and ell.ndim == 1)
    return [_count("ell", order) for order in (ell if many else [ell])], many


def checked_tol(tol: Any) -> float:
    """Return the tolerance as a float."""
    return _between("tol", tol, 1, "a number above 0 and below 1")


def checked_duration(T: Any) -> float:
    """Return the length of a problem's interval as a float."""
    return _between("T", T, math.inf, "a finite number above 0")


def checked_noise(noise: Any) -> float:
    """Return the data's relative error as a float."""
    return _between("noise", noise, 1, "the data's relative error, above 0 and below 1")


def checked_times(
    t: Any, name: str = "t", *, may_be_complex: bool = False
) -> tuple[list[Any], bool]:
    """Return the times, and whether they came as a sequence."""
    if type(t) is float and math.isfinite(t):
        return [t], False
    times = as_numbers(t, name)
    is_wrong_kind = times.dtype.kind == "c" and not may_be_complex
    if times.ndim > 1 or is_wrong_kind or not np.isfinite(times).all():
        kind = "a finite number" if may_be_complex else "a finite real number"
        raise _refusal(name, t, f"{kind}, or a sequence of them")
    return np.atleast_1d(times).tolist(), times.ndim == 1


def checked_breaks(breaks: Any) -> tuple[float, ...]:
    """Return the times at which a profile or its slope jumps, in ascending order."""
    if breaks is None:
        return ()
    listed = list(breaks) if isinstance(breaks, Set | Iterator) else breaks
    return tuple(sorted(checked_times(listed, "breaks")[0]))


def checked_terms(vectors: Any) -> dict[str, Any]:
    """Return the vectors of a combination by their names."""
    is_list = isinstance(vectors, Sequence) or (
        isinstance(vectors, np.ndarray) and vectors.ndim > 1
    )
    if not (is_list and 1 <= len(vectors) <= _COUNTS["ell"][1] + 1):
        raise InputError("phi_combination takes a list of 1 to 33 vectors, [b0, b1, ...]")
    return {f"b{k}": b for k, b in enumerate(vectors)}


def checked_vectors(named: Mapping[str, Any], n: int, labels: Sequence[Any] = ()) -> list[Array]:
    """Return finite arrays of one shape, with n rows each, in the order of the matrix's labels."""
    arrays = []
    for name, given in named.items():
        x = as_vectors(given, n, name, "the matrix")
        arrays.append(x[row_order(given, labels, name)])
    if len({x.shape for x in arrays}) > 1:
        shapes = " and ".join(str(x.shape) for x in arrays)
        raise InputError(f"{' and '.join(named)} have the shapes {shapes}, but must have the same")
    return arrays


def _count(name: str, value: Any) -> int:
    least, most = _COUNTS[name]
    if isinstance(value, bool) or not (isinstance(value, Integral) and least <= int(value) <= most):
        raise _refusal(name, value, f"an integer, {least} to {most}")
    return int(value)


def _between(name: str, value: Any, limit: float, wanted: str) -> float:
    is_real = type(value) is float or (isinstance(value, Real) and not isinstance(value, bool))
    if not (is_real and 0 < float(value) < limit):
        raise _refusal(name, value, wanted)
    return float(value)


def _refusal(name: str, value: Any, wanted: str) -> InputError:
    return InputError(f"{name} is {reprlib.repr(value)}, but it must be {wanted}")
