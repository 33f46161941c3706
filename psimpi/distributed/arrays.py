"""Convert the caller's arrays and sparse matrices to float64 or complex128."""

from collections.abc import Sequence
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import Array
from psimpi.distributed.labels import LabelError, are_positions, matching
from psimpi.errors import InputError

_DOUBLES = np.dtype(float), np.dtype(complex)


def as_numbers(a: Any, name: str) -> Array:
    """Return an array-like as a float64 or complex128 array, which may share its memory."""
    if type(a) is np.ndarray and a.dtype in _DOUBLES:
        return a
    if np.ma.is_masked(a):
        raise InputError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(a)
    except (ValueError, TypeError):
        raise InputError(f"{name} is not an array: its rows must be of one length") from None
    if array.dtype.kind == "O" and array.ndim == 0 and not isinstance(array.item(), Number):
        raise InputError(f"{name} is of type {type(a).__name__}, but it must be an array")
    if array.dtype.kind == "O" and not any(isinstance(x, str | bytes | None) for x in array.flat):
        try:
            array = array.astype(complex)
        except (ValueError, TypeError, OverflowError):
            raise InputError(f"{name} holds objects that are not double-range numbers") from None
        array = array if array.imag.any() else array.real
    if array.dtype.kind not in "biufc":
        found = "text" if array.dtype.kind in "SU" else f"values of type {array.dtype}"
        raise InputError(f"{name} holds {found}, but it must hold numbers")
    with np.errstate(over="ignore"):
        return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def as_vectors(a: Any, n: int, name: str, needed_by: str) -> Array:
    """Return a finite vector of length n, or a block of such columns."""
    x = as_numbers(a.toarray() if sparse.issparse(a) else a, name)
    if x.ndim not in (1, 2) or len(x) != n:
        raise InputError(
            f"{name} has the shape {x.shape}, but {needed_by} needs ({n},) or ({n}, k)"
        )
    if not np.isfinite(x).all():
        row = np.argwhere(~np.isfinite(x))[0, 0] + 1
        raise InputError(f"{name} is not finite in row {row} (counting from 1), but must be")
    return x


def as_matrix(a: Any, name: str = "the matrix", *, copy: bool = False) -> Any:
    """Return a two-dimensional array, or a sparse matrix as CSR without repeated entries.

    The columns of a square DataFrame are put in the order of its rows. Without `copy`, the result
    may share the memory of `a`.
    """
    matrix = a if sparse.issparse(a) else as_numbers(a, name)
    if matrix.ndim != 2:
        raise InputError(f"{name} has the shape {matrix.shape}, but it needs two dimensions")
    if not sparse.issparse(matrix):
        if order := _column_order(a, name):
            return np.take(matrix, order, axis=1)
        return matrix.copy() if copy else matrix
    if a.format == "csr" and a.dtype in (float, complex) and a.has_canonical_format:
        # SciPy's own conversion would check the indices again, which takes long for a small matrix.
        matrix = sparse.csr_array.__new__(sparse.csr_array)
        vars(matrix).update(vars(a))
        if copy:
            matrix.data, matrix.indices, matrix.indptr = map(
                np.array, (a.data, a.indices, a.indptr)
            )
        return matrix
    # Convert first: summing duplicate entries could overflow a small integer type.
    entries = a.tocoo(copy=True)
    values = as_numbers(entries.data, name)
    return sparse.csr_array((values, (entries.row, entries.col)), shape=a.shape)


def row_labels(a: Any) -> tuple[Any, ...]:
    """Return the index of a DataFrame, if its columns have the same labels. Else there are none."""
    if not hasattr(a, "columns") or not hasattr(a, "index") or are_positions(a.index):
        return ()
    with suppress(LabelError):
        if matching(_labels(a.columns), labels := _labels(a.index)):
            return tuple(labels)
    return ()


def row_order(a: Any, labels: Sequence[Any], name: str) -> list[int] | slice:
    """Return the rows of a Series or a DataFrame that belong to a matrix's `labels`."""
    if not (labels and hasattr(a, "iloc")) or _is_unlabelled(a.index):
        return slice(None)
    try:
        return matching(_labels(a.index), labels) or slice(None)
    except LabelError as cause:
        raise InputError(
            f"{name} cannot be matched with the matrix, because {cause}; give both the same "
            "labels, or pass its to_numpy() to take it as it stands"
        ) from None


def _column_order(a: Any, name: str) -> list[int] | None:
    """Return the columns that belong to a square DataFrame's rows, if they are in another order."""
    if not (hasattr(a, "columns") and hasattr(a, "index")) or len(a.columns) != len(a.index):
        return None
    try:
        order = matching(_labels(a.columns), _labels(a.index))
    except LabelError as cause:
        if _is_unlabelled(a.columns) or _is_unlabelled(a.index):
            return None
        raise InputError(
            f"the index and the columns of {name} cannot be matched, because {cause}; give both "
            "the same labels, each once, or pass its to_numpy() to take it as it stands"
        ) from None
    return order if order and order != sorted(order) else None


def _labels(axis: Any) -> list[Any]:
    """Leave out the levels of a MultiIndex that are constant, as pivot_table adds them."""
    labels = list(axis)
    if getattr(axis, "nlevels", 1) == 1:
        return labels
    levels = [level for level in zip(*labels, strict=True) if len(set(level)) > 1]
    return list(levels[0] if len(levels) == 1 else zip(*levels, strict=True)) or labels


def _is_unlabelled(axis: Any) -> bool:
    """Tell whether this is the RangeIndex that pandas supplies by default."""
    return hasattr(axis, "step") and axis.name is None and are_positions(axis)
