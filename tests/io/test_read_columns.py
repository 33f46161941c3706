"""Tables of vectors, with coordinates, indices, notes and gaps."""

import numpy as np
import pytest

from psimpi.errors import InputError
from psimpi.io.reading import Hints, open_vectors

U, V = [2.5, -1.25, 7.5, 0.5], [0.5, 3.5, -2, 1]


@pytest.fixture
def read(tmp_path):
    def opened(content, order=4, **hints):
        (tmp_path / "b.csv").write_text(content.replace("|", "\n") + "\n")
        source = open_vectors(str(tmp_path / "b.csv"), Hints(order=order, **hints))
        return source.whole().T.tolist(), " ".join(source.notes), " ".join(source.warnings)

    return opened


def table(header, *columns, between=","):
    rows = [between.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "|".join([header] * bool(header) + rows)


X = [0.2, 0.4, 0.6, 0.8]


@pytest.mark.parametrize(
    "content",
    [
        table("x,u", X, U),
        table("x,y", X, U),
        table("u,Time (s)", U, X),
        table("# x u", X, U, between=" "),
        table("x;T|m;K", X, U, between=";").replace(".", ","),
        table("station,u", range(4), U),
        table("node,u", [12, 7, 9, 30], U),
        table("x,y,u", [0, 1, 0, 1], [0, 0, 1, 1], U),
        table("Points:0,Points:1,u", [0.3, 0.1, 0.7, 0.2], [0.9, 0.1, 0.5, 0.4], U),
        table("x,u,note", X, U, ["first", "", '"a, b"', "7"]),
    ],
)
def test_coordinates_or_an_index_are_left_out_with_a_warning(read, content):
    vectors, _, warnings = read(content)
    assert vectors == [U]
    assert "as coordinates or an index; set columns" in warnings


@pytest.mark.parametrize(
    ("header", "first"),
    [("", X), ("", [1, 2, 3, 4]), ("year,u", [1990, 1995, 2000, 2010]), ("x,b", V)],
)
def test_a_doubtful_column_that_was_a_vector_stays_one_with_a_warning(read, header, first):
    vectors, _, warnings = read(table(header, first, U))
    assert vectors == [first, U]
    assert "column 1" in warnings
    assert "set columns" in warnings


def test_coordinates_without_their_values_are_warned_of(read):
    assert "look like coordinates" in read(table("x,u", X, [""] * 4))[2]


def test_plain_vectors_get_no_warning(read):
    assert read(table("u,v", U, V)) == ([U, V], "took columns 1 ('u'), 2 ('v')", "")
    assert read(table("", U)) == ([U], "", "")
    assert read(table(",u", range(4), U)) == ([U], "", "")


@pytest.mark.parametrize(
    "content",
    [
        table("u,note", U, ["ok", "ok", "run 2 of 3", "ok; fine"]),
        table("", U, ["first", "", "", ""]),
        table("u,note", U, ['"two|lines"', "", 'pipe of 5"', ""]),
        table("u,note", [f'"{u}"'.replace(".", ",") for u in U], "abcd"),
        "2.5,first|-1.25|7.5|0.5",
        table("", U, ["a", "run 2", "run 3", "run 4"], between=" "),
        table("date\tu\tby", ["2024-01-05"] * 4, U, ["A B"] * 4, between="\t"),
        table("u;note", U, ["a, b"] * 4, between=";").replace(".", ","),
    ],
)
def test_notes_are_skipped_and_that_is_said(read, content):
    vectors, notes, _ = read(content)
    assert vectors == [U]
    assert "skipped the text in column" in notes


@pytest.mark.parametrize(
    ("content", "expected"), [(table("0", U), [U]), (table("0,1", U, V), [U, V])]
)
def test_pandas_numbers_above_the_columns_are_a_header(read, content, expected):
    vectors, _, warnings = read(content)
    assert vectors == expected
    assert "line 1 is taken for a header" in warnings


@pytest.mark.parametrize(
    ("columns", "expected"),
    [(("u",), [U]), (("V", "3"), [V, U]), (("1",), [X]), (("v [m/s]",), [V])],
)
def test_columns_are_picked_by_name_or_position(read, columns, expected):
    content = table("x,gaps,u,v [m/s]", X, [1, "", 3, ""], U, V)
    assert read(content, columns=columns)[::2] == (expected, "")


def test_columns_of_an_array_are_picked_by_position(tmp_path):
    np.save(path := tmp_path / "b.npy", np.c_[X, U])
    assert open_vectors(str(path), Hints(order=4, columns=("2",))).whole().T.tolist() == [U]
    with pytest.raises(InputError, match="asks for 'u', but the file has columns 1, 2"):
        open_vectors(str(path), Hints(order=4, columns=("u",)))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("u|2,5|-1,25|7,5|0,5", U),
        ("2,5|-1,25|7|0,5", [2.5, -1.25, 7, 0.5]),
        ("2,5|-1,25|7,05|0,5", [2.5, -1.25, 7.05, 0.5]),
        ("2,5|-0,25|7,5|0,5", [2.5, -0.25, 7.5, 0.5]),
        ("2,5|-1,25|7,5E-03|0,5", [2.5, -1.25, 0.0075, 0.5]),
    ],
)
def test_one_column_with_decimal_commas_is_one_vector_where_the_file_tells(read, content, expected):
    assert read(content) == ([expected], "took its commas for decimal marks", "")


def test_commas_that_could_be_either_are_warned_of_until_decimal_says(read):
    content, two = "2,5|-1,25|7,5|0,5", [[2, -1, 7, 0], [5, 25, 5, 5]]
    vectors, _, warnings = read(content)
    assert vectors == two
    assert "set decimal to comma or point" in warnings
    assert read(content, decimal=",") == ([U], "", "")
    assert read(content, decimal=".")[::2] == read(f"a,b|{content}")[::2] == (two, "")
    assert read("1,234|2,500|3,750|4,125", decimal=",")[0] == [[1.234, 2.5, 3.75, 4.125]]


@pytest.mark.parametrize(
    ("content", "hints", "message"),
    [
        ("2.5||7.5|0.5", {}, "line 2: row 2 of the 4 is empty"),
        ('u|2.5|1|""|0.5', {}, "line 4: row 3 of the 4 is empty"),
        ("u||1|7.5|0.5", {}, "line 2: row 1 of the 4 is empty"),
        ("2.5|1|7.5|", {}, "line 4: row 4 of the 4 is empty"),
        ("n/a|1|7.5|0.5", {}, "line 1: in row 1, cell 1 is 'n/a'"),
        ("u|#N/A|1|7.5|0.5", {}, "line 2: in row 1, cell 1 is '#N/A'"),
        (table("x,u", X, [2.5, 1, "", 3]), {}, "line 4: in row 3, cell 2 is empty"),
        (table("x,u", X, ["", 1, 2, 3]), {}, "line 2: in row 1, cell 2 is empty"),
        (table("x,u", X, ["1 kg", "2 kg", "4 kg", "3 kg"]), {}, "cell 2 is '1 kg'"),
        (table("", X, U, "abcd"), {}, "column 1 looks like coordinates.*set columns"),
        ("1.5|2|3", {}, "has 3 rows, but the matrix needs 4"),
        ("1.5|2|3|4|5", {}, "has 5 rows, but the matrix needs 4"),
        ("1|2|3|4|5", {}, "has 5 rows, but the matrix needs 4"),
        (table("x,u", X, U), {"columns": ("w",)}, r"asks for 'w'.*1 \('x'\), 2 \('u'\)"),
        (table("x,u", X, U), {"columns": ("0",)}, "position from 1"),
        (table("u,u", X, U), {"columns": ("u",)}, "give one's name, or its position"),
    ],
)
def test_a_gap_is_named_by_its_row_and_a_doubt_by_its_key(read, content, hints, message):
    with pytest.raises(InputError, match=message):
        read(content, **hints)


MESH = [0.3, 0.1, 0.7, 0.2], [0.9, 0.1, 0.5, 0.4]
WARM = [293.5, 300, 310.25, 350]
COMSOL = "% Model:  rod.mph|% Date:  Jan 5 2024, 10:00|% Nodes:  4|% Length unit:  m|"


@pytest.mark.parametrize("field", [U, WARM])
@pytest.mark.parametrize(
    ("header", "between"),
    [
        ("% x   y   T (K)", "   "),
        ("% x y T [K]", " "),
        (COMSOL + "% X        Y        T (K) @ t=0.5", "    "),
        (COMSOL + "% r        z T (K) @ t=0.5, k=2", "    "),
        (COMSOL.replace("  ", ",") + "% x,y,T (degC)", ","),
        ("# x (m)  y (m)  T (deg C)", "\t"),
        ("# Columns: x, y, T", " "),
        ('VARIABLES = "x" "y" "T"', " "),
        ("! x y T", " "),
    ],
)
def test_names_are_found_in_a_comment_and_may_hold_spaces(read, header, between, field):
    content = table(header, *MESH, field, between=between)
    vectors, _, warnings = read(content)
    assert vectors == [field]
    assert warnings.startswith("left out columns 1 (")
    assert read(content, columns=("T",))[::2] == ([field], "")


def test_several_fields_beside_their_coordinates_are_all_vectors(read):
    header = "% x  y  T (K) @ t=0 T (K) @ t=1 k (W/(m*K)) @ t=1"
    content = table(header, *MESH, WARM, U, V, between=" ")
    vectors, _, warnings = read(content)
    assert (vectors, warnings.count("set columns")) == ([WARM, U, V], 1)
    assert read(content, columns=("T (K) @ t=1", "k"))[0] == [U, V]
    assert read(table("x,y,k", *MESH, V))[0] == [V]


def test_a_capital_t_is_a_time_only_if_it_leads_or_its_unit_says_so(read):
    assert read(table("T,u", X, U))[0] == read(table("u,T (s)", U, X))[0] == [U]
    assert read(table("t (s),T (K),u", X, WARM, U))[0] == [WARM, U]
    assert read(table("t (s),T (K)", X, WARM), columns=("T",))[0] == [WARM]


@pytest.mark.parametrize("field", [U, WARM])
@pytest.mark.parametrize(
    "header",
    [
        '"T","vtkValidPointMask","arc_length","Points:0","Points:1","Points:2"',
        "k,Time,Point ID,Points_0,Points_1,Points_Magnitude",
    ],
)
def test_what_paraview_adds_is_left_out(read, header, field):
    vectors, _, warnings = read(table(header, field, [1] * 4, X, *MESH, [0] * 4))
    assert vectors == [field]
    assert warnings.startswith("left out columns 2 (")
    assert "column 1" not in warnings


def test_a_probe_outside_the_mesh_is_warned_of(read):
    content = table("T,vtkValidPointMask,Points:0", [5, 6, 0, 7], [1, 1, 0, 1], X)
    assert "vtkValidPointMask is 0 in row 3" in read(content, columns=("T",))[2]


Z = [complex(*parts) for parts in zip(U, V, strict=True)]


@pytest.mark.parametrize(
    "header",
    [
        "re,im",
        "# Real,Imag",
        "Real part,Imaginary part",
        "Re(u),Im(u)",
        "real(u) (V),imag(u) (V)",
        "u_re,u_im",
        "u.real,u.imag",
        "ReU,ImU",
        "u,u|re,im",
    ],
)
def test_real_and_imaginary_columns_are_one_vector(read, header):
    vectors, notes, warnings = read(table(header, U, V))
    assert (vectors, warnings) == ([Z], "")
    assert "+ i·2" in notes
    if "u" in header.lower():
        assert read(table(header, U, V), columns=("u",))[0] == [Z]


def test_parts_are_paired_by_their_names_and_can_be_had_alone(read):
    content = table("x,im_v,re_u,re_v,im_u,note", X, U, U, V, V, "abcd")
    assert read(content)[0] == [Z, [complex(z.imag, z.real) for z in Z]]
    assert read(content, columns=("re_u", "5"))[0] == [U, V]
    assert read(table("re,im,re,im", U, V, U, V))[0] == [Z, Z]
    assert read("# re,im|0,1e-05|1,2|0,3|2,5")[::2] == ([[1e-5j, 1 + 2j, 3j, 2 + 5j]], "")


@pytest.mark.parametrize("header", ["Re,Pr", "re_u,im_v", "pressure,image"])
def test_names_that_only_resemble_parts_stay_apart(read, header):
    assert read(table(header, U, V))[0] == [U, V]


@pytest.mark.parametrize("form", ["({0.real},{0.imag})", "{0.real} + {0.imag}im"])
@pytest.mark.parametrize("between", [",", " ", "\t", ";"])
def test_complex_cells_may_stand_beside_others(read, form, between):
    spelt = [form.format(z).replace("+ -", "- ") for z in Z]
    assert read(table("", spelt))[0] == [Z]
    header = between.join(["x", "u", "note"])
    assert read(table(header, X, spelt, "abcd", between=between))[0] == [Z]
