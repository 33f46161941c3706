"""Coefficients and polynomial schemes, against long floats and exact arithmetic."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from psimpi import DistMatrix
from psimpi.dense import pade, polynomials, taylor
from psimpi.distributed.grid import own_grid


@pytest.mark.parametrize(("d", "ell"), [(1, 0), (7, 0), (7, 1), (9, 4)])
def test_the_pade_coefficients_are_mpmaths(d, ell):
    with mpmath.workdps(80):
        p, q = mpmath.pade([1 / mpmath.factorial(ell + k) for k in range(2 * d + 1)], d, d)
    assert_allclose(np.array(pade.numerator(d, ell), float), np.array(p, float), 1e-15, 1e-60)
    assert_allclose(np.array(pade.denominator(d, ell), float), np.array(q, float), 1e-15)


@pytest.mark.parametrize("shift", [0.0, 1e-9, 2.5, 256.0])
def test_the_taylor_coefficients_are_kummer_functions(shift):
    with mpmath.workdps(60):
        for j, k in [(0, 3), (1, 0), (2, 400), (32, 0), (32, 250)]:
            exact = mpmath.hyp1f1(k + 1, k + j + 1, -shift) / mpmath.factorial(k + j)
            found = taylor.series(j, shift, 400)[k]
            assert abs(found.numerator / exact / found.denominator - 1) < 1e-25


@pytest.mark.parametrize("degree", range(26))
def test_a_polynomial_is_right_and_costs_what_the_plan_counts(degree):
    shift = DistMatrix.from_numpy(np.roll(np.eye(30), 1, axis=1), own_grid(), 30)
    series = np.arange(1.0, degree + 2)
    before = own_grid().meter.flops
    value = polynomials.polynomial(shift, series)
    assert_array_equal(value.local[0], np.pad(series, (0, 29 - degree)))
    assert own_grid().meter.flops - before == 2 * 30**3 * polynomials.polynomial_cost(degree)


@pytest.mark.parametrize("degree", polynomials.GEOMETRIC_DEGREES)
def test_a_geometric_sum_has_unit_coefficients(degree):
    shift = DistMatrix.from_numpy(np.eye(12, k=1), own_grid())
    expected = [0] + [1] * degree + [0] * (11 - degree)
    assert_allclose(polynomials.geometric_sum(shift, degree).local[0], expected, 0, 1e-15)
