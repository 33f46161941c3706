"""Workbooks, as openpyxl, XlsxWriter and LibreOffice save them."""

import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter
from openpyxl.worksheet.formula import ArrayFormula

from psimpi.errors import InputError
from psimpi.io.readers import workbook
from psimpi.io.reading import Hints, open_square, open_vectors

A = [[-2.5, 1], [0, 4]]
B = [[-2.5, 1], [3, 4]]
FILES = Path(__file__).with_name("files")


def saved_workbook(path, hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return str(path)


@pytest.fixture(autouse=True)
def _in_process(monkeypatch):
    """A child process is slow to start."""
    monkeypatch.setattr(workbook, "isolated", lambda read, *arguments: read(*arguments))


def test_a_workbook_gives_its_one_sheet_with_numbers(tmp_path, monkeypatch):
    monkeypatch.undo()
    rows = [[], [None, 'Run "7", heat'], [None, "a", "b"], [None, 0.1, 1.234], [None, "-3", 1e-300]]
    path = saved_workbook(tmp_path / "book", Notes=[["no numbers"]], Data=rows)
    source = open_square(path, Hints())
    assert source.whole().tolist() == [[0.1, 1.234], [-3, 1e-300]]
    assert source.notes == ("took the sheet 'Data'",)


def test_a_sheet_is_chosen_by_its_name_and_may_hold_triplets(tmp_path):
    entries = [["i", "j", "value"], [1, 1, -2.5], [1, 2, 1], [2, 2, 4]]
    path = saved_workbook(tmp_path / "book.xlsx", K=entries, M=B)
    with pytest.raises(InputError, match=r"'K', 'M' by matrix\.variable"):
        open_square(path, Hints())
    assert [open_square(path, Hints(name)).whole().tolist() for name in "KM"] == [A, B]


@pytest.mark.parametrize(("cell", "message"), [(None, "is empty"), ("#N/A", "is '#N/A'")])
def test_a_cell_without_a_value_is_named_by_its_row(tmp_path, cell, message):
    path = saved_workbook(tmp_path / "book.xlsx", A=[[-1, 2], [cell, 4]])
    with pytest.raises(InputError, match=f"line 2: cell 1 {message}"):
        open_square(path, Hints()).whole()


def test_a_sheets_stated_size_is_not_trusted_and_a_vast_one_is_refused(tmp_path):
    def changed(old, new):
        with zipfile.ZipFile(whole) as book, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as copy:
            assert old in book.read("xl/worksheets/sheet1.xml")
            for name in book.namelist():
                copy.writestr(name, book.read(name).replace(old, new))
        return open_square(str(tmp_path / "b.xlsx"), Hints())

    whole = saved_workbook(tmp_path / "a.xlsx", A=B)
    assert changed(b'"A1:B2"', b'"A1:A1"').whole().tolist() == B
    with pytest.raises(InputError, match="2²⁰ rows"):
        changed(b'<row r="2"', b'<row r="2000000000"')


def written_by_xlsxwriter(path, rows, mode="auto"):
    """A pair is a formula and the value to save for it."""
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet("K")
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                if isinstance(cell, tuple):
                    sheet.write_formula(i, j, cell[0], None, cell[1])
                else:
                    sheet.write(i, j, cell)
    return str(path)


@pytest.mark.parametrize(
    ("rows", "cell"),
    [
        ([["x", "u"], [0.25, "=2*A2"], [0.5, "=2*A3"]], "B2"),
        ([[-1, 2, "=-A1-B1"], [3, -4, "=-A2-B2"], ["=1", "=1", "=-2"]], "C1"),
        ([[], [], [None, 1, 2], [None, 3, "=B3"]], "C4"),
        ([["=1", "=2"], ["=3", "=4"]], "A1"),
    ],
)
def test_a_formula_that_was_never_calculated_is_refused_by_its_cell(tmp_path, rows, cell):
    files = {
        saved_workbook(tmp_path / "a.xlsx", K=rows): "has no saved value",
        written_by_xlsxwriter(tmp_path / "b.xlsx", rows): "is saved as 0",
        written_by_xlsxwriter(tmp_path / "c.xlsx", rows, "manual"): "is saved as 0",
    }
    for path, cause in files.items():
        for read in open_square, open_vectors:
            with pytest.raises(InputError, match=f"{cell} of the sheet 'K' {cause}.*recalculate"):
                read(path, Hints(order=2))


def test_array_formulas_and_empty_placeholders_are_refused_too(tmp_path):
    path = saved_workbook(tmp_path / "a.xlsx", K=[[1, ArrayFormula("B1:B2", "=2*A1:A2")], [2]])
    with pytest.raises(InputError, match="B1 of the sheet 'K' has no saved value"):
        open_vectors(path, Hints(order=2))
    path = written_by_xlsxwriter(tmp_path / "b.xlsx", [[1, ("=A1", "")], [2, ("=A2", "")]])
    with pytest.raises(InputError, match="formula in cell B1"):
        open_vectors(path, Hints(order=2))


def test_formulas_that_libreoffice_has_calculated_give_their_values():
    """The sheet is -2.5, =A1*-2 over =A1-A1, =B1+1, and a formula that gives empty text."""
    source = open_square(str(FILES / "calculated.xlsx"), Hints())
    assert (source.whole().tolist(), source.warnings) == ([[-2.5, 5], [0, 6]], ())


def test_placeholders_that_libreoffice_has_kept_are_warned_of():
    """The same sheet from XlsxWriter, saved again without a recalculation."""
    (warning,) = open_vectors(str(FILES / "resaved.xlsx"), Hints(order=2, columns=("2",))).warnings
    assert "from cell B1 of the sheet 'K' on, but all are 0" in warning


def test_a_value_that_the_writer_supplied_is_used_with_a_warning(tmp_path):
    path = written_by_xlsxwriter(tmp_path / "a.xlsx", [[-2.5, 1], [("=3*B1", 3), 4]])
    source = open_square(path, Hints())
    assert source.whole().tolist() == B
    assert "cell A2 of the sheet 'K' on, but the workbook is marked" in source.warnings[0]


def test_text_that_looks_like_a_formula_is_text(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"strings_to_formulas": False}) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate([["=== rates ==="], *B]):
            sheet.write_row(i, 0, row)
    assert open_square(str(tmp_path / "a.xlsx"), Hints()).whole().tolist() == B


def test_a_sheet_of_formulas_is_a_rival_but_does_not_spoil_another(tmp_path):
    path = saved_workbook(tmp_path / "a.xlsx", Rates=B, K=[["=Rates!A1", "=1"], ["=2", "=3"]])
    with pytest.raises(InputError, match="numbers on 2 sheets"):
        open_square(path, Hints())
    assert open_square(path, Hints("rates")).whole().tolist() == B


@pytest.mark.parametrize("decimal", [None, ".", ","])
@pytest.mark.parametrize(
    "rows", [[[1.375, -2.5], [1e-300, 12.125]], [[1, 5], [2, 250]], [[0, 5], [7, 0.1]]]
)
def test_a_numeric_cell_keeps_its_value_whatever_the_decimal_mark(tmp_path, rows, decimal):
    hints = Hints(order=2, decimal=decimal)
    for above, beside in ([], []), ([["u", "v", "note"]], ["so; and so"]):
        path = saved_workbook(tmp_path / "a.xlsx", K=above + [row + beside for row in rows])
        assert open_square(path, hints).whole().tolist() == rows
        vectors = open_vectors(path, hints)
        assert (vectors.whole().tolist(), vectors.warnings) == (rows, ())


def test_a_name_stays_above_its_column_if_the_last_has_none(tmp_path):
    path = saved_workbook(tmp_path / "a.xlsx", K=[["u", "v"], [1, 5, "note"], [2, 7]])
    assert open_vectors(path, Hints(order=2, columns=("u",))).whole().tolist() == [[1], [2]]


def test_only_text_cells_follow_the_decimal_mark(tmp_path):
    path = saved_workbook(tmp_path / "a.xlsx", K=[[1.375, "2,5"], ["1.375,5", 0.5]])
    for read in open_square, open_vectors:
        assert read(path, Hints(order=2)).whole().tolist() == [[1.375, 2.5], [1375.5, 0.5]]


def test_a_sheet_that_is_not_there_is_refused(tmp_path):
    path = saved_workbook(tmp_path / "a.xlsx", Sheet1=B)
    for read in open_square, open_vectors:
        with pytest.raises(InputError, match="no sheet 'K'; choose among 'Sheet1'"):
            read(path, Hints("K", order=2))


def test_a_hidden_sheet_is_taken_only_by_name_or_for_want_of_another(tmp_path):
    def taken(name=None, **sheets):
        path = saved_workbook(tmp_path / "a.xlsx", hidden=["Old"], Old=A, **sheets)
        source = open_square(path, Hints(name))
        return source.whole().tolist(), *source.notes

    assert taken(K=B) == taken(K=[["-2.5", "1"], ["3", "4"]]) == (B, "took the sheet 'K'")
    assert taken("Old", K=B) == taken(Notes=[["words"]]) == (A, "took the sheet 'Old'")
    with pytest.raises(InputError, match="2 sheets; choose among 'K', 'M' by"):
        taken(K=B, M=B)


def test_a_strict_workbook_is_read(tmp_path):
    rows = [["Rates"], ["a", "b"], [-2.5, 1], [("=3*B3", 3), 4]]
    usual, strict = b"http://schemas.openxmlformats.org/", b"http://purl.oclc.org/ooxml/"
    changes = {
        usual + b"spreadsheetml/2006/main": strict + b"spreadsheetml/main",
        usual + b"officeDocument/2006/relationships": strict + b"officeDocument/relationships",
        usual + b"drawingml/2006/main": strict + b"drawingml/main",
        b"<workbook ": b'<workbook conformance="strict" ',
        b' fullCalcOnLoad="1"': b"",
    }
    with (
        zipfile.ZipFile(written_by_xlsxwriter(tmp_path / "a.xlsx", rows)) as book,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as copy,
    ):
        for name in book.namelist():
            part = book.read(name)
            for old, new in changes.items():
                part = part.replace(old, new)
            copy.writestr(name, part)
    source = open_square(str(tmp_path / "b.xlsx"), Hints())
    assert (source.whole().tolist(), source.warnings) == (B, ())
