"""Which columns of a file are the vectors."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from psimpi.array_types import Array
from psimpi.distributed.labels import LabelError, matching
from psimpi.errors import InputError
from psimpi.io.readers.source import ArraySource, Hints, ReadError, Source, join_complex
from psimpi.io.readers.tables import headings
from psimpi.io.readers.tables.columns import (
    Column,
    find_columns,
    has_decimal_commas,
    label_columns,
    listing,
)
from psimpi.io.readers.tables.coordinates import without_coordinates
from psimpi.io.readers.tables.table import open_table
from psimpi.io.readers.text import Text


def from_table(path: str, text: Text, hints: Hints) -> Source:
    """Return the vectors of `hints.order` entries in a table, and say what was taken."""
    n, decimal = hints.order or 0, hints.decimal
    commas = decimal is None and has_decimal_commas(text, n)
    notes = ["took its commas for decimal marks"] * bool(commas)
    warnings: list[str] = []
    columns = None
    if not (hints.columns or commas):
        with suppress(ReadError, InputError):  # the slower way may find it, or names the fault
            table = open_table(path, text, decimal)
            if table.shape == (1, n) != (1, 1):
                row = ArraySource.of(path, table.whole())
                return _in_order(row, list(zip(*table.names, strict=True)), hints)
            if table.shape[0] == n:
                columns = columns_of(table.whole(), table.names, 1 + bool(table.labels))
    is_plain, decimal = columns is not None, "," if commas else decimal
    if columns is None:
        columns, warnings = find_columns(text, n, decimal)
    warnings += _invalid_points(columns)
    if hints.columns:
        taken = picked(columns, hints)
    else:
        numeric = _joined([column for column in columns if not column.is_text])
        taken, cautions, ambiguity = without_coordinates(numeric)
        if commas is None:
            taken, cautions = columns, []
            ambiguity = (
                "they could be one column with decimal commas; set decimal to comma or point"
            )
        if ambiguity and not is_plain:
            raise ReadError(f"the table has {len(taken)} columns of numbers, but {ambiguity}")
        warnings += cautions
        warnings += [f"its {len(taken)} columns are taken as vectors, but {ambiguity}."] * bool(
            ambiguity
        )
        skipped = [column for column in columns if column.is_text]
        notes += [f"skipped the text in {listing(skipped)}"] * bool(skipped)
    notes += [f"took {listing(taken)}"] * bool(hints.columns or len(columns) > 1)
    labels = label_columns(text, n, decimal) if hints.row_labels else []
    has_values_first = any(column.position == 1 for column in taken)
    return _in_order(_source(path, taken, notes, warnings), labels[has_values_first:], hints)


def _in_order(source: ArraySource, candidates: Sequence[Sequence[str]], hints: Hints) -> Source:
    """Put the entries in the order of the matrix's rows, if any candidate has the same labels."""
    ambiguity = None
    for labels in candidates if hints.row_labels else ():
        try:
            order = matching(labels, hints.row_labels)
        except LabelError as cause:
            ambiguity = f"its labels and the matrix's differ, so its order is kept: {cause}."
            continue
        if order == sorted(order or [0]):
            return source
        if order:
            values = np.take(source.values, order, axis=int(source.shape[0] == 1))
            note = "put its entries in the order of the matrix's rows, by their labels"
            return replace(source, values=values, notes=(*source.notes, note))
    return source.with_warning(ambiguity) if ambiguity else source


def _invalid_points(columns: list[Column]) -> list[str]:
    """ParaView saves 0 or NaN for a field where a probe lies outside the mesh."""
    masks = [c.read() for c in columns if "vtkValidPointMask" in c.names and not c.is_text]
    return [
        f"vtkValidPointMask is 0 in row {np.argmin(mask) + 1}, so that row holds no real values."
        for mask in masks
        if not mask.all()
    ]


def _joined(columns: list[Column]) -> list[Column]:
    """Make one complex column of each two that are named as its real and imaginary parts."""
    found = dict(enumerate(columns))
    for real, imag, names in headings.complex_pairs([column.names for column in columns]):
        if real in found and imag in found:
            parts = found[real], found.pop(imag)
            found[real] = Column(parts[0].position, names, False, partial(_complex, *parts), parts)
    return list(found.values())


def _complex(real: Column, imag: Column) -> Array:
    parts = real.read(), imag.read()
    if any(part.imag.any() for part in parts):
        raise ReadError(f"{listing([real, imag])} are named as parts, but hold complex numbers")
    return join_complex(parts[0].real, parts[1].real)


def from_array(source: Source, hints: Hints) -> Source:
    """Return the columns that `hints` pick by position from any other file."""
    if not hints.columns or source.shape[0] != hints.order:
        return source
    columns = columns_of(source.whole(), [()] * source.shape[1], 1)
    if len(chosen := picked(columns, hints)) == source.shape[1] == 1:
        return source
    return _source(source.path, chosen, source.notes, source.warnings)


def columns_of(values: Array, names: Sequence[headings.Names], first: int) -> list[Column]:
    """Return an array's columns, whose positions start at `first`."""
    return [
        Column(first + k, names[k], False, partial(np.asarray, column))
        for k, column in enumerate(values.T)
    ]


def _source(
    path: str, taken: list[Column], notes: Sequence[str], warnings: Sequence[str]
) -> ArraySource:
    return ArraySource.of(path, np.column_stack([c.read() for c in taken]), notes, warnings)


def picked(columns: list[Column], hints: Hints) -> list[Column]:
    """Return those that `hints` name. A number is a position, if there is such a one."""
    chosen = []
    for wanted in hints.columns:
        if wanted.isdecimal():
            found = [c for c in columns if str(c.position) == wanted]
            found = found or [c for c in columns if wanted in c.names]
        else:
            found = _called(wanted, _joined(columns)) or _called(wanted, columns)
        if not found and len(_joined(columns)) == 1 and hints.is_one_of_several:
            return _joined(columns)
        if len(found) != 1:
            raise ReadError(
                f"columns asks for {wanted!r}, but the file has {listing(found or columns)}; "
                "give one's name, or its position from 1"
            )
        chosen += found
    return chosen


def _called(wanted: str, columns: list[Column]) -> list[Column]:
    """Return the columns whose names come closest."""
    return (
        [c for c in columns if wanted in c.names]
        or [c for c in columns if headings.is_called(wanted, c.names, any_case=False)]
        or [c for c in columns if headings.is_called(wanted, c.names, any_case=True)]
    )
