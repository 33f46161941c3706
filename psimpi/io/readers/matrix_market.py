"""The Matrix Market exchange format.

SciPy's reader holds the whole matrix, and reads 1.0D+03 and 1,5 as 1 without complaint.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psimpi.io.readers import storage, text
from psimpi.io.readers.numerals import parse_clean, parse_real
from psimpi.io.readers.source import ReadError, Source, StreamSource, join_complex, working_dtype
from psimpi.pieces import Array, Entries, Piece

BANNER = re.compile(r"^[^\S\r\n]*%+ ?MatrixMarket", re.IGNORECASE | re.MULTILINE)
_EXAMPLE = "%%MatrixMarket matrix coordinate real general"
# How many numbers make a value.
_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
# Rounding may leave this much of a Hermitian matrix's diagonal in the imaginary part.
_ROUNDING = 1e-14


def _words(line: str) -> list[str]:
    return line.partition("%")[0].split()


def open_matrix_market(path: str, _variable: str | None) -> Source:
    """Describe the matrix in a Matrix Market file."""
    lines = text.lines(path)
    number, banner = next(
        (item for item in lines if BANNER.match(item[1]) or _words(item[1])), (1, "")
    )
    layout, field, symmetry = _parse_banner(banner, number)
    sparse = layout == "coordinate"
    number, line = next((item for item in lines if _words(item[1])), (number, ""))
    sizes = _words(line)
    if len(sizes) != 2 + sparse or not all(re.fullmatch(r"\+?[0-9]{1,30}", s) for s in sizes):
        need = "rows, columns and entries" if sparse else "rows and columns"
        found = repr(line.strip()[:60]) if sizes else "the end of the file"
        raise ReadError(f"expected the numbers of {need}, but found {found}", number)
    rows, cols = int(sizes[0]), int(sizes[1])
    if symmetry != "general" and rows != cols:
        raise ReadError(f"a {symmetry} matrix must be square, but this is {rows}×{cols}", number)
    if sparse:
        count = int(sizes[2])
    elif symmetry == "general":
        count = rows * cols
    else:
        count = rows * (rows - 1) // 2 + (0 if symmetry == "skew-symmetric" else rows)
    width = 2 * sparse + _FIELDS[field]
    # A number takes at least a digit and a separator.
    if 2 * width * count > text.most_bytes(path):
        raise ReadError(
            f"the header promises {count} entries, more than the file can hold; it is cut short",
            number,
        )
    return _MatrixMarket(
        path=path,
        shape=(rows, cols),
        dtype=working_dtype(field == "complex"),
        sparse=sparse,
        field=field,
        symmetry=symmetry,
        count=count,
        size_line=number,
    )


def _parse_banner(line: str, number: int) -> tuple[str, str, str]:
    banner = BANNER.match(line)
    words = line[banner.end() :].lower().split() if banner else []
    if len(words) > 4:
        raise ReadError(f"the banner has {words[4][:40]!r} after its last word; remove it", number)
    if len(words) < 4:
        raise ReadError(f"a Matrix Market file starts with a line like {_EXAMPLE}", number)
    choices = (("matrix",), ("coordinate", "array"), tuple(_FIELDS), _SYMMETRIES)
    for word, allowed in zip(words, choices, strict=True):
        if word not in allowed:
            raise ReadError(f"the banner has {word[:40]!r} for {' or '.join(allowed)}", number)
    _, layout, field, symmetry = words
    if field == "pattern" and (layout == "array" or symmetry == "skew-symmetric"):
        raise ReadError(f"a pattern has no values, so it cannot be {layout} {symmetry}", number)
    return layout, field, symmetry


def _refuse_any(wrong: Array, numbers: Array, cause: str) -> None:
    if wrong.any():
        raise ReadError(cause, int(numbers[wrong.argmax()]))


@dataclass(frozen=True, kw_only=True)
class _MatrixMarket(StreamSource):
    field: str
    symmetry: str
    count: int
    size_line: int

    def _stream(self) -> Iterator[Piece]:
        above = below = False
        for start, table, numbers in self._tables():
            values = self._values(table, numbers)
            if self.sparse:
                rows, cols = self._coordinates(table, numbers)
            elif self.symmetry == "general":
                yield from storage.blocks(values, start, self.shape, by_rows=False)
                continue
            else:
                rows, cols = self._triangle(np.arange(start, start + values.size))
            # The mirror is taken first, because the receiver may change what it is given.
            pieces = [Entries(rows, cols, values)]
            if self.symmetry != "general":
                pieces.append(self._mirror(pieces[0], numbers))
                above |= bool((rows < cols).any())
                below |= bool((rows > cols).any())
            yield from pieces
        if above and below:
            self._refuse_mirrored_pairs()

    def _tables(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield batches of entries: how many came before, their numbers, and their lines."""
        width = 2 * self.sparse + _FIELDS[self.field]
        seen, last = 0, self.size_line
        for first, batch in text.batches(self.path):
            skipped = max(self.size_line + 1 - first, 0)
            lines, numbers = batch[skipped:], np.arange(first + skipped, first + len(batch))
            table = parse_clean(lines, width)
            if table is None:
                kept = [k for k, line in enumerate(lines) if _words(line)]
                lines, numbers = [lines[k].partition("%")[0] for k in kept], numbers[kept]
                table = parse_clean(lines, width)
            if not lines:
                continue
            if seen + len(lines) > self.count:
                raise ReadError(
                    f"there are more entries than the {self.count} that the header of this "
                    f"{self.symmetry} matrix promises; correct the header or remove the rest",
                    int(numbers[self.count - seen]),
                )
            if table is None:
                pairs = zip(lines, numbers.tolist(), strict=True)
                table = np.array([self._parse_line(line, k, width) for line, k in pairs])
            yield seen, table, numbers
            seen, last = seen + len(lines), int(numbers[-1])
        if seen < self.count:
            raise ReadError(
                f"the file ends after {seen} of the {self.count} entries that its header "
                "promises; it is cut short",
                last,
            )

    def _parse_line(self, line: str, number: int, width: int) -> list[float]:
        values = []
        for word in line.split():
            value = parse_real(word)
            if value is None:
                hint = "; the format allows a decimal point and no comma" if "," in word else ""
                raise ReadError(f"{word[:40]!r} is not a number{hint}", number)
            values.append(value)
        if len(values) != width:
            layout = "coordinate" if self.sparse else "array"
            raise ReadError(
                f"the line has {len(values)} numbers, but '{layout} {self.field}' needs {width}",
                number,
            )
        return values

    def _values(self, table: Array, numbers: Array) -> Array:
        if self.field == "pattern":
            return np.ones(len(table))
        if self.field == "complex":
            return join_complex(table[:, -2], table[:, -1])
        values = table[:, -1].copy()
        if self.field.endswith("integer"):
            cause = "the value is not whole, but the banner says integer; change that to real"
            _refuse_any(values != np.floor(values), numbers, cause)
        return values

    def _coordinates(self, table: Array, numbers: Array) -> tuple[Array, Array]:
        for indices, bound, axis in zip(table.T, self.shape, ("row", "column"), strict=False):
            wrong = (indices < 1) | (indices > bound) | (indices != np.floor(indices))
            found = indices[wrong.argmax()]
            cause = f"the {axis} index {found:.15g} is out of range; indices run from 1 to {bound}"
            _refuse_any(wrong, numbers, cause)
        return table[:, 0].astype(np.int64) - 1, table[:, 1].astype(np.int64) - 1

    def _triangle(self, positions: Array) -> tuple[Array, Array]:
        """Return the places of `positions` in the lower triangle, packed column by column."""
        gap = int(self.symmetry == "skew-symmetric")
        lengths = np.arange(self.shape[0] - gap, 0, -1)
        starts = np.cumsum(lengths) - lengths
        cols = np.searchsorted(starts, positions, side="right") - 1
        return positions - starts[cols] + cols + gap, cols

    def _mirror(self, entries: Entries, numbers: Array) -> Entries:
        rows, cols, values = entries
        off = rows != cols
        if self.symmetry == "skew-symmetric":
            cause = "a skew-symmetric matrix has a zero diagonal; correct the banner or the entry"
            _refuse_any(~off & (values != 0), numbers, cause)
            values = -values
        elif self.symmetry == "hermitian":
            cause = "a Hermitian matrix has a real diagonal; correct the banner or the entry"
            _refuse_any(~off & (abs(values.imag) > _ROUNDING * abs(values.real)), numbers, cause)
            values = values.conj()
        return Entries(cols[off], rows[off], values[off])

    def _refuse_mirrored_pairs(self) -> None:
        """Refuse (i, j) beside (j, i), which could be one entry listed twice or two that add up.

        Remembering every place costs memory, so only files that use both triangles pay for it.
        """
        order = self.shape[0]
        above, below, lines = [], [], []
        for _, table, numbers in self._tables():
            rows, cols = self._coordinates(table, numbers)
            above.append((rows * order + cols)[rows < cols])
            below.append((cols * order + rows)[rows > cols])
            lines.append(numbers[rows < cols])
        places = np.concatenate(above)
        twice = np.isin(places, np.concatenate(below))
        row, col = (k + 1 for k in divmod(int(places[twice.argmax()]), order))
        cause = (
            f"both ({row}, {col}) and ({col}, {row}) are listed, but a {self.symmetry} file holds "
            "one triangle; say general in the banner, or remove the other triangle"
        )
        _refuse_any(twice, np.concatenate(lines), cause)
