"""ψ on vectors where exp(tA) grows, against the sine transform and closed forms."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.fft import dst
from scipy.sparse.linalg import aslinearoperator

import psimpi
from models.action_models import LONG, PI, scalar_phi
from models.sparse_models import vector_error
from petsc_models import mat_of, shell_of

pytestmark = pytest.mark.filterwarnings("error")

N = 20_000
B = np.random.default_rng(0).standard_normal(N)
# c·L + s·I
SPECTRA = {
    "reaction": (64, 64),
    "strong reaction": (1024, 1024),
    "within 5000": (2500, 5000),
    "wholly growing": (-64, 0),
    "stiff and wholly growing": (-1e8, 0),
    "stiff with a few growing": (4e8, 3000),
}
FAR_RIGHT = 11_000  # ψ is 0 there, and exp still fits a long double


def line(c, s, n=N):
    """c·L + s·I, and its eigenvalues."""
    a = sparse.diags_array([1.0 * c, s - 2.0 * c, 1.0 * c], offsets=[-1, 0, 1], shape=(n, n))
    return a.tocsr(), s - 4 * c * np.sin(np.arange(1, n + 1) * PI / (2 * n + 2)) ** 2


def psi(z, ell):
    z = z.astype(np.clongdouble if np.iscomplexobj(z) else np.longdouble)
    return 1 / scalar_phi(np.where(z.real > FAR_RIGHT, FAR_RIGHT, z), ell)


def by_modes(values, b):
    y = dst(values * dst(b * LONG(1), 1, norm="ortho"), 1, norm="ortho")
    return y.astype(complex if np.iscomplexobj(y) else float)


@pytest.mark.parametrize("ell", [pytest.param(1, marks=pytest.mark.slow), 2, 3])
@pytest.mark.parametrize("name", SPECTRA)
def test_real_spectra(name, ell):
    a, z = line(*SPECTRA[name])
    assert vector_error(psimpi.psi_multiply(a, B, ell), by_modes(psi(z, ell), B)) < 1e-10


@pytest.mark.petsc
@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize("name", SPECTRA)
def test_real_spectra_on_ranks(name):
    a, z = line(*SPECTRA[name])
    is_stiff = name.startswith("stiff")
    if MPI.COMM_WORLD.size > (2 if is_stiff else 3):
        pytest.skip("thousands of parallel solves take too long on crowded cores")
    with mat_of(a) as mat:
        for ell in (2,) if is_stiff else (1, 2, 3):
            assert vector_error(psimpi.psi_multiply(mat, B, ell), by_modes(psi(z, ell), B)) < 1e-10


@pytest.mark.petsc
@pytest.mark.mpi
def test_a_shell_with_growing_modes():
    a, z = line(64, 64, 2000)
    with shell_of(a) as shell:
        y = psimpi.psi_multiply(shell, B[:2000], 1)
    assert vector_error(y, by_modes(psi(z, 1), B[:2000])) < 1e-10


def test_a_backward_problem_without_entries():
    a, z = line(1e4, 0, 2000)
    y = psimpi.psi_multiply(aslinearoperator(a), B[:2000], 2, t=-1)
    assert vector_error(y, by_modes(psi(-z, 2), B[:2000])) < 1e-10


@pytest.mark.parametrize(("kind", "ell"), [("constant_source", 1), ("linear_source", 2)])
@pytest.mark.parametrize("spectrum", [(64, 64), (-1e6, 0), (1e7, 1000)])
def test_sources(spectrum, kind, ell):
    (a, z), u0, uT = line(*spectrum, 2000), B[:2000], B[-2000:]
    near = np.minimum(z, FAR_RIGHT)
    evolved = np.where(z < FAR_RIGHT, psi(z, ell) * np.exp(near), z**ell)
    expected = by_modes(psi(z, ell), uT) - by_modes(evolved, u0)
    assert vector_error(getattr(psimpi.problems, kind)(a, u0, uT, 1.0), expected) < 1e-10


def blocks(*diagonals):
    p, q, r, s = map(sparse.diags_array, diagonals)
    return sparse.block_array([[p, q], [r, s]], format="csr")


def test_a_stiff_triangular_matrix_with_a_few_growing_modes():
    p, q, s = np.random.default_rng(1).uniform(-1e7, 0, (3, 2000))
    p[:5] = 3, 30, 300, 900, 3000
    u, v = B[:2000], B[2000:4000]
    upper = psi(p, 1) * u + q * (psi(p, 1) - psi(s, 1)) / (p - s) * v
    y = psimpi.psi_multiply(blocks(p, q, 0 * q, s), B[:4000], 1)
    assert vector_error(y, np.append(upper, psi(s, 1) * v).astype(float)) < 1e-10


def rotations(m):
    x, y = np.random.default_rng(2).uniform(-100, 100, (2, m))
    return blocks(x, -y, y, x), x + 1j * y


def test_growing_pairs():
    a, z = rotations(1000)
    w = psi(z, 2) * (B[:1000] + 1j * B[1000:2000])
    y = psimpi.psi_multiply(a, B[:2000], 2)
    assert vector_error(y, np.append(w.real, w.imag).astype(float)) < 1e-10


def test_growing_pairs_without_entries_are_refused_for_that():
    with pytest.raises(psimpi.NumericalError, match="grow and modes that oscillate"):
        psimpi.psi_multiply(aslinearoperator(rotations(N // 2)[0]), B, 1)


def test_an_adjacency_matrix():
    n, weight = 400, 10.0
    b, a = B[:n], sparse.csr_array(weight * (1 - np.eye(n)))
    values = psi(np.array([-weight, weight * (n - 1)]), 1).astype(float)
    expected = values[0] * (b - b.mean()) + values[1] * b.mean()
    assert vector_error(psimpi.psi_multiply(a, b, 1), expected) < 1e-10


@pytest.mark.parametrize("spectrum", [(-64, 720), (-1000, 900), (-1e8, 800)])
def test_an_underflow_is_about_zero(spectrum):
    assert abs(psimpi.psi_multiply(line(*spectrum, 2000)[0], B[:2000], 1)).max() < 1e-300


def test_a_result_lost_in_rounding_is_about_zero(only_route):
    only_route("Chebyshev")
    mode = np.sin(np.arange(1, 2001) * PI / 2001).astype(float)
    with pytest.warns(psimpi.AccuracyWarning, match="negligible"):
        assert abs(psimpi.psi_multiply(line(64, 150, 2000)[0], mode, 1)).max() < 1e-11
