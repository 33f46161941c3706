"""Tables that give a square matrix: by its entries, or by its rows."""

import numpy as np
import pytest

from psimpi.errors import InputError
from psimpi.io.readers import text
from psimpi.io.reading import Hints, open_square

A = [[-2.5, 1], [0, 4]]
B = [[-2.5, 1], [3, 4]]


@pytest.fixture
def read(tmp_path, monkeypatch):
    def opened(content, **hints):
        (tmp_path / "a.csv").write_text(content.replace("|", "\n") + "\n")
        source = open_square(str(tmp_path / "a.csv"), Hints(**hints))
        monkeypatch.setattr(text, "_BATCH_CHARACTERS", 7)
        return source.whole().tolist(), " ".join(source.notes), " ".join(source.warnings)

    return opened


@pytest.mark.parametrize(
    ("content", "expected", "base"),
    [
        ("i j value|1 1 -2.5|1 2 1|2 2 4", A, 1),
        ("# row col val|0 0 -2.5|0 1 1|1 1 4", A, 0),
        ("Value;Column;Row|-2,5;1;1|1;2;1|4;2;2", A, 1),
        (",row,col,data|0,0,0,-2.5|1,0,1,1.0|2,1,1,4.0", A, 0),
        ('"i" "j" "x"|"1" 1 1 -2.5|"2" 1 2 1|"3" 2 2 4', A, 1),
        ("edge,source,target,weight|7,1,1,-2.5|8,1,2,1|9,2,2,4", A, 1),
        ("1 1 -2.5|1 2 1|2 1 3|2 2 4", B, 1),
        ("1.0e0 1.0e0 -2.5|1e0 2e0 1|2e0 1e0 3|2e0 2e0 1|2 2 3", B, 1),
        ("0,1,2|0.0,0.0,-2.5|0.0,1.0,1.0|1.0,0.0,3.0|1.0,1.0,4.0", B, 0),
        ('i,j,value,Remarks|1,1,-2.5,checked|1,2,1,|2,2,4,"run 2, or 3"', A, 1),
        ("1 1 -2.5|1 2 1 by hand|2 1 3|2 2 4 run 2", B, 1),
        ("2 2 3|1 1 -2.5|1 2 1|2 2 4", A, 1),
        ("2 2|0 0 -2.5|0 1 1|1 1 4", A, 0),
        ("2|1,1,-2.5|1,2,1|2,2,4", A, 1),
        ("i j im re|1 1 2 3|2 2 0 1", [[3 + 2j, 0], [0, 1]], 1),
        ("2 2 3.0|1 1 1+2i", [[1 + 2j, 0], [0, 3]], 1),
    ],
)
def test_triplets_are_read_and_that_is_said(read, content, expected, base):
    matrix, notes, warnings = read(content)
    assert matrix == expected
    assert f"triplets, with indices from {base}, as a 2×2 matrix" in notes
    assert not warnings


@pytest.mark.parametrize(
    ("content", "expected", "warning"),
    [
        ("1 1 -2.5|1 2 1|2 2 4", [[1, 1, -2.5], [1, 2, 1], [2, 2, 4]], "set matrix.format"),
        ("i j k|1 0 0|0 1 0|0 0 1", np.eye(3).tolist(), "set matrix.format"),
        ("0,1|-2.5,1|0,4", A, "number the columns"),
        ("0,-2.5,1|1,0.5,4", [[-2.5, 1], [0.5, 4]], "number the rows"),
        ("i j v|1 2 5", [[0, 5], [0, 0]], "matrix.n"),
        ("from,to|1,2|2,1|2,2", [[0, 1], [1, 1]], "each entry that it lists is 1"),
    ],
)
def test_a_doubtful_reading_is_warned_of(read, content, expected, warning):
    matrix, _, warnings = read(content)
    assert matrix == expected
    assert warning in warnings


def test_notes_beside_a_dense_table_are_skipped(read):
    assert read("a;b;note|-2,5;1;first|0;4;") == (A, "skipped the text from column 3 on", "")
    with pytest.raises(InputError, match="line 1: cell 3 is 'n/a'"):
        read("1,2,n/a|4,5,6|7,8,9")


def test_a_dense_table_gets_no_remark_and_one_triangle_does(read):
    assert read("-2 1 0|1 -2 1|0 1 -2")[1:] == ("", "")
    assert "one triangle, which is not mirrored" in read("1 1 -2|2 1 1|2 2 -2|3 3 1")[1]


@pytest.mark.parametrize(
    ("content", "key", "hints", "expected"),
    [
        ("i j v|2 2 5", "index_base", {"index_base": 0}, np.diag([0, 0, 5])),
        ("i j v|2 2 5", "index_base", {"order": 2}, np.diag([0, 5])),
        ("0,1,2|0,0,5|1,0,3|1,1,4", "format", {"format": "triplets"}, [[5, 2], [3, 4]]),
        (
            "0,1,2|0,0,5|1,0,3|1,1,4",
            "format",
            {"format": "dense"},
            [[0, 0, 5], [1, 0, 3], [1, 1, 4]],
        ),
        ("2 2 9|1 1 5|1 2 1|2 1 3", "format", {"format": "triplets"}, [[5, 1], [3, 9]]),
        ("1 1 1 2|2 2 3 4", "format", {"format": "triplets"}, np.diag([1 + 2j, 3 + 4j])),
        ("1 2|2 1|2 2|2 2", "format", {"format": "triplets"}, [[0, 1], [1, 2]]),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_key_that_settles_it(
    read, content, key, hints, expected
):
    with pytest.raises(InputError, match=f"matrix.{key}"):
        read(content)
    assert read(content, **hints)[0] == np.array(expected).tolist()


@pytest.mark.parametrize(
    ("content", "hints", "message"),
    [
        ("i j v|1 1 5|1.5 2 1", {}, "line 3: 1.5 is no row or column index"),
        ("i j v|1 1 5|1e30 2 1", {}, "line 3: 1e\\+30 is no row"),
        ("i,j,v|1,1,5|2,2,", {}, "line 3: cell 3 is empty"),
        ("i,j,v|2,2,|1,2,5|2,1,3", {}, "line 2: cell 3 is empty"),
        ("i j v|0 0 5|1 1 1", {"index_base": 1}, "line 2: the index 0 is out of range"),
        ("i j v|1 1 5|4 1 1", {"order": 3}, "line 3: the index 4 is out of range"),
        ("i j v|1 1 5", {"order": 3}, "matrix.index_base"),
        ("3 9|1 1 5|2 2 1", {}, "line 1: the row 3 9 is neither"),
    ],
)
def test_faulty_triplets_are_refused_by_their_line(read, content, hints, message):
    with pytest.raises(InputError, match=message):
        read(content, **hints)
