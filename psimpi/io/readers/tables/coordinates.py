"""Which columns of a table only say where its values belong: coordinates and indices."""

import re
from itertools import takewhile

import numpy as np

from psimpi.array_types import Array
from psimpi.io.readers.tables import headings
from psimpi.io.readers.tables.columns import Column, listing

_COORDINATE = (
    r"[xyz](_?(coord(inate)?|pos))?|(coord(inate)?s?|pos(ition)?|points?)(_?:?[xyz012])?"
    r"|lat(itude)?|lon(g|gitude)?"
)
_AXIS = f"{_COORDINATE}|r|radius|t|time|depth"
_INDEX = (
    r"|[ijkn]|id|idx|index|no_?|nr|unnamed:_0|(node|dof|row|point|vertex)(_?(id|index|number))?"
)
# ParaView adds these to the fields that it saves. The first two are never a field's name.
_PARAVIEW = r"vtk\w+|points[:_][012]"
_BESIDE_PARAVIEW = (
    r"arc_length|points_magnitude|(point|cell|process|block)_(id|number)|cell_type|time(_?step)?"
    r"|structured_coordinates[:_][012]"
)
_TEMPERATURE = re.compile(
    r"T\b(?!\s*[(\[/]\s*([mµμun]?s|sec|min|h|hr|d|a|yr?|(hour|day|year)s?)\b)"
)
_WAY_OUT = "set columns to choose the vectors"


def without_coordinates(columns: list[Column]) -> tuple[list[Column], list[str], str | None]:
    """Return the vectors, a warning about what was left out, and any ambiguity that remains."""
    named = [c for c in columns if _is_named_so(c, columns)]
    if len(columns) == 1:
        is_axis = any(columns[0].names) and named and _is_ordered(columns[0].read(), strictly=True)
        warning = f"its only numbers, in {listing(columns)}, look like coordinates or an index."
        return columns, [warning] * bool(is_axis), None
    if any(headings.match(_PARAVIEW, c.names) for c in columns):
        named = axes = [
            c for c in columns if headings.match(f"{_PARAVIEW}|{_BESIDE_PARAVIEW}", c.names)
        ]
    else:
        axes = _axes(columns, named)
    axes = axes[: len(columns) - 1]
    taken = [c for c in columns if c not in axes]
    warnings = [
        f"left out {listing(axes)}, as coordinates or an index; {_WAY_OUT} yourself."
    ] * bool(axes)
    suspects = [c for c in taken if c in named]
    # Beside its coordinates, a field may well only rise or only fall.
    if len(taken) > 1 and not any(headings.match(_COORDINATE, c.names) for c in axes):
        suspects = [c for c in taken if c in named or _is_ordered(c.read(), strictly=True)]
        first = taken[0].read()
        suspects = suspects or taken[: _is_ordered(first) or _is_key(first)]
    if len(taken) == 1 or not suspects:
        return taken, warnings, None
    ambiguity = f"{listing(suspects[:1])} looks like coordinates or an index; {_WAY_OUT}"
    return taken, warnings, ambiguity


def _is_named_so(column: Column, columns: list[Column]) -> bool:
    """Tell whether the name is that of coordinates or an index, and not of a field."""
    # A capital T is a temperature, unless it has a unit of time, or leads and has no unit.
    if any(map(_TEMPERATURE.match, column.names)):
        is_mesh = sum(headings.match(_COORDINATE, c.names) for c in columns) > 1
        return column is columns[0] and "T" in column.names and not is_mesh
    if column is not columns[0] and headings.match("[ijkn]", column.names):
        values = column.read()  # with fractions, it may be a conductivity k or a density n
        return bool((values == np.floor(values.real)).all())
    return headings.match(f"{_AXIS}|{_INDEX}", column.names)


def _axes(columns: list[Column], named: list[Column]) -> list[Column]:
    """A column is left out only if both its name and its values say so."""
    values = {c.position: c.read() for c in columns}
    first, n = values[columns[0].position], len(values[columns[0].position])
    keys = [c for c in named if headings.match(_INDEX, c.names) and _is_key(values[c.position])]
    axes = [c for c in named if c in keys or _is_ordered(values[c.position])]
    leading = list(takewhile(lambda c: c in named, columns))
    if sum(headings.match(f"{_COORDINATE}|r", c.names) for c in leading) > 1 and leading != columns:
        axes = [c for c in columns if c in leading + axes]  # a mesh's points come in any order
    if columns[0].names and n > 2 and any((first == np.arange(k, n + k)).all() for k in (0, 1)):
        axes = [columns[0], *(c for c in axes if c is not columns[0])]
    return axes


def _is_ordered(x: Array, *, strictly: bool = False) -> bool:
    """Say whether the values only rise or only fall, or repeat as along an axis of a grid."""
    with np.errstate(all="ignore"):
        steps = np.diff(x.real)
    if len(x) < 3 or x.imag.any() or not steps.any():
        return False
    if strictly:
        return bool((steps > 0).all() or (steps < 0).all())
    counts = np.unique(x, return_counts=True)[1]
    return bool((steps >= 0).all() or (steps <= 0).all() or counts.min() == counts.max() > 1)


def _is_key(x: Array) -> bool:
    """Say whether the values are whole numbers from 0 on that all differ, as labels do."""
    return len(np.unique(x)) == len(x) > 2 and bool(((x == np.floor(x.real)) & (x.real >= 0)).all())
