"""Matching the labels of a matrix's columns, or of a vector's entries, with those of its rows."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress

_DECORATION = re.compile(r"\s*[(\[].*|[\W_]+")  # a unit, spaces and punctuation


class LabelError(ValueError):
    """Two lists share labels, but cannot be matched one to one."""


def matching(labels: Sequence[object], wanted: Sequence[object]) -> list[int] | None:
    """Return the position in `labels` of each label of `wanted`, or None if they share none.

    1, 1.0 and "1" are one label. Labels may also differ in their case, punctuation and unit,
    if they still pair off.
    """
    given, asked = list(map(key, labels)), list(map(key, wanted))
    if given == asked:
        return list(range(len(given)))
    for these, those in (given, asked), (list(map(_loose, given)), list(map(_loose, asked))):
        position = {label: k for k, label in enumerate(these)}
        if len(these) == len(those) == len(position) and position.keys() == set(those):
            return [position[label] for label in those]
    if not (shared := set(given) & set(asked)):
        return None
    spelling = dict(zip(given + asked, (*labels, *wanted), strict=True))
    if alone := [label for label in spelling if label not in shared]:
        raise LabelError(f"only one of them has the label {str(spelling[alone[0]])[:40]!r}")
    repeated = (Counter(given) | Counter(asked)).most_common(1)[0][0]
    raise LabelError(f"the label {str(spelling[repeated])[:40]!r} is repeated")


def key(label: object) -> Hashable:
    """Return what a label is compared by. Numbers are rounded, since axes may be computed apart."""
    text = str(label).strip()
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number if number.is_integer() else float(f"{number:.12g}")
    return text


def are_positions(labels: Sequence[object]) -> bool:
    """Tell whether these are 0, 1, 2, …, which pandas gives an axis that has no labels."""
    return all(key(label) == k for k, label in enumerate(labels))


def _loose(label: Hashable) -> Hashable:
    if not isinstance(label, str):
        return label
    if re.fullmatch(r"X\d+", label):  # R's name for a column that has a number
        return key(label[1:])
    return _DECORATION.sub("", label).casefold()
