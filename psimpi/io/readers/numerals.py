"""Numbers as programs and people spell them."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from psimpi.pieces import Array

_UNSIGNED = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?|nan)"
_FLAGS = re.ASCII | re.IGNORECASE
_REAL = re.compile(rf"[-+]?{_UNSIGNED}", _FLAGS)
# Fortran drops the letter to make room for an exponent of three digits: 1.0-100.
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})", _FLAGS)
_COMPLEX = re.compile(rf"(?:([-+]?{_UNSIGNED}) ?(?=[-+]))?([-+]?) ?({_UNSIGNED})[ij]", _FLAGS)
_LONGEST = 1100  # The exact decimal expansion of a double is shorter.


def parse_real(word: str) -> float | None:
    """Return the value of a C or Fortran number, or None if `word` is not one."""
    word = word.replace("\N{MINUS SIGN}", "-")
    if len(word) > _LONGEST:
        return None
    if _REAL.fullmatch(word):
        return float(word.lower().replace("d", "e"))
    bare = _BARE_EXPONENT.fullmatch(word)
    return float(f"{bare[1]}e{bare[2]}") if bare else None


def parse_complex(word: str) -> complex | None:
    """Return the value of 1+2i or (1+2j), or None if `word` has no such form."""
    word = word.replace("\N{MINUS SIGN}", "-").replace("+-", "-")
    if word.startswith("(") and word.endswith(")"):
        word = word[1:-1]
    found = _COMPLEX.fullmatch(word) if len(word) <= _LONGEST else None
    if not found:
        return None
    real, imag = (float(part.lower().replace("d", "e")) for part in (found[1] or "0", found[3]))
    return complex(real, -imag if found[2] == "-" else imag)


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
