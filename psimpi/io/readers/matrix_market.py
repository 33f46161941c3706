"""The Matrix Market exchange format.

SciPy's reader holds the whole matrix, and reads 1.0D+03 and 1,5 as 1 without complaint.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from psimpi.array_types import Array
from psimpi.io.readers import compression, storage, text
from psimpi.io.readers.numerals import parse_clean, parse_rows
from psimpi.io.readers.source import ReadError, Source, join_complex, working_dtype
from psimpi.submatrices import Entries, Piece

BANNER = re.compile(r"^[^\S\r\n]*%+ ?MatrixMarket", re.IGNORECASE | re.MULTILINE)
_ARRAY_SIZES = re.compile(
    rf"{BANNER.pattern}[ \t]+\w+[ \t]+array\b(?s:.*?)^[ \t]*(\d{{1,10}})(?:[ \t]+(\d{{1,10}}))?",
    BANNER.flags,
)
_EXAMPLE = "%%MatrixMarket matrix coordinate real general"
# How many numbers make a value.
_FIELDS = dict.fromkeys(("real", "double", "float", "single", "integer", "unsigned-integer"), 1)
_FIELDS |= {"complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_BANNER_WORDS = (("matrix", "vector"), ("coordinate", "array"), tuple(_FIELDS), _SYMMETRIES)


def _words(line: str) -> list[str]:
    return line.partition("%")[0].split()


def array_shape(start: str) -> tuple[int, int]:
    """Return the shape that a file's first characters give a dense array, or else zeros."""
    found = _ARRAY_SIZES.search(start)
    return (int(found[1]), int(found[2] or 1)) if found else (0, 0)


def open_matrix_market(path: str, _variable: str | None) -> Source:
    """Describe the matrix in a Matrix Market file."""
    lines = text.lines(path)
    number, banner = next(
        (item for item in lines if BANNER.match(item[1]) or _words(item[1])), (1, "")
    )
    thing, layout, field, symmetry = _parse_banner(banner, number)
    sparse, ndim = layout == "coordinate", 1 if thing == "vector" else 2
    number, line = next((item for item in lines if _words(item[1])), (number, ""))
    sizes = _parse_sizes(line, number, ndim, sparse)
    rows, cols = (*sizes[:ndim], 1)[:2]
    if symmetry != "general" and rows != cols:
        raise ReadError(f"a {symmetry} matrix must be square, but this is {rows}×{cols}", number)
    if sparse:
        count = sizes[-1]
    elif symmetry == "general":
        count = rows * cols
    else:
        count = rows * (rows - 1) // 2 + (0 if symmetry == "skew-symmetric" else rows)
    width = ndim * sparse + _FIELDS[field]
    # A number takes at least a digit and a separator.
    if 2 * width * count > compression.most_bytes(path):
        raise ReadError(
            f"the header promises {count} entries, more than the file can hold; it is cut short",
            number,
        )
    return _MatrixMarket(
        path=path,
        shape=(rows, cols),
        dtype=working_dtype(field == "complex"),
        sparse=sparse,
        ndim=ndim,
        field=field,
        symmetry=symmetry,
        count=count,
        size_line=number,
        runs=text.runs(path, number + count) if sparse else (),
    )


def _parse_banner(line: str, number: int) -> list[str]:
    banner = BANNER.match(line)
    words = _words(line[banner.end() :].lower()) if banner else []
    words, remark = words[:4], words[4:]
    if len(words) < 4:
        raise ReadError(f"a Matrix Market file starts with a line like {_EXAMPLE}", number)
    for word, allowed in zip(words, _BANNER_WORDS, strict=True):
        if word not in allowed:
            raise ReadError(f"the banner has {word[:40]!r} for {' or '.join(allowed)}", number)
    # NIST's reader ignores the rest of the line, but a second symmetry or the sizes are no remark.
    for word in remark:
        if word in _SYMMETRIES or all(map(str.isdigit, remark)):
            raise ReadError(
                f"the banner has {word[:40]!r} after its last word; remove it, "
                "or move it to a line of its own",
                number,
            )
    thing, layout, field, symmetry = words
    if thing == "vector" and symmetry != "general":
        raise ReadError(f"a vector cannot be {symmetry}; say general", number)
    if field == "pattern" and (layout == "array" or symmetry == "skew-symmetric"):
        raise ReadError(f"a pattern has no values, so it cannot be {layout} {symmetry}", number)
    return words


def _parse_sizes(line: str, number: int, ndim: int, sparse: bool) -> list[int]:
    """Return the `ndim` sides, and the number of entries if `sparse`."""
    sizes = _words(line)
    if ndim == 1 and sparse and len(sizes) == 1:
        sizes *= 2  # The Lis library lists every entry of a vector, and leaves out their number.
    if len(sizes) != ndim + sparse or not all(re.fullmatch(r"\+?[0-9]{1,30}", s) for s in sizes):
        *first, last = ["rows", "columns"][:ndim] + ["entries"] * sparse
        need = f"numbers of {', '.join(first)} and {last}" if first else f"number of {last}"
        found = repr(line.strip()[:60]) if sizes else "the end of the file"
        raise ReadError(f"expected the {need}, but found {found}", number)
    return list(map(int, sizes))


def _refuse_any(wrong: Array, numbers: Array, cause: str) -> None:
    if wrong.any():
        raise ReadError(cause, int(numbers[wrong.argmax()]))


@dataclass(frozen=True, kw_only=True)
class _MatrixMarket(Source):
    """All parts read a file that has `runs`, with an entry on each line. Part 0 reads any other."""

    field: str
    symmetry: str
    count: int
    size_line: int
    runs: tuple[text.Run, ...]

    def _share(self, part: int, parts: int) -> Iterator[Piece]:
        if self.runs and parts > 1:
            mine = storage.share(len(self.runs), part, parts)
            if mine:
                yield from self._pieces(self._tables_of(self.runs[mine.start : mine.stop]))
        elif part == 0:
            yield from self._pieces(self._tables())

    def _pieces(self, tables: Iterable[tuple[int, Array, Array]]) -> Iterator[Piece]:
        side, strays = None, []
        for start, table, numbers in tables:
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
                if self.sparse and (rows != cols).any():
                    side = side or self._first_side()
                    strays.append(self._places(rows, cols)[np.sign(rows - cols) == -side])
            yield from pieces
        if any(map(len, strays)):
            self._refuse_mirrored_pairs(np.unique(np.concatenate(strays)))

    def _tables(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield batches of entries: how many came before, their numbers, and their lines."""
        seen, last = 0, self.size_line
        for start, table, numbers in self._parsed(text.batches(self.path), 0):
            yield start, table, numbers
            seen, last = start + len(table), int(numbers[-1])
        if seen < self.count:
            raise ReadError(
                f"the file ends after {seen} of the {self.count} entries that its header "
                "promises; it is cut short",
                last,
            )

    def _tables_of(self, runs: tuple[text.Run, ...]) -> Iterator[tuple[int, Array, Array]]:
        """Yield the `_tables` in some consecutive runs."""
        ends = runs[0].first_line, runs[-1].first_line + runs[-1].line_count
        seen, stop = (min(max(line - self.size_line - 1, 0), self.count) for line in ends)
        for start, table, numbers in self._parsed(text.batches_of(self.path, runs), seen):
            yield start, table, numbers
            seen = start + len(table)
        if seen != stop:
            for _ in self._tables():  # only the whole file tells how many entries are missing
                pass
            raise ReadError("the file changed while it was being read")

    def _parsed(
        self, batches: Iterable[tuple[int, list[str]]], seen: int
    ) -> Iterator[tuple[int, Array, Array]]:
        width = self.ndim * self.sparse + _FIELDS[self.field]
        kind = f"'{'coordinate' if self.sparse else 'array'} {self.field}'"
        for first, batch in batches:
            skipped = max(self.size_line + 1 - first, 0)
            lines, numbers = batch[skipped:], np.arange(first + skipped, first + len(batch))
            table = parse_clean(lines, width)
            if table is None:
                kept = [k for k, line in enumerate(lines) if _words(line)]
                lines, numbers = [lines[k].partition("%")[0] for k in kept], numbers[kept]
            if not lines:
                continue
            if seen + len(lines) > self.count:
                raise ReadError(
                    f"there are more entries than the {self.count} that the header of this "
                    f"{self.symmetry} matrix promises; correct the header or remove the rest",
                    int(numbers[self.count - seen]),
                )
            if table is None:
                table = parse_rows(lines, numbers, width, kind)
            yield seen, table, numbers
            seen += len(lines)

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
        cols = table[:, 1] if self.ndim == 2 else np.ones(len(table))
        return storage.from_one_based((table[:, 0], cols), self.shape, numbers)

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
            _refuse_any(
                ~off & (abs(values.imag) > storage.DIAGONAL_ROUNDING * abs(values.real)),
                numbers,
                cause,
            )
            values = values.conj()
        return Entries(cols[off], rows[off], values[off])

    def _first_side(self) -> int:
        """Return 1 if the file's first entry off the diagonal lies below it, and else −1."""
        for _, table, numbers in self._tables():
            sides = np.sign(np.subtract(*self._coordinates(table, numbers)))
            if sides.any():
                return int(sides[sides != 0][0])
        return 1

    def _places(self, rows: Array, cols: Array) -> Array:
        """Number the entries so that (i, j) and (j, i) get the same number."""
        return np.asarray(np.minimum(rows, cols) * self.shape[0] + np.maximum(rows, cols))

    def _refuse_mirrored_pairs(self, strays: Array) -> None:
        """Refuse (i, j) beside (j, i), which could be one entry listed twice or two that add up.

        One of the two is not on the `_first_side`. `strays` are the sorted places of this part's
        such entries, so only files that use both triangles cost memory and a second pass.
        """
        order = self.shape[0]
        above, below, lines = [], [], []
        for _, table, numbers in self._tables():
            rows, cols = self._coordinates(table, numbers)
            places = self._places(rows, cols)
            is_stray = strays.take(np.searchsorted(strays, places), mode="clip") == places
            above.append(places[is_stray & (rows < cols)])
            below.append(places[is_stray & (rows > cols)])
            lines.append(numbers[is_stray & (rows < cols)])
        places = np.concatenate(above)
        twice = np.isin(places, np.concatenate(below))
        if not twice.any():
            return
        row, col = (k + 1 for k in divmod(int(places[twice.argmax()]), order))
        cause = (
            f"both ({row}, {col}) and ({col}, {row}) are listed, but a {self.symmetry} file holds "
            "one triangle; say general in the banner, or remove the other triangle"
        )
        _refuse_any(twice, np.concatenate(lines), cause)
