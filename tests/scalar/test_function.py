"""A function that the library has never heard of gets right actions through the protocol alone."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

import psimpi
from models.sparse_models import a2_sparse, laplacian, second_difference, vector_error
from psimpi.action import routes
from psimpi.action.request import Request
from psimpi.scalar.function import Function


@dataclass(frozen=True)
class Cos(Function):
    def values(self, x):
        return np.cos(x)


@dataclass(frozen=True)
class Tanh(Function):
    def values(self, x):
        return np.tanh(x)

    def poles(self, reach):
        count = int(reach / np.pi) + 2
        return 1j * np.pi * (np.arange(-count, count) + 0.5)

    def residues(self, poles):
        return np.ones(len(poles))


MATRICES = {
    "symmetric": 3 * laplacian(10),
    "convection": a2_sparse(10) / 200,
    "complex": (2 + 0.5j) * second_difference(100),
}
B = np.random.default_rng(0).standard_normal(100)


def apply(a, *functions):
    with psimpi.Operator(a) as operator:
        request = Request(tuple((f,) for f in functions), 1e-10)
        return routes.apply(operator, request.on([B[: a.shape[0]]]))


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("route", ["Chebyshev", "shift and invert", "whole function"])
def test_the_cosine(steer, route, name):
    steer(first=[route])
    a = MATRICES[name]
    answer = apply(a, Cos(), Cos(t=0.4, weight=-3))
    expected = [scipy.linalg.cosm(a.toarray()) @ B, -3 * scipy.linalg.cosm(0.4 * a.toarray()) @ B]
    assert (answer.route, answer.outcome.warnings) == (route, ())
    for found, exact in zip(answer.value[..., 0], expected, strict=True):
        assert vector_error(found, exact) < max(3 * answer.outcome.error_estimate, 1e-13) < 3e-10


def test_without_a_recipe_a_defective_matrix_takes_another_route(steer):
    steer(first=["whole function"])
    a = sparse.csr_array(np.eye(6, k=1) - 2 * np.eye(6))
    answer = apply(a, Cos())
    assert answer.route != "whole function"
    assert vector_error(answer.value[0, :, 0], scipy.linalg.cosm(a.toarray()) @ B[:6]) < 1e-10


def test_declared_poles_are_subtracted(steer):
    steer(first=["poles taken out"])
    a = 3j * second_difference(100) - 0.2 * sparse.eye_array(100)
    values, vectors = np.linalg.eigh(second_difference(100).toarray())
    answer = apply(a, Tanh())
    assert answer.route == "poles taken out"
    expected = vectors @ (np.tanh(3j * values - 0.2) * (vectors.T @ B))
    assert vector_error(answer.value[0, :, 0], expected) < 1e-10
