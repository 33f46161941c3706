"""Excel's .xlsx workbooks. openpyxl reads a sheet, whose rows then go the way of any table's.

It runs in a child process, under limits on time and memory, since a small file can unpack to a
vast sheet.
"""

import io
import re
from collections.abc import Iterator
from functools import cache, lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree as ET
from zipfile import ZIP_DEFLATED, ZipFile

from psimpi.io.readers.isolation import isolated
from psimpi.io.readers.source import ReadError
from psimpi.io.readers.tables import cells
from psimpi.io.readers.tables.values import is_number
from psimpi.io.readers.text import Text, plain

Values = tuple[float | str, ...]  # of a row; an empty cell is ""
Remarks = tuple[str, ...]

_MAIN_PART = "xl/workbook.xml"
_MOST_UNPACKED = 2 << 30  # bytes, which take minutes to parse
_MOST_CELLS = 50_000_000
_BATCH_CELLS = 50_000
_KEYS = "matrix.variable, or for vectors by sheet"
_STRICT_NAMESPACE = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_USUAL_NAMESPACE = rb"http://schemas.openxmlformats.org/\1/2006/"
_RECALCULATE = (
    "open the workbook, recalculate it (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice) "
    "and save it"
)


def recognises(archive: ZipFile) -> bool:
    """Tell whether a zip archive is a workbook."""
    return _MAIN_PART in archive.namelist()


def open_sheet(path: str, wanted: str | None) -> tuple[Text, Remarks, Remarks]:
    """Return the rows of the sheet `wanted`, or of the only one with numbers; notes; warnings."""
    with ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
            raise ReadError(f"the workbook unpacks to over {_MOST_UNPACKED >> 30} GB; save as CSV")
    status = Path(path).stat()
    key = path, wanted, (status.st_mtime_ns, status.st_ctime_ns, status.st_ino, status.st_size)
    notes, warnings = _sheet(*key)[1]
    return partial(_batches, *key), notes, warnings


def _batches(*key: Any) -> Iterator[tuple[int, list[str]]]:
    return iter(_sheet(*key)[0])


@lru_cache(maxsize=2)  # a table is passed over several times, and parsing is slow
def _sheet(path: str, wanted: str | None, _version: object) -> tuple[list[Any], Any]:
    *batches, remarks = isolated(_read, path, wanted)
    # A table need not begin in column A.
    rows = (row for _, batch in batches for row in batch if row)
    margin = min((next(k for k, cell in enumerate(row) if cell != "") for row in rows), default=0)
    for _, batch in batches:
        batch[:] = [cells.SheetRow(row[margin:]) if row else "" for row in batch]
    return batches, remarks


def _read(path: str, wanted: str | None) -> Iterator[Any]:
    """Yield batches of rows with the number of their first, and then the notes and warnings."""
    book = _Workbook(path)
    index, batch, first, size = book.choose(wanted), [], 1, 0
    formulas = _Formulas(book.titles[index], book.is_calculated)
    for number, (row, columns) in enumerate(book.rows(index), 1):
        for column in columns:
            formulas.check(row[column], column, number)
        batch.append(_values(row))
        if (size := size + len(row)) > _BATCH_CELLS:
            yield first, batch
            batch, first, size = [], number + 1, 0
    yield first, batch
    yield (f"took the sheet {book.titles[index]!r}",) * (len(book.titles) > 1), formulas.warnings()


def _values(row: list[Any]) -> Values:
    """Keep the numbers, make text of the rest, and drop the empty cells at the end."""
    values = [
        "" if cell is None else cell if type(cell) in (int, float) else _text(cell) for cell in row
    ]
    while values and values[-1] == "":
        values.pop()
    return tuple(values)


def _text(cell: object) -> str:
    return re.sub(r'["\s]', " ", plain(str(cell)[:200])).strip()


class _Formulas:
    """Judges the saved values of a sheet's formulas, since nothing here calculates them.

    Libraries that write workbooks do not calculate either. They save no value, or 0, or one that
    their caller supplies, and mark the workbook as not calculated.
    """

    def __init__(self, title: str, is_calculated: bool) -> None:
        self._title, self._is_calculated = title, is_calculated
        self._first: str | None = None
        self._are_zero = True

    def check(self, value: object, column: int, row: int) -> None:
        """Refuse a formula whose value is missing, or may be a placeholder."""
        from openpyxl.utils import get_column_letter

        name = f"cell {get_column_letter(column + 1)}{row} of the sheet {self._title!r}"
        self._first, self._are_zero = self._first or name, self._are_zero and not value
        if value is None:
            raise ReadError(f"the formula in {name} has no saved value; {_RECALCULATE}")
        if value in (0, "") and not self._is_calculated:
            raise ReadError(
                f"the formula in {name} is saved as {value!r}, but the workbook is marked as not "
                f"calculated; {_RECALCULATE}"
            )

    def warnings(self) -> Remarks:
        """Say why the values may be out of date. LibreOffice keeps placeholders, but no mark."""
        if not self._first or (self._is_calculated and not self._are_zero):
            return ()
        cause = (
            "all are 0 or empty" if self._are_zero else "the workbook is marked as not calculated"
        )
        warning = (
            f"the saved values of its formulas are used, from {self._first} on, but {cause}; "
            f"if they are out of date, {_RECALCULATE}."
        )
        return (warning,)


class _Workbook:
    """openpyxl shows a cell's formula or its saved value, so the file is opened for each."""

    def __init__(self, path: str) -> None:
        import openpyxl  # slow to import, and few runs need it

        with ZipFile(path) as archive:
            main_part = archive.read(_MAIN_PART)
            is_strict = _STRICT_NAMESPACE.search(main_part)
            file = _transitional(archive) if is_strict else io.BytesIO(Path(path).read_bytes())
        self.is_calculated = _is_calculated(main_part)
        load = partial(openpyxl.load_workbook, file, read_only=True, keep_links=False)
        self._sheets = load().worksheets
        self._saved = cache(lambda: load(data_only=True).worksheets)
        self.titles: list[str] = [sheet.title for sheet in self._sheets]

    def rows(self, index: int) -> Iterator[tuple[list[Any], list[int]]]:
        """Yield each row's values, and which of them are from formulas. None is no value."""
        saved, done = None, 0
        for number, row in enumerate(_rows(self._sheets[index], values_only=True), 1):
            values, columns = list(row), [k for k, cell in enumerate(row) if _may_be_formula(cell)]
            if columns:
                saved = saved or _rows(self._saved()[index], values_only=False)
                found, done = next(islice(saved, number - done - 1, None)), number
                # Text that only starts with "=" is the same both ways.
                columns = [k for k in columns if found[k].value != row[k]]
                for k in columns:
                    values[k] = "" if found[k].data_type == "str" else found[k].value
            yield values, columns

    def choose(self, wanted: str | None) -> int:
        """Return the index of the sheet. A hidden one is taken only by name, or for want of any."""
        every = list(range(len(self.titles)))
        if wanted is not None:
            found = [k for k in every if self.titles[k].lower() == wanted.lower()]
        elif len(every) == 1:
            found = every
        else:
            visible = [k for k in every if self._sheets[k].sheet_state == "visible"]
            found = (
                self._with_numbers(visible)
                or self._with_numbers(visible, as_text=True)
                or self._with_numbers([k for k in every if k not in visible])
            )
        if len(found) != 1:
            titles = ", ".join(repr(self.titles[k]) for k in (found or every)[:12])
            cause = f"no sheet {wanted!r}" if wanted else f"numbers on {len(found)} sheets"
            raise ReadError(f"the workbook has {cause}; choose among {titles} by {_KEYS}")
        return found[0]

    def _with_numbers(self, indices: list[int], *, as_text: bool = False) -> list[int]:
        def has_number(row: list[Any], formulas: list[int]) -> bool:
            if as_text:
                return any(is_number(cell) for cell in row if isinstance(cell, str))
            return bool({int, float} & set(map(type, row))) or None in [row[k] for k in formulas]

        return [k for k in indices if any(has_number(*row) for row in self.rows(k))]


def _rows(sheet: Any, *, values_only: bool) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some writers state them wrongly, and rows beyond would be lost
    count = 0
    for number, row in enumerate(sheet.iter_rows(values_only=values_only), 1):
        if (count := count + len(row)) > _MOST_CELLS or number > 1 << 20:
            raise ReadError(f"the sheet spans over {_MOST_CELLS:,} cells or 2²⁰ rows; save as CSV")
        yield row


def _may_be_formula(cell: object) -> bool:
    """A formula for a range of cells is an object that has the range as `ref`."""
    return cell.startswith("=") if isinstance(cell, str) else hasattr(cell, "ref")


def _is_calculated(main_part: bytes) -> bool:
    """Read the marks as they were saved. openpyxl fills in those that it would write itself."""
    found = ET.fromstring(main_part).find("{*}calcPr")
    marks = {} if found is None else {key: v in ("1", "true") for key, v in found.items()}
    is_manual = found is not None and found.get("calcMode") == "manual"
    is_skipped = is_manual and not marks.get("calcOnSave", True)
    return marks.get("calcCompleted", True) and not (marks.get("fullCalcOnLoad") or is_skipped)


def _transitional(archive: ZipFile) -> IO[bytes]:
    """Return a copy of a strict workbook under the XML namespaces that openpyxl knows."""
    with ZipFile(file := io.BytesIO(), "w", ZIP_DEFLATED, compresslevel=1) as copy:
        for name in archive.namelist():
            copy.writestr(name, _STRICT_NAMESPACE.sub(_USUAL_NAMESPACE, archive.read(name)))
    return file
