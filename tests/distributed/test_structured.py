"""The matrix types and builders that the shortcuts rest on."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from layouts import grids, integers, whole
from psimpi import DistMatrix
from psimpi.backends import kernels
from psimpi.distributed import powers
from psimpi.distributed.algebra import I
from psimpi.distributed.extended import Extended
from psimpi.distributed.lowrank import compress
from psimpi.distributed.multiprecision import MultiPrecision, digit_count
from psimpi.distributed.resolvents import Resolvents, inverse_norm
from psimpi.distributed.sparse import replicated_sparse

pytestmark = pytest.mark.mpi


def banded(n, kind):
    return np.triu(np.tril(integers(n, n, kind), 2), -1)


def test_the_install_compiled_the_kernel():
    assert kernels.library() is not None


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("series", [[2.0, -1, 3, 1], [1.0, 0, 0, 2, -1]])
def test_a_sparse_polynomial_is_exact_on_integers(compiled, kind, series, monkeypatch):
    if not compiled:
        monkeypatch.setattr(kernels, "library", lambda: None)
    a = banded(75, kind)
    expected = sum(c * np.linalg.matrix_power(a, k) for k, c in enumerate(series))
    for grid in grids():
        A = DistMatrix.from_numpy(a, grid, 5)
        assert_array_equal(
            whole(powers.polynomial(replicated_sparse(A), np.array(series), A)), expected
        )


def test_a_dense_matrix_is_not_replicated():
    assert replicated_sparse(DistMatrix.from_numpy(np.ones((70, 70)))) is None


@pytest.mark.parametrize("kind", [float, complex])
def test_resolvents_sum_to_the_inverse_of_a_polynomial(kind):
    a = banded(30, kind) - 60 * np.eye(30)
    poles = np.array([1j, -1j, 2])  # of (z² + 1)(z − 2)
    weights = 1 / (3 * poles**2 - 4 * poles + 1)
    A = DistMatrix.from_numpy(a, grids()[-1], 4)
    (found,) = Resolvents(scipy.sparse.csr_array(a), poles, A.grid).sums([weights], A)
    assert_allclose(
        whole(found) @ (a @ a + np.eye(30)) @ (a - 2 * np.eye(30)), np.eye(30), 0, 1e-11
    )
    exact = np.linalg.norm(np.linalg.inv(a), np.inf)
    assert exact / 2 < inverse_norm(scipy.sparse.csr_array(a)) < exact * 1.001


@pytest.mark.parametrize("kind", [float, complex])
def test_a_matrix_of_small_rank_is_factored_and_a_full_one_is_not(kind):
    a = (integers(90, 40, kind) * 0.3 ** np.arange(40)) @ integers(40, 90)
    A = DistMatrix.from_numpy(a, grids()[-1], 16)
    factors = compress([A], 0, 45)
    assert abs(whole(factors.left @ factors.right) - a).max() < 1e-14 * abs(a).max()
    assert compress([A + 1e-10 * I], 0, 45) is None


def test_double_double_arithmetic_keeps_ninety_bits():
    a = np.random.default_rng(0).standard_normal((7, 7))
    A = Extended.of(DistMatrix.from_numpy(a, grids()[-1], 2))
    B = Fraction(1, 3) * A + Fraction(1, 7) * I
    product = B @ B
    exact = np.vectorize(Fraction)
    b = exact(a) / 3 + exact(np.eye(7)) / 7
    assert abs(exact(whole(product.high)) + exact(whole(product.low)) - b @ b).max() < 2.0**-90


@pytest.mark.parametrize("turn", [1, 1j])
def test_multiple_precision_keeps_the_bits_that_were_asked_for(turn):
    a = 1e40 * np.random.default_rng(0).standard_normal((7, 7))
    A = MultiPrecision.of(DistMatrix.from_numpy(turn * a, grids()[-1], 2), digit_count(7, 300))
    third = Fraction(1, 3) * A
    rest, exact = (turn**2).real * (third @ third), np.vectorize(Fraction)
    wanted = exact(a) @ exact(a) / 9
    for _ in range(6):  # each pass takes 53 more bits off both
        head = DistMatrix.from_numpy(wanted.astype(A.digits.dtype), grids()[-1], 2)
        rest, wanted = rest - A.promote(head), wanted - exact(wanted.astype(float))
    assert abs(whole(rest.dense())).max() < 2.0**-300 * 1e80
