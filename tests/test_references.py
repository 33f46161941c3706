"""The references are held against closed forms and against each other."""

import math

import mpmath
import numpy as np
import pytest

from models import references
from models.hard_matrices import HARD_MATRICES
from models.references import a1_dense, long_functions, long_phi, long_psi, relative_error

ROUNDING = 2.3e-16


def scalar_phi(z, ell):
    return mpmath.hyp1f1(1, ell + 1, z) / math.factorial(ell)


@pytest.mark.parametrize("ell", [0, 1, 2, 32])
@pytest.mark.parametrize(
    ("x", "coupling", "y"), [(-1, 1e9, -2), (0, 5, -600), (1e-200, 1, 40), (2j * np.pi, 1, -3 + 9j)]
)
def test_long_floats_match_the_closed_form_of_a_triangular_matrix(x, coupling, y, ell):
    a = np.array([[x, coupling], [0, y]])
    for computed, power in [(long_phi(a, ell), 1), (long_psi(a, ell), -1)]:
        with mpmath.workdps(60):
            fx, fy = (scalar_phi(z, ell) ** power for z in (x, y))
            slope = (fx - fy) / (mpmath.mpmathify(x) - y)
            exact = np.array([[fx, coupling * slope], [0, fy]], complex)
        assert relative_error(computed, exact) < ROUNDING


def test_the_precision_rises_until_a_cancelling_result_is_certain():
    N = 1e30 * np.array([[1.0, -1], [1, -1]])
    assert relative_error(long_psi(N, 1), np.eye(2) - N / 2) < ROUNDING


def test_the_remainder_keeps_the_digits_that_the_linear_part_hides():
    z = -1e6
    expected = 1 / (-1 - z)
    assert long_functions([[z]], 2).remainder(2)[0, 0] + 1 == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("ell", [0, 1, 3])
@pytest.mark.parametrize("name", ["nested-lists", "imaginary-2"])
def test_scipys_routes_agree_with_long_floats_on_a_mild_matrix(name, ell):
    a = HARD_MATRICES[name].given
    assert relative_error(references.scipy_phi(a, ell), long_phi(a, ell)) < 1e-12
    assert relative_error(references.scipy_psi_accurate(a, ell), long_psi(a, ell)) < 1e-12
    assert relative_error(references.scipy_psi_quick(a, ell), long_psi(a, ell)) < 1e-12


def test_the_spectral_route_for_a1_agrees_with_long_floats():
    assert relative_error(references.a1_psi2(24), long_psi(a1_dense(24), 2)) < ROUNDING


def test_the_slow_eigenpairs_are_those_of_a1():
    a = a1_dense(40)
    values, vectors = references.a1_slow_eigenpairs(40, 3)
    np.testing.assert_allclose(values, np.sort(np.linalg.eigvals(a).real)[:-4:-1], rtol=1e-11)
    assert relative_error(a @ vectors, vectors * values) < 1e-12


def test_the_relative_error_is_by_rows_and_never_nan():
    assert relative_error([[1, 1], [0, 4]], [[0, 0], [0, 4]]) == 0.5
    assert relative_error([[np.nan]], [[1]]) == math.inf
