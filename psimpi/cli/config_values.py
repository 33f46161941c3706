"""Validators that convert the YAML text of a config's values.

Each raises a ValueError whose message reads as a sentence once the key is put in front.
"""

import cmath
import difflib
import math
import os
import re
import sys
from contextlib import suppress
from typing import Any

from pydantic import BeforeValidator

# YAML 1.2's numbers, with the underscores that 1.1 allowed.
_DECIMAL = re.compile(r"[-+]?(\d[\d_]*(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_HEX_OR_OCTAL = re.compile(r"0x[0-9a-fA-F]+|0o[0-7]+")
_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
# Above this a float cannot represent every integer.
_LARGEST_WHOLE = 2**53


def refusal(value: Any, need: str) -> ValueError:
    """Return the error for a value that is not what `need` describes."""
    if value is None or value == "":
        return ValueError(f"has no value, but must be {need}")
    if isinstance(value, dict):
        shown = "a section"
    elif isinstance(value, list | tuple):
        shown = f"a list of {len(value)}"
    else:
        shown = str(value) if str(value).isprintable() else repr(value)
    return ValueError(f"is {shown[:60]}, but must be {need}")


def _number(value: Any) -> float:
    """Return the number that `value` spells, or NaN, which fails every bound."""
    text = str(value).strip().replace("\N{MINUS SIGN}", "-") if _is_scalar(value) else ""
    if len(text) > 100:
        return math.nan
    if _HEX_OR_OCTAL.fullmatch(text):
        return float(int(text, 0))
    return float(text.replace("_", "")) if _DECIMAL.fullmatch(text) else math.nan


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | int | float)


def whole(low: int, high: int = _LARGEST_WHOLE) -> BeforeValidator:
    """A whole number from `low` to `high`."""

    def check(value: Any) -> int:
        number = _number(value)
        if not (low <= number <= high and number.is_integer()):
            top = "2^53" if high == _LARGEST_WHOLE else high
            span = f"from {low} to {top}" if high < _LARGEST_WHOLE or number > high else f"≥ {low}"
            raise refusal(value, f"a whole number {span}")
        return int(number)

    return BeforeValidator(check)


def real(need: str, above: float = -math.inf, below: float = math.inf) -> BeforeValidator:
    """A number strictly between `above` and `below`, which `need` describes for the message."""

    def check(value: Any) -> float:
        number = _number(value)
        if not above < number < below:
            comma = isinstance(value, str) and "," in value
            raise refusal(value, need + ("; write it with a point and no comma" if comma else ""))
        return number

    return BeforeValidator(check)


def time(value: Any) -> complex:
    """A finite number. It is complex if it is written as 2j, -0.5i or 1+2j, in brackets or not."""
    if math.isfinite(number := _number(value)):
        return number
    text = re.sub(r"\s", "", str(value)).replace("\N{MINUS SIGN}", "-") if _is_scalar(value) else ""
    with suppress(ValueError):
        if cmath.isfinite(found := complex(re.sub(r"i(\)?)$", r"j\1", text[:200].lower()))):
            return found
    comma = isinstance(value, str) and "," in value
    raise refusal(value, "a finite number" + "; write it with a point and no comma" * comma)


def choice(*names: str) -> BeforeValidator:
    """One of `names`, in any letter case."""
    spellings = {name.lower(): name for name in names}

    def check(value: Any) -> str:
        word = value.strip().lower() if isinstance(value, str) else ""
        if word not in spellings:
            need = f"{', '.join(names[:-1])} or {names[-1]}"
            near = difflib.get_close_matches(word[:60], spellings, n=1)
            raise refusal(value, need + (f"; did you mean {spellings[near[0]]}?" if near else ""))
        return spellings[word]

    return BeforeValidator(check)


def as_switch(value: Any) -> bool | None:
    """Return the truth value that `value` spells, or None."""
    return _SWITCHES.get(str(value).strip().lower()) if _is_scalar(value) else None


def switch(value: Any) -> bool:
    """True or false."""
    state = as_switch(value)
    if state is None:
        raise refusal(value, "true or false")
    return state


def name(value: Any) -> str:
    """Text on one line."""
    if not isinstance(value, str) or not value.strip() or re.search(r"[\0\n]", value):
        raise refusal(value, "text on one line")
    return value


def path(value: Any) -> str:
    """A path. No shell has expanded a ~ in a config, so that is done here."""
    text = name(value)
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        encoding = sys.getfilesystemencoding()
        raise refusal(ascii(text), f"a path that the locale's {encoding} can spell") from None
    return os.path.expanduser(text)  # noqa: PTH111 - Path fails on a name like ~draft


def pair(value: Any) -> tuple[Any, ...]:
    """Two values, as [2, 3], 2x3 or 2,3."""
    sides = re.split("[x×,]", value.lower()) if isinstance(value, str) else value
    if not isinstance(sides, list | tuple) or len(sides) != 2:
        raise refusal(value, "[rows, columns], such as [2, 3]")
    return tuple(sides)


def some(value: Any) -> tuple[Any, ...]:
    """One value, or a list of one or more."""
    if value in ([], ()):
        raise refusal(value, "a number, or a list such as [0.1, 0.2]")
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def numbers_or_path(value: Any) -> tuple[float, ...] | str:
    """One number, a list of them, or the path of a file that holds them."""
    listed = value if isinstance(value, list | tuple) else [value]
    numbers = tuple(map(_number, listed))
    if numbers and not any(map(math.isnan, numbers)):
        return numbers
    if not isinstance(value, str) or re.fullmatch(r"[-+\d\s,.;]*", value):
        raise refusal(value, "a number, a list such as [3, 0.5], or a file")
    return path(value)


def limits(value: Any) -> tuple[float | None, ...]:
    """[low, high], of which either may be null or infinite."""
    need = "[low, high], such as [0, null]"
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise refusal(value, need)
    opens = (rf"|none|null|~|{sign}\.?inf(inity)?" for sign in ("-", r"\+?"))
    sides = [
        None if re.fullmatch(word, str(x), re.IGNORECASE) else x
        for word, x in zip(opens, value, strict=True)
    ]
    for side in sides:
        if side is not None and math.isnan(_number(side)):
            raise refusal(side, f"a number or null, in {need}")
    return tuple(None if side is None else _number(side) for side in sides)


def columns(value: Any) -> dict[str, tuple[str, ...]]:
    """One name or position, a list of them, or a section with such for each file.

    The key "" stands for every file.
    """
    chosen = {}
    for key, some_columns in (value if isinstance(value, dict) else {"": value}).items():
        listed = some_columns if isinstance(some_columns, list | tuple) else [some_columns]
        if not listed or not all(_is_scalar(column) and str(column).strip() for column in listed):
            raise refusal(some_columns, "a column's name or position, or a list such as [u, 3]")
        chosen[str(key)] = tuple(str(column).strip() for column in listed)
    return chosen
