import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import psimpi


@pytest.mark.parametrize(
    ("a", "message"),
    [
        (np.ones((3, 4)), "3×4"),
        (np.ones((2, 2, 3)), "members must be square"),
        (np.ones(2), "two dimensions"),
        (3.0, "two dimensions"),
        ([["1", "2"], ["3", "4"]], "text"),
        ([[1, 2], [3]], "one length"),
        ([[None]], "numbers"),
        (object(), "of type object"),
        ([[1, np.inf], [0, 1]], "Inf at row 1, column 2"),
        (scipy.sparse.csr_array([[0, 0], [np.nan, 0]]), "NaN at row 2, column 1"),
        (np.ma.masked_equal([[1, 0], [0, 1]], 0), "masked"),
        (np.full((2, 2), -1e308), "scale it down"),
        (scipy.sparse.identity(3_000_000), "memory"),
    ],
)
def test_a_bad_matrix_is_refused_with_the_cause(a, message):
    with pytest.raises(ValueError, match=message):
        psimpi.psi(a, 1)


@pytest.mark.parametrize(
    "options",
    [{"ell": -1}, {"ell": 33}, {"ell": 2.5}, {"ell": True}, {"method": "lu"}, {"degree": 0}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(psimpi.InputError, match=next(iter(options))):
        psimpi.phi([[1]], **{"ell": 1, **options})


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_input_is_left_as_it_was(method):
    a = np.array([[-310.0, 0], [7400, -7400]])
    repeated = scipy.sparse.csr_array(([-1.0, -2, -3], [0, 0, 1], [0, 2, 3]))
    psimpi.psi(a, 2, method, 13)
    psimpi.psi(repeated, 2, method, 13)
    assert_array_equal(a, [[-310, 0], [7400, -7400]])
    assert repeated.data.tolist() == [-1, -2, -3]


def test_repeated_small_integers_do_not_wrap_round():
    a = scipy.sparse.coo_array((np.array([-100, -100], np.int8), ([0, 0], [0, 0])))
    assert_allclose(psimpi.psi(a, 1), [[200]], 1e-15)


def test_exact_numbers_are_numbers():
    assert_allclose(psimpi.phi([[Fraction(1, 2)]], 0), [[math.exp(0.5)]], 1e-15)


@pytest.mark.parametrize("z", [-1e300, -1e-300, 700.0])
def test_the_ends_of_the_range(z):
    assert_allclose(psimpi.psi([[z]], 1), [[z / math.expm1(z)]], 1e-14)


def test_results_are_double_arrays():
    assert psimpi.psi(np.eye(2, dtype=np.float32), 1).dtype == np.float64
    assert psimpi.psi(np.eye(2, dtype=np.complex64), 1).dtype == np.complex128
    assert psimpi.psi(np.zeros((0, 0)), 1).shape == (0, 0)
