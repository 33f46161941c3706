"""Matrices whose rows and columns have labels, in files and as DataFrames."""

import copy
import io
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import psimpi
from psimpi.errors import InputError
from psimpi.io.readers import workbook
from psimpi.io.reading import Hints, open_square, open_vectors

A = [[-2, 1], [0, -3]]
Q = np.array([[-2.5, 1, 0.5], [3, -4, 0.25], [0, 7, -8]])
STATES = [["b", "c", "a"], [1, 2, 3], [0, 1, 2], [30, 10, 20], [0.5, 0.25, 1.5], ["dead", 1, 2]]


@pytest.fixture
def read(tmp_path):
    def opened(content, opener=open_square, **hints):
        (tmp_path / "a.csv").write_text(content.replace("|", "\n") + "\n")
        return opener(str(tmp_path / "a.csv"), Hints(**hints))

    return opened


def shuffled(states, order=(2, 0, 1), name=None):
    return pd.DataFrame(Q, pd.Index(states, name=name), states).iloc[:, list(order)]


@pytest.mark.parametrize(
    "content",
    [
        ",b,a|a,1,-2|b,-3,0",
        "state;b;a|a;1;-2|b;-3;0",
        "b,a|a,1,-2|b,-3,0",
        '"b" "a"|"a" 1 -2|"b" -3 0',
        '"2" "1"|"1" 1 -2|"2" -3 0',
        '"","X2","X1"|"1",1,-2|"2",-3,0',
        '"","state.b","state.a"|"state a",1,-2|"state b",-3,0',
        "# b a|a 1 -2|b -3 0",
        "Rates||,B,A|,1/s,1/s|a,1,-2|b,-3,0",
        ",b (1/s),a (1/s)|a,1,-2|b,-3,0",
        "b,a,state|1,-2,a|-3,0,b",
        ",2,1|1,1,-2|2,-3,0",
        "from,2.0,1.0|1,1,-2|2,-3,0",
        ",b,a,note|a,1,-2,checked|b,-3,0,by hand",
        "**from**,2,1|1,1,-2|2,-3,0",
        "from,2,1,note|1,1,-2,checked|2,-3,0,",
    ],
)
def test_columns_are_put_in_the_order_of_the_rows(read, content):
    source = read(content)
    assert (source.whole().tolist(), source.warnings) == (A, ())
    assert "put its columns in the order of its rows, by their labels" in source.notes


def test_a_pivot_table_with_numbered_states_is_read_without_remark(read):
    source = read("from,1,2|1,-2,1|2,0,-3")
    assert (source.whole().tolist(), source.notes, source.warnings) == (A, (), ())


@pytest.mark.parametrize("name", [None, "from"])
@pytest.mark.parametrize("states", STATES, ids=str)
def test_what_pandas_saves_is_read_in_any_order(read, tmp_path, monkeypatch, states, name):
    for order in permutations(range(3)):
        frame = shuffled(states, order, name)
        for content in frame.to_csv(), frame.to_csv(sep="\t"), frame.to_string():
            assert read(content).whole().tolist() == Q.tolist(), content
    monkeypatch.setattr(workbook, "isolated", lambda read, *arguments: read(*arguments))
    frame.to_excel(tmp_path / "a.xlsx")
    assert open_square(str(tmp_path / "a.xlsx"), Hints()).whole().tolist() == Q.tolist()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (",b,c|a,1,-2|b,-3,0", "only one of them has the label 'c'"),
        ("from,1,2|0,1,-2|1,-3,0", "only one of them has the label '2'"),
        (",1,2|1,1,-2|5,-3,0", "only one of them has the label '2'"),
        ("from,1,2,3|1,0,2,1|2,0,0,3", "only one of them has the label '3'"),
        (",a,b,c|a,0,2,1|b,0,0,3", "only one of them has the label 'c'"),
        (",a,a,b|a,1,2,3|b,4,5,6|a,7,8,9", "the label 'a' is repeated"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(read, content, cause):
    with pytest.raises(InputError, match=f"cannot be matched, because {cause}; give both"):
        read(content)


@pytest.mark.parametrize(
    ("content", "note", "warning"),
    [
        (",c2,c1|r1,-2,1|r2,0,-3", "different labels", ""),
        (",a,a|a,-2,1|a,0,-3", "", ""),
        (",0,1|1,-2,1|2,0,-3", "", "different labels"),
        (",5,7|5,-2,1|7,0,-3", "", "if they are values, fill cell 1"),
    ],
)
def test_other_labels_leave_the_order_as_it_is(read, content, note, warning):
    source = read(content)
    assert source.whole().tolist() == A
    for expected, remarks in (note, source.notes), (warning, source.warnings):
        assert [expected in remark for remark in remarks] == [True] * bool(expected)


@pytest.mark.parametrize("corner", ["n/a", "#DIV/0!", "-2x", "about 2"])
def test_a_symmetric_matrix_with_a_faulty_first_cell_is_no_pivot_table(read, corner):
    with pytest.raises(InputError, match="line 1: cell 1 is"):
        read(f"{corner},1,2|1,-2,1|2,1,-3")


@pytest.mark.parametrize("content", [",a,b|a,n/a,1|b,0,-3", "from,1,2|1,n/a,1|2,0,-3"])
def test_a_faulty_cell_is_blamed_and_not_the_label_beside_it(read, content):
    with pytest.raises(InputError, match="line 2: cell 2 is 'n/a'"):
        read(content).whole()


def test_a_mass_matrix_takes_the_order_of_the_matrix(read):
    labels = read(shuffled(STATES[0]).to_csv()).row_labels
    mass = shuffled(STATES[0]).iloc[[1, 2, 0]].to_csv()
    assert read(mass, row_labels=labels).whole().tolist() == Q.tolist()
    with pytest.raises(InputError, match="cannot be matched with A, because only one"):
        read(mass.replace("a", "z"), row_labels=labels)


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("state,u|a,7.5|b,2.5|c,-1", "bca"),
        ("u,state|7.5,a|2.5,b|-1,c", "bca"),
        ("a,b,c|7.5,2.5,-1", "bca"),
        ("node,u|1,7.5|2,2.5|3,-1", "231"),
        ("state,u|p,2.5|q,-1|r,7.5", "bca"),
    ],
)
def test_a_labelled_vector_takes_the_order_of_the_matrix(read, content, labels):
    source = read(content, open_vectors, order=3, row_labels=tuple(labels))
    assert source.whole().ravel().tolist() == [2.5, -1, 7.5]


def test_a_vector_with_only_some_of_the_labels_is_warned_of(read):
    source = read("a,7.5|b,2.5|z,-1", open_vectors, order=3, row_labels=tuple("bca"))
    assert "only one of them has the label 'z'" in source.warnings[0]


@pytest.mark.parametrize("states", STATES, ids=str)
def test_a_dataframe_is_taken_in_the_order_of_its_index(states):
    frame = shuffled(states)
    reread = pd.read_csv(io.StringIO(frame.to_csv()), index_col=0)  # its columns are text
    for given in frame, reread, pd.concat({"rate": frame}, axis=1):
        assert psimpi.phi(given, 0) == pytest.approx(expm(Q))
    assert psimpi.phi_multiply(frame, [1, 0, 0], 0) == pytest.approx(expm(Q)[:, 0])


def test_a_dataframe_may_be_the_mass_matrix():
    mass = pd.DataFrame([[1, 4], [2, 1]], ["a", "b"], ["b", "a"])
    expected = expm(np.linalg.solve([[4, 1], [1, 2]], A))
    assert psimpi.phi(psimpi.Operator(A, mass), 0) == pytest.approx(expected)


@pytest.mark.parametrize(
    "axes",
    [
        {},
        {"index": [1, 2, 3]},
        {"columns": [0, 0.5, 1]},
        {"index": ["r2", "r1", "r3"], "columns": ["c1", "c2", "c3"]},
        {"index": [0.1, 0.2, 0.3], "columns": 0.1 * np.arange(1, 4)},
    ],
)
def test_a_dataframe_without_labels_in_common_is_taken_as_it_stands(axes):
    assert psimpi.phi(pd.DataFrame(Q, **axes), 0) == pytest.approx(expm(Q))


def test_a_dataframe_whose_labels_cannot_be_matched_is_refused():
    births = pd.crosstab(pd.Series([0, 1, 2], name="from"), pd.Series([1, 2, 3], name="to"))
    with pytest.raises(InputError, match=r"the matrix cannot be matched.* label '3'.*to_numpy"):
        psimpi.phi(births, 0)
    with pytest.raises(InputError, match=r"mass matrix cannot be matched.* 'a' is repeated"):
        psimpi.Operator(Q, pd.DataFrame(np.eye(3), list("aab"), list("aba")))


def test_a_pivot_tables_totals_get_a_warning(read):
    (warning,) = read("from,a,b,All|a,-2,1,-1|b,0,-3,-3|All,-2,-2,-4").warnings
    assert "'All', are taken for part of the matrix" in warning


def test_a_series_and_a_mass_matrix_take_the_order_of_the_matrix():
    frame, b = shuffled(["b", "c", "a"]), pd.Series({"a": 3, "b": 1, "c": 2})
    mass = pd.DataFrame(np.diag(b), b.index, b.index)
    operator = copy.deepcopy(psimpi.Operator(frame, mass))
    expected = expm(Q / [[1], [2], [3]]) @ [1, 2, 3]
    assert psimpi.phi_multiply(operator, b, 0) == pytest.approx(expected)
    with pytest.raises(InputError, match=r"b cannot be matched with the matrix.* label 'z'"):
        psimpi.phi_multiply(frame, b.rename({"a": "z"}), 0)
