"""Harwell–Boeing and Rutherford–Boeing files."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from psimpi.errors import InputError
from psimpi.io.readers import harwell_boeing
from reading_files import assemble, assert_reads, assert_survives


def content(kind="RUA", form="(3F4.1)", values=" 1.0 2.0 3.0", indices=" 1 2 2", vectors=0):
    """A 2×2 matrix, by default with the entries (1, 1), (2, 1) and (2, 2)."""
    lines = ["A title", f"3 1 1 1 {vectors}", f"{kind}    2 2 3 0", f"(3I2) (3I2) {form}"]
    lines += ["F  1 0"] * vectors + [" 1 3 4", indices, values] + [" 9.0 9.0"] * vectors
    return "\n".join(lines) + "\n"


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "a").write_bytes(data if isinstance(data, bytes) else data.encode())
        return tmp_path / "a"

    return save


@pytest.mark.parametrize(
    ("kind", "form", "values", "expected"),
    [
        ("RUA", "(3F4.1)", " 1.0 2.0 3.0", [[1, 0], [2, 3]]),
        ("rsa", "(3f4.1)", " 1.0 2.0 3.0", [[1, 2], [2, 3]]),
        ("RZA", "(3F4.1)", " 0.0 2.0 0.0", [[0, -2], [2, 0]]),
        ("isa", "(3I2)", "-1-212", [[-1, -2], [-2, 12]]),
        ("PSA", "", "", [[1, 1], [1, 1]]),
        ("CSA", "(5F3.0)", " 1. 1. 2. 5. 3.\n 0.", [[1 + 1j, 2 + 5j], [2 + 5j, 3]]),
        ("CHA", "(5F3.0)", " 1. 0. 2. 5. 3.\n 0.", [[1, 2 - 5j], [2 + 5j, 3]]),
    ],
)
def test_each_type_is_read(saved, kind, form, values, expected):
    assert_reads(saved(content(kind, form, values)), expected, parts=2)


@pytest.mark.parametrize(
    ("form", "values", "expected"),
    [
        ("(1P,3E8.1)", "-1.5E+00-2.5E+01-3.5E-01", [-1.5, -25, -0.35]),
        ("(1P2D8.1)", " 1.5D+00-2.5d+01    \n 1.0-100", [1.5, -25, 1e-100]),
        ("(1P3E8.1)", "    15.0 2.5E+00     350", [1.5, 2.5, 3.5]),
        ("(3F4.2)", " 125-2501.25", [1.25, -2.5, 1.25]),
        ("(3E9.1E3)", " 1.5E+001-2.5E+100 3.0E-300", [15, -2.5e100, 3e-300]),
        ("(3E8.1)", " 0.1E 01-0.2E 02 0.3E-01", [1, -20, 0.03]),
        ("(3(1X,ES7.1))", " 1.0E+00 2.0E+00 3.0E+00", [1, 2, 3]),
        ("(3G10.3)", "  1.50      2.50      3.50    ", [1.5, 2.5, 3.5]),
        ("(3E20.12)", "1.5 -2.25 3.0e2", [1.5, -2.25, 300]),
    ],
)
def test_fields_are_read_as_fortran_reads_them(saved, form, values, expected):
    assert_reads(saved(content("RUA", form, values)), [[expected[0], 0], expected[1:]])


def test_right_hand_sides_are_skipped_in_a_compressed_windows_file(saved):
    data = content(vectors=1).replace("\n", "\r\n").encode()
    assert_reads(saved(gzip.compress(data)), [[1, 0], [2, 3]])


def test_what_scipy_writes_is_read_across_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(harwell_boeing, "_BATCH_NUMBERS", 7)
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(30, 30)) * 10.0 ** rng.integers(-200, 200, (30, 30))
    matrix[rng.random((30, 30)) < 0.5] = 0
    scipy.io.hb_write(tmp_path / "a", scipy.sparse.csc_matrix(matrix))
    assert_reads(tmp_path / "a", matrix)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (content("RSE"), "line 3: .*finite elements"),
        (content("QUA"), "line 3: .*lacks the values"),
        (content("RSA", indices=" 1 2 1"), "line 3: .*entries in both"),
        (content("RZA"), "diagonal is not zero"),
        (content("CHA", "(6F3.0)", " 1. 1. 2. 5. 3. 0."), "diagonal is not real"),
        (content(indices=" 1 3 2"), "line 6: 3 is no index from 1 to 2"),
        (content(form="(3A4)"), "line 4: expected a format"),
        (content(values=" 1.0 2,0 3.0"), "line 7: '2,0' is not"),
        (content(form="(3E20.12)", values="1 2 3"), "line 7: the format scales 1"),
        (content().replace("2 2 3 0", "2 2 3000000000 0"), "more than the file can hold"),
        (content().replace(" 1 3 4", " 1 3 3"), "line 5: the column pointers"),
        (content() + " 4.0\n", "line 8: the file goes on"),
    ],
)
def test_a_fault_is_refused_by_its_line(saved, data, cause):
    with pytest.raises(InputError, match=cause):
        assemble(saved(data))


def test_a_file_cut_anywhere_in_its_numbers_is_refused(saved):
    whole = content(form="(2F6.2)", values="  1.25  2.25\n  3.25")
    for end in range(whole.index("(3I2)") + 5, len(whole) - 1):
        with pytest.raises(InputError):
            assemble(saved(whole[:end]))


def test_damage_is_survived(saved):
    rng = np.random.default_rng(0)
    for _ in range(200):
        data = bytearray(content("RSA").encode())
        data[rng.integers(len(data))] = rng.choice(list(b"09-. \n(E\xff"))
        assert_survives(saved(bytes(data)))


def deck(cards, form="(2E12.4)", mark=None):
    """The 2×2 matrix with these cards of values, and perhaps a `mark` in columns 73 to 80."""
    counts = "".join(f"{count:14}" for count in (2 + len(cards), 1, 1, len(cards)))
    lines = ["A title", counts, f"{'RUA':14}{2:14}{2:14}{3:14}", f"{'(4I3)':16}{'(4I3)':16}{form}"]
    lines += ["  1  3  4  0", "  1  2  2  0", *cards]
    return "".join(f"{s:72}{mark(k)}\n" if mark else f"{s}\n" for k, s in enumerate(lines, 1))


MARKS = {"none": None, "number": "{:8}".format, "zeros": "{:08}".format, "name": "DE {:05}".format}


@pytest.mark.parametrize("mark", MARKS)
@pytest.mark.parametrize(
    ("form", "cards", "expected"),
    [
        ("(2E12.4)", ["  1.5000E+00  2.5000E+00", "  3.5000E+00  0.0000E+00"], [1.5, 2.5, 3.5]),
        ("(4D8.1)", ["-1.5D+00-2.5D+00-3.5D+00 0.0D+00"], [-1.5, -2.5, -3.5]),
        ("(3F4.1)", [" 1.5     3.5"], [1.5, 0, 3.5]),
        ("(3F4.1)", ["    -2.5-3.5"], [0, -2.5, -3.5]),
        ("(3F4.1)", [" 1.5 2.5"], [1.5, 2.5, 0]),
        ("(4F4.1)", [" 1.5     3.5 0.0"], [1.5, 0, 3.5]),
        ("(2F4.1)", [" 1.5", " 3.5"], [1.5, 0, 3.5]),
        ("(2F4.1)", ["        ", " 3.5"], [0, 0, 3.5]),
        ("(2F4.1)", [" 1.5 2.5", "    "], [1.5, 2.5, 0]),
        ("(1P3E24.16)", [f"{1.5:24.16E}{'':24}{-3.5:24.16E}"], [1.5, 0, -3.5]),
        ("(3G10.3)", ["  1.50                3.50    "], [1.5, 0, 3.5]),
    ],
)
def test_cards_may_be_filled_up_or_numbered_and_a_blank_field_is_zero(
    saved, form, cards, expected, mark
):
    assert_reads(saved(deck(cards, form, MARKS[mark])), [[expected[0], 0], expected[1:]])


def test_blank_lines_between_the_cards_are_no_zeros(saved):
    assert_reads(saved(deck([" 1.5 2.5", " " * 80, " 3.5"], "(2F4.1)")), [[1.5, 0], [2.5, 3.5]])


def test_a_number_beyond_the_last_is_refused_unless_it_is_zero(saved):
    with pytest.raises(InputError, match="line 7: the line does not hold the 3 numbers"):
        assemble(saved(deck([" 1.5 2.5 3.5 4.5"], "(4F4.1)")))


@pytest.mark.parametrize("mark", MARKS)
def test_a_card_that_is_cut_short_does_not_pass_for_blank_fields(saved, mark):
    whole = deck(["  1.25  2.25  3.25"], "(3F6.2)", MARKS[mark])
    for end in range(whole.index("  1.25"), whole.index("3.25") + 4):
        with pytest.raises(InputError):
            assemble(saved(whole[:end]))
