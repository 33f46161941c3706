"""Derivatives on vectors and gradients: each route against long floats, and each other."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import psimpi
from models.derivative_models import long_derivative
from models.problem_models import rod_elements
from models.sparse_models import (
    by_sines,
    second_difference,
    second_difference_spectrum,
    vector_error,
)
from petsc_models import mat_of, vec_of, whole

pytestmark = pytest.mark.filterwarnings("error")

N, RNG = 12, np.random.default_rng(0)
LINE, DRIFT = (
    second_difference(N),
    sparse.csr_array(sparse.eye_array(N, k=-1) - sparse.eye_array(N)),
)
STIFFNESS, MASS = rod_elements(np.linspace(0, 1, N) ** 1.5)
PENALTY = sparse.csr_array(LINE + DRIFT - sparse.diags_array(1e17 * np.eye(N)[0]))
E, B, W = (
    sparse.csr_array(LINE * RNG.random((N, N))),
    RNG.standard_normal(N),
    RNG.standard_normal((3, N)),
)
# The plan, A, M, the function and the times.
CASES = {
    "series": ("Chebyshev", 30 * LINE, None, "psi", 2, [1.0, 0.0, 0.1]),
    "long series": ("Chebyshev", LINE, None, "phi", 1, [-90j, 3j, 1.0]),
    "complex": ("Chebyshev", (1 + 2j) * LINE + DRIFT, None, "psi", 0, [-1.0, -0.5, -0.1]),
    "series with mass": ("Chebyshev", STIFFNESS, MASS, "phi", 0, [0.01, 0.02, 0.03]),
    "poles": ("poles taken out", 9 * (DRIFT - DRIFT.T) + LINE, None, "psi", 1, [1.0, 0.0, 0.7]),
    "resolvent": ("shift and invert", 1e3 * STIFFNESS, MASS, "psi", 1, [1.0, 0.5, 1e-3]),
    "iterative": ("iterative solves", STIFFNESS, MASS, "phi", 2, [1.0, 0.5, 0.3]),
    "a penalty": ("shift and invert", PENALTY, None, "phi", 1, [1.0, 2.0, 3.0]),
    "substeps": ("substeps", 12 * DRIFT + 9 * (DRIFT - DRIFT.T), None, "phi", 2, [1.0, 0.3, 0.8]),
    "inverse": ("two steps", 4 * DRIFT, None, "psi", 1, [1.0, 0.0, 0.5]),
    "whole": (
        "whole function",
        40 * sparse.eye_array(N) + 30 * LINE,
        MASS * N,
        "psi",
        1,
        [1.0, 0.1, 0.0],
    ),
}


def exact_gradient(a, mass, function, ell, times, w, b):
    terms = (
        long_derivative(a, mass, function, ell, t, np.outer(b, x.conj()), is_gradient=True)[1]
        for t, x in zip(times, w, strict=True)
        if t
    )
    full = sum(terms) * (a.toarray() != 0)
    return full if a.dtype.kind == "c" else full.real


@pytest.mark.parametrize("name", CASES)
def test_each_route(name, steer):
    plan, a, mass, function, ell, times = CASES[name]
    steer(first=[plan])
    op, route = psimpi.Operator(a, mass), plan.replace("iterative solves", "shift and invert")
    b, w = (B + 1j * W[0], W - 1j * B) if name in ("long series", "complex") else (B, W)
    found, report = getattr(psimpi, f"{function}_gradient")(op, w, b, ell, t=times, report=True)
    error = vector_error(
        found.toarray().ravel(), exact_gradient(a, mass, function, ell, times, w, b).ravel()
    )
    assert report.route == route
    assert error < 10 * report.error_estimate
    y, dy, report = getattr(psimpi, f"{function}_frechet")(op, E, ell, b=b, t=times, report=True)
    assert report.route == route
    for t, value, slope in zip(times, y, dy, strict=True):
        expected = long_derivative(a, mass, function, ell, t, E, b)
        assert vector_error(value, expected[0][:, 0]) < 1e-10
        assert (
            vector_error(slope, expected[1][:, 0]) < 10 * report.error_estimate
            if t
            else not slope.any()
        )


@given(st.integers(0, 10**6), st.sampled_from(["psi", "phi"]), st.integers(0, 3), st.booleans())
def test_the_gradient_and_the_derivative_agree(seed, function, ell, is_complex):
    rng = np.random.default_rng(seed)
    n, t = int(rng.integers(1, 200)), rng.uniform(0.1, 1, 2)

    def draw(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    pattern = np.eye(n) + (rng.random((n, n)) < 3 / n)
    a, e = (sparse.csr_array(pattern * draw(n, n) / 2) for _ in range(2))
    b, w = draw(n, 2), draw(2, n, 2)
    found = getattr(psimpi, f"{function}_gradient")(a, w, b, ell, t=t)
    slope = getattr(psimpi, f"{function}_frechet")(a, e, ell, b=b, t=t)[1]
    size = np.linalg.norm(w) * np.linalg.norm(slope)
    assert abs(np.vdot(found.toarray(), e.toarray()).real - np.vdot(w, slope).real) <= 1e-9 * size


@pytest.mark.parametrize(
    "form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_array, np.array]
)
def test_the_gradient_has_the_form_of_the_matrix(form):
    a = LINE + DRIFT
    given = form(a.toarray())
    found, full = (
        psimpi.psi_gradient(given, W[0], B, 1),
        long_derivative(a, None, "psi", 1, 1, np.outer(B, W[0]), is_gradient=True)[1],
    )
    assert type(found) is type(given)
    if form is np.array:
        assert np.allclose(found, full, rtol=0, atol=1e-11)
    else:
        places = sparse.coo_array(given)
        assert np.allclose(
            sparse.coo_array(found).data, full[places.row, places.col], rtol=0, atol=1e-11
        )


def test_a_stored_zero_has_a_gradient():
    a = sparse.csr_array(([0.0, 0.0], [1, 0], [0, 1, 2]))
    assert np.allclose(psimpi.phi_gradient(a, [2, 3], [5, 7], 0).data, [14, 15])


def test_an_operator_with_only_products_has_derivatives_but_no_gradient():
    slope = psimpi.phi_frechet(aslinearoperator(LINE), aslinearoperator(E), 1, b=B)[1]
    assert vector_error(slope, long_derivative(LINE, None, "phi", 1, 1, E, B)[1][:, 0]) < 1e-10
    with pytest.raises(psimpi.InputError, match="only products"):
        psimpi.phi_gradient(aslinearoperator(LINE), B, B, 1)


@pytest.mark.parametrize(
    ("w", "t", "message"),
    [
        (B[1:], 1.0, r"w has the shape \(11,\), but needs \(12,\)"),
        (B, [1, 2], r"needs \(2, 12\).*axis for the times"),
        (W, 1.0, r"w has the shape \(3, 12\)"),
        (np.where(np.eye(3, N, 2), np.inf, W), [1, 2, 3], r"w\[0\] is not finite in row 3"),
        (W[:0], [], "at least one time"),
    ],
)
def test_a_bad_w_is_refused(w, t, message):
    with pytest.raises(psimpi.InputError, match=message):
        psimpi.psi_gradient(LINE, w, B, 1, t=t)


def test_a_long_series_keeps_few_vectors(steer):
    n, t = 10_000, 1500j
    a, b, z = (
        second_difference(n),
        np.random.default_rng(1).standard_normal(n),
        second_difference_spectrum(n),
    )
    steer(first=["Chebyshev"])
    tracemalloc.start()
    found, report = psimpi.phi_gradient(a, b, b, 0, t=t, tol=1e-8, report=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert report.matvecs > 9000
    assert peak < 400 * 8 * n
    assert found.data @ a.data == pytest.approx(
        (b @ by_sines(t * z * np.exp(t * z), b + 0j)).real, rel=1e-7
    )


@pytest.mark.mpi
@pytest.mark.petsc
@pytest.mark.slow_except("series", "resolvent")
@pytest.mark.parametrize("name", ["series", "resolvent", "iterative", "substeps", "whole"])
def test_on_petscs_ranks(name, steer):
    plan, a, mass, function, ell, times = CASES[name]
    steer(first=[plan])
    with (
        mat_of(a) as mat,
        mat_of(E) as e,
        vec_of(B) as b,
        vec_of(W[0]) as w,
        psimpi.Operator(mat, mass) as op,
    ):
        found = getattr(psimpi, f"{function}_gradient")(op, [w], b, ell, t=times[:1])
        _, slope = getattr(psimpi, f"{function}_frechet")(op, e if mass is None else E, ell, b=b)
        first, last = found.getOwnershipRange()
        own = sparse.csr_array(found.getValuesCSR()[::-1], (last - first, N)).toarray()
        expected = exact_gradient(a, mass, function, ell, times[:1], W[:1], B)
        assert np.allclose(own, expected[first:last], rtol=0, atol=1e-10 * np.abs(expected).max())
        assert (
            vector_error(whole(slope), long_derivative(a, mass, function, ell, 1, E, B)[1][:, 0])
            < 1e-10
        )


@pytest.mark.mpi
@pytest.mark.parametrize("plan", ["Chebyshev", "whole function"])
def test_a_distmatrix_gives_one(plan, steer):
    a = (LINE + DRIFT).toarray()
    steer(first=[plan])
    with psimpi.Grid() as grid:
        given = psimpi.DistMatrix.from_numpy(a, grid, 2)
        found = psimpi.phi_gradient(given, W[0], B, 1).to_numpy(None)
        slope = psimpi.phi_frechet(given, E.toarray(), 1, b=B)[1]
    expected = long_derivative(a, None, "phi", 1, 1, np.outer(B, W[0]), is_gradient=True)[1]
    assert vector_error(found.ravel(), expected.ravel()) < 1e-10
    assert W[0] @ slope == pytest.approx(np.vdot(expected, E.toarray()), rel=1e-9)
