"""The limit on what a compressed file may unpack to."""

import bz2
import gzip
import io
import lzma
import zipfile
from functools import partial

import numpy as np
import openpyxl
import pytest

from psimpi.errors import InputError
from psimpi.io.readers import compression
from psimpi.io.reading import Hints, open_square, open_vectors

PACKERS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": partial(lzma.compress, preset=1)}
LIMIT = r"unpacks to over \d+ MB plus \d+ times its size"
MARKET = "%%MatrixMarket matrix {} real general\n% a remark\n{}\n"


@pytest.fixture
def _small_allowance(monkeypatch):
    """Let a file of a megabyte stand for one of a gigabyte."""
    monkeypatch.setattr(compression, "_FREE_BYTES", 1 << 12)
    monkeypatch.setattr(compression, "_STEP", 1 << 14)


def saved(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    return str(tmp_path / "a")


def workbook_of(rows):
    """A workbook whose cells have no addresses, as some writers save it, so that rows are alike."""
    openpyxl.Workbook().save(empty := io.BytesIO())
    with (
        zipfile.ZipFile(empty) as book,
        zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as copy,
    ):
        for name in book.namelist():
            filled = book.read(name).replace(b"<sheetData/>", b"<sheetData></sheetData>")
            copy.writestr(name, filled.replace(b"<sheetData>", b"<sheetData>" + rows))
    return data.getvalue()


@pytest.mark.timeout(20)  # parsing it would take minutes
@pytest.mark.parametrize("packer", PACKERS)
def test_a_gigabyte_of_short_rows_is_refused_before_it_is_parsed(tmp_path, packer):
    path = saved(tmp_path, PACKERS[packer](b"1 2 3\n" * 140_000) * 1200)
    with pytest.raises(InputError, match=f"{LIMIT}.*unpack it first"):
        open_square(path, Hints())
    with pytest.raises(InputError, match=LIMIT):
        open_vectors(path, Hints(order=1000))


@pytest.mark.usefixtures("_small_allowance")
@pytest.mark.parametrize(
    ("start", "line"),
    [
        ("", "\n"),
        ("", "# a comment\n"),
        ("", "1 2\r"),
        ("", "0," * 50 + "\n"),
        ("", "0," * 20_000 + "\n"),
        ("", "1" + " " * 5000 + "\n"),
        (MARKET.format("coordinate", "9 9 200000"), "1 1 1\n"),
        (MARKET.format("array", "3 3"), "0\n"),
        (MARKET.format("array", "1000000 1"), "0\n"),
        ("# name: A\n# type: matrix\n# rows: 1000000\n# columns: 1\n", "0\n"),
        ("Mat Object: 1 MPI process\n  type: seqaij\n", "row 0: (0, 1.)\n"),
    ],
    ids=range(11),
)
def test_the_limit_holds_for_any_text(tmp_path, start, line):
    data = gzip.compress((start + line * (2_000_000 // len(line))).encode())
    with pytest.raises(InputError, match=LIMIT):
        open_square(saved(tmp_path, data), Hints())


@pytest.mark.usefixtures("_small_allowance")
@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("form", ["table", "market", "octave"])
def test_a_dense_matrix_of_mostly_zeros_is_read(tmp_path, form, packer):
    a = np.diag(np.eye(1, 200)[0] * 5)
    start, listed = {
        "table": ("", a),
        "market": (MARKET.format("array", "200 200"), a.ravel()),
        "octave": ("# name: A\n# type: matrix\n# rows: 200\n# columns: 200\n", a),
    }[form]
    np.savetxt(rows := io.StringIO(), listed)
    whole = (start + rows.getvalue()).encode()
    assert len(whole) > 200 * len(data := PACKERS[packer](whole))
    assert np.array_equal(open_square(saved(tmp_path, data), Hints()).whole(), a)


@pytest.mark.usefixtures("_small_allowance")
@pytest.mark.parametrize("start", ["", MARKET.format("array", "20000 1")])
def test_a_long_constant_vector_is_read(tmp_path, start):
    path = saved(tmp_path, gzip.compress((start + f"{20:.18e}\n" * 20_000).encode()))
    assert open_vectors(path, Hints(order=20_000)).whole().tolist() == [[20]] * 20_000


@pytest.mark.timeout(20)
def test_a_workbook_of_endless_short_rows_is_refused(tmp_path):
    path = saved(tmp_path, workbook_of(b"<row><c><v>1</v></c><c><v>2</v></c></row>" * 1_000_000))
    with pytest.raises(InputError, match=f"{LIMIT}.*save the sheet as CSV"):
        open_square(path, Hints())


@pytest.mark.usefixtures("_small_allowance")
def test_a_square_sheet_that_shrinks_as_much_is_read(tmp_path):
    rows = (b"<row>" + b"<c><v>7</v></c>" * 150 + b"</row>") * 150
    assert open_square(saved(tmp_path, workbook_of(rows)), Hints()).whole().tolist() == (
        [[7] * 150] * 150
    )


@pytest.mark.usefixtures("_small_allowance")
@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_zip_archive_may_expand_no_more_than_by_deflate(tmp_path, method):
    np.savez_compressed(tmp_path / "a.npz", A=np.zeros((500, 500)))
    assert not open_square(str(tmp_path / "a.npz"), Hints()).whole().any()
    with zipfile.ZipFile(tmp_path / "a.npz") as usual, zipfile.ZipFile(tmp_path / "b", "w") as copy:
        copy.writestr("A.npy", usual.read("A.npy"), method)
    with pytest.raises(InputError, match=r"'A\.npy' would unpack to over 1032 times its size"):
        open_square(str(tmp_path / "b"), Hints())
