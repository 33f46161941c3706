"""The Harwell–Boeing and Rutherford–Boeing formats: compressed columns in Fortran's fields.

SciPy's reader holds the whole matrix, and lacks the symmetric, complex and pattern types.
"""

import math
import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import dropwhile, islice, pairwise
from typing import NamedTuple

import numpy as np

from psimpi.array_types import Array
from psimpi.io.readers import compression, storage, text
from psimpi.io.readers.numerals import parse_clean
from psimpi.io.readers.source import ReadError, Source, StreamSource, join_complex, working_dtype
from psimpi.submatrices import Entries, Piece

_TYPE = re.compile(r"[ \t]*([RCIPQ][URSHZ][AE])" + r"[ \t]+(\d{1,18})\b" * 3, re.IGNORECASE)
_HEADER = re.compile(rf"^{_TYPE.pattern}.*\n\s*\([\d ,(X]*I ?\d", re.IGNORECASE | re.MULTILINE)
_FORMAT = re.compile(r"\(((?:[^()]|\([^()]*\))*)\)")
_EDIT = re.compile(
    r"([-+]?\d{1,2})P|(\d{1,3})X|(\d{0,3})(?:(I)|E[SN]?|[DFG])(\d{1,3})(?:\.(\d{1,3}))?(?:E\d)?|,"
)
_NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:(?:E|(?=[-+]))([-+]?\d{1,4}))?", re.ASCII)
_ZERO = re.compile(r"[-+]?(0+\.?0*|\.0+)([ED][-+ ]?\d+)?", re.IGNORECASE)
# SciPy's fields are narrower than it says, and touch if an exponent has three digits.
_TOUCHING = re.compile(r"(E[-+]\d+)-")
_BATCH_NUMBERS = 1 << 15
_CARD, _BEFORE_SEQUENCE = 80, 72  # columns; the last eight may number the cards


class _Field(NamedTuple):
    """Where a number ends in its line, and the powers of ten that its format may imply."""

    end: int
    decimals: int  # if it has no point
    scale: int  # if it has no exponent


def recognises(start: str) -> bool:
    """Tell whether a file's first characters are in this format."""
    return bool(_HEADER.search(start))


def _lines(path: str, after: int = 0) -> Iterator[tuple[int, str]]:
    return ((number, line) for number, line in text.lines(path) if number > after and line.strip())


def _unnumbered(line: str, width: int) -> str:
    """Return a card without its sequence number, if its fields leave room for one."""
    has_room = width <= _BEFORE_SEQUENCE and not line[width:_BEFORE_SEQUENCE].strip()
    return line[:width] if has_room and _BEFORE_SEQUENCE < len(line.rstrip()) <= _CARD else line


def open_harwell_boeing(path: str, _variable: str | None) -> Source:
    """Describe the matrix in a Harwell–Boeing or Rutherford–Boeing file."""
    for (_, above), line in pairwise(_lines(path)):
        counts = _unnumbered(above, 70)  # five fields of 14 columns
        if (found := _TYPE.match(line[1])) and re.fullmatch(r"[\d\s]+", counts):
            break
    else:
        raise ReadError("the Harwell–Boeing header lacks its line counts; copy the file again", 2)
    number, kind, (rows, cols, count) = line[0], found[1].upper(), map(int, found.groups()[1:])
    if kind[2] == "E":
        raise ReadError(f"the type {kind} lists finite elements; save it assembled", number)
    if kind[0] == "Q" or kind[:2] == "PZ":
        raise ReadError(f"the type {kind} lacks the values; save the matrix with them", number)
    if kind[1] in "SHZ" and rows != cols:
        raise ReadError(f"the type {kind} must be square, but this is {rows}×{cols}", number)
    sizes = [cols + 1, count, count * (1 + (kind[0] == "C"))][: 2 if kind[0] == "P" else 3]
    if sum(sizes) > compression.most_bytes(path):
        raise ReadError("the header promises more than the file can hold; it is cut short", number)
    vector_lines = int("".join(counts.split()[4:5])[:18] or 0)
    has_vectors = vector_lines > 0
    header = list(islice(_lines(path, number), 1 + has_vectors)) or [(number, "")]
    formats = _FORMAT.findall(header[0][1][:200].upper().replace(" ", "")) + [""] * 3
    blocks, skipped = [], 0
    for size, form in zip(sizes, formats, strict=False):
        fields = _fields(form, header[0][0]) if size else ()
        blocks.append(_Numbers(path, header[-1][0], skipped, size, fields))
        skipped += blocks[-1].line_count
    return _Columns(
        path=path,
        shape=(rows, cols),
        dtype=working_dtype(kind[0] == "C"),
        sparse=True,
        notes=("its right-hand sides are skipped",) * has_vectors,
        kind=kind,
        type_line=number,
        blocks=tuple(blocks),
        vector_lines=vector_lines,
    )


def _fields(form: str, number: int) -> tuple[_Field, ...]:
    """Return the fields of a line in a Fortran format, such as 1P,3(1X,E24.16)."""
    flat = re.sub(r"(\d{0,2})\((.*?)\)", lambda group: f"{group[2]}," * int(group[1] or 1), form)
    fields, end, scale = [], 0, 0
    for power, gap, repeat, whole, width, decimals in _EDIT.findall(flat):
        scale, end = int(power or scale), end + int(gap or 0)
        for _ in range(int(repeat or 1) if width else 0):
            end += int(width)
            fields.append(_Field(end, 0, 0) if whole else _Field(end, int(decimals or 0), scale))
    if not fields or _EDIT.sub("", flat):
        raise ReadError(f"expected a format like (16I5) or (4E20.12), but found ({form})", number)
    return tuple(fields)


@dataclass(frozen=True)
class _Numbers:
    """`size` numbers that start `skipped` filled lines after the header's last line."""

    path: str
    header_end: int
    skipped: int
    size: int
    fields: tuple[_Field, ...]
    has_blank_cards: bool = False

    @property
    def line_count(self) -> int:
        return -(-self.size // len(self.fields)) if self.size else 0

    def with_blank_cards(self, following: int) -> "_Numbers":
        """Take lines of blanks for cards of zeros, if just that many cards are missing.

        Otherwise they only space the file out. `following` lines come after these numbers.
        """
        lines = self._cards(blank=True) if self.size else ()
        kinds = Counter(line.isspace() for _, line in lines)
        is_needed = kinds[True] > 0 and kinds.total() == self.line_count + following
        return replace(self, has_blank_cards=is_needed)

    def _cards(self, *, blank: bool) -> Iterator[tuple[int, str]]:
        """Yield the lines from this block's first on."""
        lines = dropwhile(lambda item: item[0] <= self.header_end, text.lines(self.path))
        deque(islice((line for _, line in lines if line.strip()), self.skipped), maxlen=0)
        width = self.fields[0].end if blank else math.inf
        return ((number, line) for number, line in lines if line.strip() or len(line) >= width)

    def taking(self, bound: int | None = None) -> storage.Take:
        """Return the reader of the values, or of indices that the file counts from 1 to `bound`."""
        batches, held = self._batches(bound), np.empty(0, np.int64)

        def take(count: int) -> Array:
            nonlocal held
            parts, missing = [held], count - held.size
            while missing > 0:
                parts.append(next(batches))
                missing -= parts[-1].size
            taken, held = np.split(np.concatenate(parts), [count])
            return taken

        return take

    def _batches(self, bound: int | None) -> Iterator[Array]:
        lines, across = self._cards(blank=self.has_blank_cards), self.fields
        step, left = len(across) * (_BATCH_NUMBERS // len(across) + 1), self.size
        while count := min(step, left):
            wanted = range(count, 0, -len(across))
            batch = list(islice(lines, len(wanted)))
            left -= count
            if len(batch) < len(wanted) or (not left and self._ends_early(batch, wanted[-1])):
                cause = "the numbers end before the header says; the file is cut short"
                raise ReadError(f"{cause}, so copy it again", batch[-1][0] if batch else None)
            values = self._parsed(batch, wanted)
            if bound is not None:
                wrong = (values < 1) | (values > bound) | (values != np.floor(values))
                if wrong.any():
                    cause = f"{values[wrong][0]:.15g} is no index from 1 to {bound}"
                    number = batch[wrong.argmax() // len(across)][0]
                    raise ReadError(f"{cause}; correct it or the header", number)
                values = values.astype(np.int64) - 1
            yield values

    def _ends_early(self, batch: list[tuple[int, str]], count: int) -> bool:
        """Tell whether the last number alone stops short of its field, or of SciPy's field."""
        declared = [field.end for field in self.fields]
        cards = [_unnumbered(line, declared[-1]) for _, line in batch[-2:]]
        if (words := self._by_fields(cards[-1], count)) and not words[-1]:
            # A blank field at the end is a zero, unless the file itself ends there.
            return len(cards[-1]) < declared[count - 1] and not text.ends_with_line_break(self.path)
        *ends, last = (word.end() for card in cards for word in re.finditer(r"\S+", card))
        narrower = [end - k for k, end in enumerate(declared, 1)]
        fitting = [layout for layout in (declared, narrower) if ends and set(ends) <= set(layout)]
        return bool(fitting) and last < fitting[0][count - 1]

    def _parsed(self, batch: list[tuple[int, str]], wanted: range) -> Array:
        rows = [self._words(*item, left) for item, left in zip(batch, wanted, strict=True)]
        joined, count = " ".join(map(" ".join, rows)), wanted[0]
        _, has_decimals, has_scale = map(any, zip(*self.fields, strict=True))
        implies = has_decimals and joined.count(".") != count
        implies |= has_scale and joined.count("E") != count
        if not implies and (table := parse_clean([joined], count)) is not None:
            return table.ravel()
        return np.array(
            [
                _value(word, field, *item)
                for item, words in zip(batch, rows, strict=True)
                for word, field in zip(words, self.fields, strict=False)
            ]
        )

    def _words(self, number: int, line: str, left: int) -> list[str]:
        """Cut a line into its fields if it keeps to them, and else split it at its blanks."""
        count, width = min(left, len(self.fields)), self.fields[-1].end
        line = line.rstrip().upper().replace("D", "E").replace("E ", "E+")
        if len(words := line.split()) == len(self.fields) == count and len(line) <= width:
            return words
        if cut := self._by_fields(_unnumbered(line, width), count):
            return [word or "0.E0" for word in cut]  # Fortran reads a blank field as 0
        for words in line.split(), _TOUCHING.sub(r"\1 -", line).split():
            if count <= len(words) <= len(self.fields) and _are_zeros(words[count:]):
                return words[:count]
        cause = f"the line does not hold the {count} numbers that the header says"
        raise ReadError(f"{cause}; correct the header's format, or copy the file again", number)

    def _by_fields(self, card: str, count: int) -> list[str]:
        """Return the first `count` fields, or none unless the card has its numbers within them."""
        spans = list(pairwise([0, *(field.end for field in self.fields)]))
        cut = [card[a:b].ljust(b - a) for a, b in spans]
        words = [part.strip() for part in cut]
        if card[spans[-1][1] :].strip() or any(len(word.split()) > 1 for word in words):
            return []
        # Numbers may touch only if each is at the right of its field.
        is_justified = all(part.isspace() or not part.endswith(" ") for part in cut)
        fits = is_justified or list(filter(None, words)) == card.split()
        return words[:count] if fits and _are_zeros(words[count:]) else []


def _are_zeros(words: list[str]) -> bool:
    """Tell whether these only fill up the last card."""
    return all(_ZERO.fullmatch(word) for word in words if word)


def _value(word: str, field: _Field, number: int, line: str) -> float:
    """Return a number as Fortran reads it."""
    if not (found := _NUMBER.fullmatch(word)):
        raise ReadError(f"{word[:40]!r} is not a finite number; correct it", number)
    implied = field.decimals * ("." not in word) + field.scale * (found[2] is None)
    if implied and float(found[1]) and line[: field.end].rstrip()[-1:] != line[field.end - 1 :][:1]:
        cause = f"the format scales {word[:40]}, but the number is not where the format says"
        raise ReadError(f"{cause}; write it with a decimal point and an exponent", number)
    return float(f"{found[1]}e{int(found[2] or 0) - implied}")


@dataclass(frozen=True, kw_only=True)
class _Columns(StreamSource):
    """The `blocks` are the column pointers, the row indices and any values."""

    kind: str
    type_line: int
    blocks: tuple[_Numbers, ...]
    vector_lines: int

    def _stream(self) -> Iterator[Piece]:
        pointers, indices, last = self.blocks[0], self.blocks[1], self.blocks[-1]
        starts = pointers.taking(indices.size + 1)(pointers.size)
        if starts[0] or starts[-1] != indices.size or (np.diff(starts) < 0).any():
            cause = f"the column pointers do not rise from 1 to {indices.size + 1}"
            raise ReadError(f"{cause}; correct them or the header", pointers.header_end + 1)
        stored = last.with_blank_cards(self.vector_lines).taking()

        def values(count: int) -> Array:
            if self.kind[0] == "C":
                return join_complex(*stored(2 * count).reshape(-1, 2).T)
            return np.ones(count) if self.kind[0] == "P" else stored(count)

        sides: set[int] = set()
        rows = indices.taking(self.shape[0])
        for entries in storage.compressed_pieces(starts, rows, values, self.shape, by_rows=False):
            # The mirror is taken first, because the receiver may change what it is given.
            yield from [self._mirror(entries, sides)] if self.kind[1] in "SHZ" else []
            yield entries
        rest = islice(_lines(self.path, last.header_end), last.skipped + last.line_count, None)
        if not self.vector_lines and (extra := next(rest, None)):
            cause = "the file goes on after its matrix; correct the header, or remove the rest"
            raise ReadError(cause, extra[0])

    def _mirror(self, entries: Entries, sides: set[int]) -> Entries:
        rows, cols, values = entries
        off, fault = rows != cols, None
        sides.update(np.unique(np.sign(rows - cols)[off]).tolist())
        if len(sides) > 1:
            fault = "holds one triangle, but the file has entries in both"
        elif self.kind[1] == "Z" and values[~off].any():
            fault = "is skew-symmetric, but the diagonal is not zero"
        elif (
            self.kind[1] == "H"
            and (abs(values.imag) > storage.DIAGONAL_ROUNDING * abs(values.real))[~off].any()
        ):
            fault = "is Hermitian, but the diagonal is not real"
        if fault:
            way_out = f"correct the entries, or say {self.kind[0]}UA if all of them are listed"
            raise ReadError(f"the type {self.kind} {fault}; {way_out}", self.type_line)
        values = values[off].conj() if self.kind[1] == "H" else values[off]
        return Entries(cols[off], rows[off], -values if self.kind[1] == "Z" else values)
