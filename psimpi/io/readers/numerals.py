"""Numbers as programs and people spell them."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from psimpi.array_types import Array
from psimpi.io.readers.source import ReadError

_UNSIGNED = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?|nan)"
_FLAGS = re.ASCII | re.IGNORECASE
_REAL = re.compile(rf"[-+]?{_UNSIGNED}", _FLAGS)
# Fortran drops the letter to make room for an exponent of three digits: 1.0-100.
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})", _FLAGS)
# Julia writes the exponent of a single-precision number with an f.
_PART = _UNSIGNED.replace("[ed]", "[edf]")
_UNIT = r"\*?(?:im|[ij])"
_SUM = re.compile(rf"(?:([-+]?{_PART}) ?(?=[-+]))?([-+]?) ?({_PART}){_UNIT}", _FLAGS)
PAIR = re.compile(rf"\( *([-+]?{_UNSIGNED}) *, *([-+]?{_UNSIGNED}) *\)", _FLAGS)
# The spellings that hold a space or a comma, which could be taken to end a cell.
DIVISIBLE = re.compile(rf"{PAIR.pattern}|[-+]?{_PART} ?[-+] -?{_PART}{_UNIT}", _FLAGS)
_LONGEST = 1100  # The exact decimal expansion of a double is shorter.


def parse_real(word: str) -> float | None:
    """Return the value of a C or Fortran number, or None if `word` is not one."""
    if len(word) > _LONGEST:
        return None
    if _REAL.fullmatch(word):
        return float(word.lower().replace("d", "e"))
    bare = _BARE_EXPONENT.fullmatch(word)
    return float(f"{bare[1]}e{bare[2]}") if bare else None


def parse_complex(word: str) -> complex | None:
    """Return the value of 1+2i, (1+2j), Julia's 1 + 2im or the pair (1,2) of C++ and Fortran."""
    if len(word) > _LONGEST:
        return None
    if pair := PAIR.fullmatch(word):
        return complex(_float(pair[1]), _float(pair[2]))
    word = word.replace("+-", "-").replace("+ -", "-")
    if word.startswith("(") and word.endswith(")"):
        word = word[1:-1]
    if not (found := _SUM.fullmatch(word)):
        return None
    return complex(_float(found[1] or "0"), _float(found[2] + found[3]))


def _float(word: str) -> float:
    return float(re.sub(r"(?<=[\d.])[dDfF]", "e", word))


def parse_clean(lines: Sequence[str], width: int, delimiter: str | None = None) -> Array | None:
    """Return `width` real numbers from each line at C speed, or None if any line is unusual."""
    plain = [line.replace("D", "e").replace("d", "e") for line in lines]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy warns if all the lines are blank.
            table = np.loadtxt(plain, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if table.shape == (len(lines), width) else None


def parse_rows(lines: Sequence[str], numbers: Array, width: int, rule: str) -> Array:
    """Return `width` real numbers from each line, or refuse it by its number for this `rule`."""
    table = parse_clean(lines, width)
    if table is not None:
        return table
    rows = []
    for line, number in zip(lines, numbers.tolist(), strict=True):
        words = line.split()
        row = [parse_real(word) for word in words]
        if None in row:
            word = words[row.index(None)]
            hint = "; the format allows a decimal point and no comma" if "," in word else ""
            raise ReadError(f"{word[:40]!r} is not a number{hint}", number)
        if len(row) != width:
            raise ReadError(f"the line has {len(row)} numbers, but {rule} needs {width}", number)
        rows.append(row)
    return np.array(rows)
