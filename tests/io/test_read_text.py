"""Matrix Market files and plain tables."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from psimpi.errors import InputError
from psimpi.io.readers import text
from psimpi.io.reading import open_matrix
from reading_files import assemble, assert_reads, assert_survives, damaged, matrices

A = [[-2.5, 1234.5], [0, 0.125]]
MARKET = (
    "%%MatrixMarket matrix coordinate real general\n% Poincaré\n"
    "2 2 3\n1 1 -2.5\n1 2 1234.5\n2 2 0.125\n"
)
TABLE = "# Poincaré\n-2.5,1234.5\n0,0.125\n"


@pytest.fixture
def save(tmp_path):
    def write(content, name="matrix.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(params=["one batch", "many batches"])
def _batches(request, monkeypatch):
    if request.param == "many batches":
        monkeypatch.setattr(text, "_BATCH_CHARACTERS", 7)


def market(kind, body):
    return f"%%MatrixMarket matrix {kind}\n" + body.replace("|", "\n") + "\n"


WAYS_TO_SAVE = {
    "byte-order mark": lambda s: s.encode("utf-8-sig"),
    "UTF-16": lambda s: s.encode("utf-16"),
    "UTF-16 unmarked": lambda s: s.encode("utf-16-be"),
    "UTF-32 unmarked": lambda s: s.encode("utf-32-le"),
    "full-width digits": lambda s: s.replace("-2.5", "－２．５"),
    "code page": lambda s: s.encode("cp1252"),
    "CRLF": lambda s: s.replace("\n", "\r\n"),
    "CR": lambda s: s.replace("\n", "\r"),
    "blank lines": lambda s: "\n" + s.replace("\n", " \n\n"),
    "no last line break": str.rstrip,
    "upper case": str.upper,
    "Fortran": lambda s: s.replace("1234.5", "1.2345D+03").replace("0.125", "+1.25-001"),
    "gzip": lambda s: gzip.compress(s.encode()),
    "bzip2": lambda s: bz2.compress(s.encode()),
    "xz": lambda s: lzma.compress(s.encode(), preset=0),
}


@pytest.mark.usefixtures("_batches")
@pytest.mark.parametrize("way", WAYS_TO_SAVE)
@pytest.mark.parametrize("content", [MARKET, TABLE], ids=["market", "table"])
def test_ordinary_ways_of_saving_give_the_same_matrix(save, content, way):
    assert_reads(save(WAYS_TO_SAVE[way](content)), A, parts=2)


@pytest.mark.usefixtures("_batches")
@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("array real general", "2 3|1|2|3|4|5|6", [[1, 3, 5], [2, 4, 6]]),
        ("array integer symmetric", "3 3|1|2|3|4|5|6", [[1, 2, 3], [2, 4, 5], [3, 5, 6]]),
        ("array real skew-symmetric", "3 3|1|2|3", [[0, -1, -2], [1, 0, -3], [2, 3, 0]]),
        ("array complex hermitian", "2 2|1 0|2 3|4 0", [[1, 2 - 3j], [2 + 3j, 4]]),
        ("coordinate complex symmetric", "2 2 1|2 1 2 3", [[0, 2 + 3j], [2 + 3j, 0]]),
        ("coordinate complex hermitian", "2 2 1|1 2 2 3", [[0, 2 + 3j], [2 - 3j, 0]]),
        ("coordinate pattern symmetric", "2 2 2|1 1|2 1", [[1, 1], [1, 0]]),
        ("coordinate real symmetric", "3 3 2|2 1 5|2 3 7", [[0, 5, 0], [5, 0, 7], [0, 7, 0]]),
        ("coordinate real general", "2 2 0", [[0, 0], [0, 0]]),
        ("coordinate float general", "1 1 1|1 1 2.5", [[2.5]]),
        ("coordinate real symmetric positive definite", "2 2 1|2 1 5", [[0, 5], [5, 0]]),
        ("coordinate real general % not symmetric", "2 2 1|2 1 5", [[0, 0], [5, 0]]),
        ("coordinate real general", "1 1 1|% why|1 1 5 % five", [[5]]),
        ("coordinate integer general", f"1 1 2|1 1 {2**62}|1 1 {2**62}", [[2.0**63]]),
    ],
)
def test_every_kind_of_matrix_market_file_is_read(save, kind, body, expected):
    assert_reads(save(market(kind, body)), expected)


@pytest.mark.usefixtures("_batches")
@pytest.mark.parametrize(
    ("kind", "body", "message"),
    [
        ("coordinate real general", "2 2 2|1 1 5||3 1 5", "line 5: the row index 3 is out of"),
        ("coordinate real general", "2 2 1|1 0 5", "line 3: the column index 0 is out of"),
        ("coordinate real general", "2 2 1|1.5 1 5", "row index 1.5"),
        ("coordinate real general", "2 2 2|1 1 5", "ends after 1 of the 2 entries"),
        ("coordinate real general", "2 2 1|1 1 5|2 2 5", "line 4: there are more entries"),
        ("coordinate real general", "2 2 1|1 1 1,5", "line 3: '1,5' is not a number; .* point"),
        ("coordinate real general", "2 2 1|1 1 2 3", "has 4 numbers, but .* needs 3"),
        ("coordinate real general", "2 2|1 1 2", "line 2: expected the numbers of rows"),
        ("coordinate integer general", "2 2 1|1 1 2.5", "not whole"),
        ("coordinate real symmetric", "2 2 2|2 1 5|1 2 5", r"line 4: both \(1, 2\) and \(2, 1\)"),
        ("coordinate real symmetric", "2 3 0", "must be square"),
        ("coordinate real skew-symmetric", "2 2 1|1 1 5", "zero diagonal"),
        ("coordinate complex hermitian", "2 2 1|1 1 5 1", "real diagonal"),
        ("coordinate real general symmetric", "2 2 0", "'symmetric' after its last word"),
        ("coordinate real general 2 2 1", "2 2 0", "'2' after its last word"),
        ("coordinate real symetric", "2 2 0", "'symetric' for general or"),
        ("coordinate real general", f"{10**12} {10**12} 0", "a side must be"),
        ("array real symmetric", "2 2|1|2|2|4", "more entries than the 3"),
        ("array real general", "2 2|1 2|3 4", "has 2 numbers"),
    ],
)
def test_faulty_matrix_market_file_is_refused_with_line_and_cause(save, kind, body, message):
    with pytest.raises(InputError, match=f"matrix.txt.*{message}"):
        assemble(save(market(kind, body)))


@pytest.mark.parametrize(
    "content",
    [
        "array real general\n3\n5\n0\n7\n",
        "coordinate real general\n3 2\n3 7\n1 5\n",
        "coordinate real general\n3\n1 5\n2 0\n3 7\n",
    ],
)
def test_matrix_market_vector_is_a_column_of_one_dimension(save, content):
    path = save(f"%%MatrixMarket vector {content}")
    assert open_matrix(str(path)).ndim == 1
    assert_reads(path, [[5], [0], [7]])


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_false_promise_is_refused_on_opening(save, pack):
    content = market("coordinate real general", f"9 9 {10**12}|1 1 5").encode()
    with pytest.raises(InputError, match="promises 1000000000000 entries"):
        open_matrix(str(save(pack(content))))


def test_entries_without_a_banner_are_not_taken_for_a_table(save):
    with pytest.raises(InputError, match="starts with a line like %%MatrixMarket"):
        assemble(save("2 2 2\n1 1 5\n2 2 7\n", "matrix.mtx"))


@pytest.mark.parametrize(("form", "lost"), [("%.15e", range(1, 20)), ("%.6f", range(1, 8))])
def test_cut_inside_the_last_number_is_seen_from_the_format_above(save, form, lost):
    values = [1.25, 2.5, 3.75, 125.0]
    whole = market("array real general", "2 2|" + "|".join(form % v for v in values)).rstrip()
    assert_reads(save(whole), [[1.25, 3.75], [2.5, 125]])
    for count in lost:
        with pytest.raises(InputError, match=r"line 6: .*(cut short|not a number)"):
            assemble(save(whole[:-count]))


def test_cut_gzip_file_is_refused(save):
    with pytest.raises(InputError, match="cut short"):
        assemble(save(gzip.compress(MARKET.encode())[:-6]))


@pytest.mark.usefixtures("_batches")
@pytest.mark.parametrize(
    "content",
    [
        "  -2.5   1234.5\n  0\t.125\n",
        "-2.5, 1234.5,\n0, 0.125,\n,,\n",
        "-2,5;1234,5\n0;0,125\n",
        "-2,5\t1234,5\n0\t0,125\n",
        "sep=;\n-2.5;1234.5\n0;0.125\n",
        '"-2,5","1234,5"\n"0","0,125"\n',
        '-2.5,"1,234.5"\n0,0.125\n',
        "-2,5;1.234,5\n0;0,125\n",
        "\N{MINUS SIGN}2,5\t1\xa0234,5\n0\t0,125\n",
        "Heat model, run 7\n\nx,y\n-2.5,1234.5\n0,0.125\n",
        ",0,1\n0,-2.5,1234.5\n1,0,0.125\n",
        "\t0\t1\n0\t-2.5\t1234.5\n1\t0\t0.125\n",
        '"","V1","V2"\n"1",-2.5,1234.5\n"2",0,0.125\n',
        '"V1" "V2"\n"1" -2.5 1234.5\n"2" 0 0.125\n',
        "```csv\n-2.5,1234.5\n0,0.125\n```\n",
        "# name: heat\n# type: stiffness\n-2.5,1234.5\n0,0.125\n",
        '"node #1",-2.5,1234.5\n"node #2",0,0.125 # "last"\n',
        "state,a,b\n1i am,-2.5,1234.5\nb,0,0.125\n",
        "row 1\t-2.5\t1234.5\nrow 2\t0\t0.125\n",
    ],
)
def test_table_is_read_in_every_dialect(save, content):
    assert_reads(save(content), A)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1+2i,-3i\n4,5e-1-1e1i\n", [[1 + 2j, -3j], [4, 0.5 - 10j]]),
        ("1.234,2\n3,4\n", [[1.234, 2], [3, 4]]),
        ("1,234;2\n3;4,5\n", [[1.234, 2], [3, 4.5]]),
        ("1.234;2,5\n3;4.000,5\n", [[1234, 2.5], [3, 4000.5]]),
        ("0,1,2\n1,0,1\n2,1,0\n", [[0, 1, 2], [1, 0, 1], [2, 1, 0]]),
        ("1\n2\n3\n", [[1], [2], [3]]),
        ('"x"\n"1" 5\n"2" 6\n"3" 7\n', [[5], [6], [7]]),
        ('"Heat, run 7",\n"1,234.5",2\n3,4\n', [[1234.5, 2], [3, 4]]),
        ("1\t\t2\n3\t4\n", [[1, 2], [3, 4]]),
        ("nan 1\n-Inf 2\n", [[np.nan, 1], [-np.inf, 2]]),
    ],
)
def test_table_is_read_by_its_own_evidence(save, content, expected):
    assert_reads(save(content), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,234;2\n3;4\n", "line 1: '1,234' could have a decimal mark or a thousands mark"),
        ("1;2\n3;4.000\n", "line 2: '4.000' could have"),
        ("1,5;2\n3;4.5\n", "line 2: '4.5' does not fit the decimal mark"),
        ("0.5\t2\n3\t4,125\n", "line 2: '4,125' does not fit"),
        ("1,2\n3\n", "line 2: the row has 1 cells, but line 1 has 2"),
        ("1,2,3\n4,,6\n7,8,9\n", "line 2: cell 2 is empty"),
        ("1\t2\t3\n4\t\t6\n7\t8\t9\n", "line 2: cell 2 is empty"),
        ("\t2.5\t3\n4\t5\t6\n7\t8\t9\n", "line 1: cell 1 is empty"),
        (",1,2\n3,4,5\n6,7,8\n", "is empty"),
        ("1,x\n3,4\n5,6\n", "line 1: cell 2 is 'x'"),
        ("about 1 2\n3 4\n5 6\n", "line 1: cell 1 is 'about'"),
        ("7,8\n#N/A,4\n5,6\n", "line 2: cell 1 is '#N/A'"),
        ("# type: sparse matrix\n1 1 5\n2 2 6\n3 3 7\n", "Octave's heading lacks"),
        ("some words\n", "no table of numbers"),
    ],
)
def test_ambiguous_or_faulty_table_is_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        assemble(save(content))


@pytest.mark.parametrize("between", [" ", "   ", "\t", ",", ", ", ";", "|"])
@pytest.mark.parametrize(
    "spellings",
    [
        ["1.0 - 2.0im", "3.0 + 0.0im", "-0.5 + 1.0e-5im", "1.0 + 250.0im"],
        ["1.0-2.0im", "3 + 0im", "-0.5f0 + 1.0f-5im", "1+250im"],
        ["1.0000 - 2.0000i", "3.0000", "-0.5 + 1e-5*I", "1 + 250j"],
        ["(1,-2)", "(3,0)", "(-0.5,1e-05)", "(1,250)"],
        ['"(1,-2)"', '"(3,0)"', '"(-0.5, 1e-05)"', '"1 + 250im"'],
        ["(  1.00000 , -2.00000 )", "(3.0D0,0.0D0)", "(-.5,1.0E-05)", "(1.,250.)"],
    ],
    ids=["Julia", "Julia compact", "MATLAB and SymPy", "C++", "quoted", "Fortran"],
)
def test_complex_numbers_are_read_as_languages_print_them(save, spellings, between):
    content = f"{between.join(spellings[:2])}\n{between.join(spellings[2:])}\n"
    assert_reads(save(content), [[1 - 2j, 3], [-0.5 + 1e-5j, 1 + 250j]])


def test_a_sign_that_touches_its_number_starts_a_cell(save):
    assert_reads(save("1 -2i\n3 +4im\n"), [[1, -2j], [3, 4j]])


@pytest.mark.parametrize(
    "content", ["(1,5);2,5\n3;4\n", "(1,5)\t(2,5)\n3,5\t4\n", '"(1,234)",2.5\n3,4\n', "(1,5)\n2\n"]
)
def test_a_negative_number_in_accounts_is_not_taken_for_a_complex_one(save, content):
    with pytest.raises(InputError, match=r"line 1: .* could be complex, or negative"):
        assemble(save(content))


def test_pairs_of_whole_numbers_are_complex_if_they_fill_a_row_or_decimal_says(save):
    assert_reads(save("(1,5) (2,0)\n(3,1) (4,2)\n"), [[1 + 5j, 2], [3 + 1j, 4 + 2j]])
    assert open_matrix(str(save("(1,5)\n(2,0)\n")), decimal=".").whole().tolist() == [[1 + 5j], [2]]


@pytest.mark.parametrize("start", ["", "%%MatrixMarket matrix array real general\n400 1\n"])
def test_dense_text_is_never_held_whole(save, monkeypatch, start):
    monkeypatch.setattr(text, "_BATCH_CHARACTERS", 100)
    pieces = open_matrix(str(save(start + "7\n" * 400))).pieces(0, 1)
    assert max(piece.values.size for piece in pieces) == 50


@given(matrix=matrices(), sparse=st.booleans())
def test_what_scipy_writes_is_read_exactly(tmp_path, matrix, sparse):
    stored = scipy.sparse.coo_matrix(matrix) if sparse and matrix.any() else matrix
    scipy.io.mmwrite(tmp_path / "a.mtx", stored, precision=17, symmetry="general")
    assert_reads(tmp_path / "a.mtx", matrix)


@given(matrix=matrices(), delimiter=st.sampled_from(" ,;\t"))
def test_what_numpy_writes_is_read_exactly(tmp_path, matrix, delimiter):
    np.savetxt(tmp_path / "a.csv", matrix, delimiter=delimiter)
    assert_reads(tmp_path / "a.csv", matrix)


@pytest.mark.parametrize(
    "whole", [MARKET, market("array complex hermitian", "2 2|1 0|2 3|4 0"), TABLE, ";a\nb;1,5\n"]
)
@settings(max_examples=40)
@given(data=st.data())
def test_damaged_text_is_read_or_refused(save, whole, data):
    assert_survives(save(data.draw(damaged(whole.encode()))))
