import numpy as np
import pytest
from scipy import sparse

from models.references import a1_dense, a2_dense
from psimpi.operators.stencils import a1, a2


def as_sparse(entries, n):
    return sparse.csr_array((entries.values, (entries.rows, entries.cols)), (n, n))


@pytest.mark.parametrize(("stencil", "reference"), [(a1, a1_dense), (a2, a2_dense)])
@pytest.mark.parametrize("rows", [range(0), range(1), range(5, 17), range(30, 36)], ids=str)
def test_a_stencil_gives_the_rows_asked_for_and_no_others(stencil, reference, rows):
    expected = np.zeros((36, 36))
    expected[rows] = reference(36)[rows]
    np.testing.assert_array_max_ulp(as_sparse(stencil(36, rows), 36).toarray(), expected, maxulp=1)


def test_a2_is_its_differential_operator_on_a_quadratic():
    """Central differences are exact for u = x(1 − x)·y(1 − y), which vanishes on the boundary."""
    m = 9
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(1, m + 1) / (m + 1)] * 2))
    p, q = x * (1 - x), y * (1 - y)
    expected = -2 * (p + q) - 10 * x * (1 - 2 * x) * q - 100 * y * (1 - 2 * y) * p
    actual = as_sparse(a2(m * m, range(m * m)), m * m) @ (p * q)
    np.testing.assert_allclose(actual, expected, atol=1e-13)


def test_the_norms_give_the_scalings_of_the_paper():
    def norm(stencil, n):
        return abs(as_sparse(stencil(n, range(n)), n)).sum(axis=1).max()

    assert np.ceil(np.log2(norm(a1, 1024) / 4)) == 19
    assert norm(a2, 10000) == 81608
