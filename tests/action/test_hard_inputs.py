"""Operators that defeat a plain Krylov method: the answer is right, and its estimate honest."""

from functools import cache

import mpmath
import numpy as np
import pytest
import scipy.fft
from scipy import sparse
from scipy.linalg import expm, lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator

import psimpi
from models import long_action
from models.sparse_models import (
    a2_sparse,
    by_sines,
    graph_with_hubs,
    laplacian,
    laplacian_spectrum,
    scalar_phi,
    second_difference,
    second_difference_spectrum,
    vector_error,
)
from petsc_models import shell_of

pytestmark = pytest.mark.filterwarnings("error")

FUNCTIONS = {"phi0": ("phi", 0), "phi1": ("phi", 1), "psi1": ("psi", 1)}
each_function = pytest.mark.parametrize("name", FUNCTIONS)
ROUNDING = 2e-15  # of the expected values


def random(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def scalar(name, z):
    function, ell = FUNCTIONS[name]
    return scalar_phi(z, ell) if function == "phi" else 1 / scalar_phi(z, ell)


def check(name, a, b, expected, **options):
    function, ell = FUNCTIONS[name]
    y, report = getattr(psimpi, f"{function}_multiply")(a, b, ell, report=True, **options)
    error = vector_error(y.T, expected.T) if "t" in options else vector_error(y, expected)
    assert error < 1e-9
    assert error <= 10 * report.error_estimate + ROUNDING


@cache
def of_rates(up, down):
    """The generator of a ring with these rates, and its functions from 80 digits."""
    n = len(up)
    a = np.roll(np.diag(up), 1, axis=0) + np.roll(np.diag(down), -1, axis=0)
    a -= np.diag(np.add(up, down))
    augmented = np.block([[a, np.eye(n)], [np.zeros((n, 2 * n))]])
    with mpmath.workdps(80):
        whole = mpmath.expm(mpmath.matrix(augmented.tolist()))
        values = {"phi0": whole[:n, :n], "phi1": whole[:n, n:], "psi1": whole[:n, n:] ** -1}
    return a, {name: np.array(value.tolist(), float) for name, value in values.items()}


@each_function
@pytest.mark.parametrize(
    ("n", "rates"), [(500, (0.4, 6e9, 2e13, 3e3, 5e17, 0.0)), (400, (1.0, 1e14, 0.0))]
)
def test_a_stiff_decay_chain(name, n, rates):
    k = np.pad(rates, (0, n - len(rates)))
    a = sparse.diags_array([-k, k[:-1]], offsets=[0, -1], format="csr")
    _, values = of_rates(rates, (0.0,) * len(rates))
    check(name, a, np.eye(1, n)[0], np.pad(values[name][:, 0], (0, n - len(rates))))


@each_function
def test_a_stiff_markov_generator(name):
    # Each state's two rates have an exact sum, so that the columns sum to exactly zero.
    up = tuple(2.0**power for power in (-1, 40, 3, 60, -20, 25, 0))
    down = tuple(2.0**power for power in (1, 35, -8, 58, -2, 27, 10))
    ring, values = of_rates(up, down)
    order = np.random.default_rng(0).permutation(7 * 60)
    a = sparse.block_diag([sparse.csr_array(ring)] * 60, format="csr")[order][:, order]
    b = np.abs(random(60, 7))
    check(name, a, b.ravel()[order], (b @ values[name].T).ravel()[order])


@each_function
def test_a_markov_generator_on_a_tiny_vector(name):
    n = 400  # a walk on a ring, which the Fourier transform makes diagonal
    forward = sparse.eye_array(n, k=-1) + sparse.eye_array(n, k=n - 1)
    a = 30 * forward + 10 * forward.T - 40 * sparse.eye_array(n)
    turn = np.exp(-2j * np.arccos(np.longdouble(-1)) * np.arange(n) / n)
    b = np.abs(random(n))
    modes = scalar(name, 30 * turn + 10 / turn - 40) * scipy.fft.fft(b.astype(np.longdouble))
    check(name, a, 1e-300 * b, 1e-300 * scipy.fft.ifft(modes).real.astype(float))


@each_function
def test_a_schroedinger_operator(name):
    n = 2000
    a = 40j * second_difference(n) - 0.05 * sparse.eye_array(n)
    z = 40j * second_difference_spectrum(n) - 0.05
    check(name, a, random(n), by_sines(scalar(name, z), random(n)))


def of_oscillators(name, T, stiffness, damping, u, v):
    """f(T·[[0, 1], [−stiffness, −damping]])·(u, v) for each entry, from the two eigenvalues."""
    z = T * (-damping / 2 + 1j * np.sqrt(stiffness - damping**2 / 4))
    value = scalar(name, z)
    slope = value.imag / z.imag
    offset = value.real - slope * z.real
    return offset * u + slope * T * v, offset * v - slope * T * (stiffness * u + damping * v)


@pytest.mark.parametrize("T", [0.1, pytest.param(1.0, marks=pytest.mark.slow)])
@each_function
def test_damped_waves(name, T):
    n = 1000
    c, identity, b = (n + 1) ** 2, sparse.eye_array(n), random(2, n)
    a = T * sparse.block_array([[None, identity], [c * second_difference(n), -identity]])
    modes = scipy.fft.dst(b.astype(np.longdouble), type=1)
    modes = of_oscillators(name, T, -c * second_difference_spectrum(n), 1.0, *modes)
    check(name, a, b.ravel(), scipy.fft.idst(np.array(modes), type=1).astype(float).ravel())


@each_function
def test_damped_oscillators_of_many_frequencies(name):
    omega, b = np.linspace(1, 1500, 300), random(300, 2)
    a = sparse.block_diag([sparse.csr_array([[0, 1], [-(w**2), -0.02 * w]]) for w in omega])
    stiffness, damping = np.array([omega**2, 0.02 * omega], np.longdouble)
    expected = np.transpose(of_oscillators(name, 1, stiffness, damping, *b.T))
    check(name, a, b.ravel(), expected.astype(float).ravel())


def long_taylor(a, ell, b):
    """φ_ℓ(a)·b for ℓ = 0 or 1, by short Taylor steps of u′ = au + ℓb in long double."""
    steps = int(abs(a).sum(axis=1).max() / 4) + 1
    a, b = sparse.csr_array(a, dtype=np.longdouble), b.astype(np.longdouble)
    u = (1 - ell) * b
    for _ in range(steps):
        term = (a @ u + ell * b) / steps
        for k in range(2, 36):
            u, term = u + term, a @ term / (k * steps)
    return u


def convection(n=2000):
    central = sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(n, n))
    pulse = np.exp(-(((np.arange(1, n + 1) / (n + 1) - 0.25) / 0.05) ** 2))
    return 0.5 * n * (second_difference(n) / 50 - central), pulse


@pytest.mark.parametrize("ell", [0, 1])
def test_strong_convection(ell):
    a, pulse = convection()
    check(f"phi{ell}", a, pulse, long_taylor(a, ell, pulse).astype(float))


@pytest.mark.slow
def test_psi_of_strong_convection():
    a, pulse = convection()
    factors = lu_factor(expm(a.toarray()) - np.eye(len(pulse)))
    expected = lu_solve(factors, a @ pulse)
    expected += lu_solve(factors, a @ (pulse - long_taylor(a, 1, expected)).astype(float))
    check("psi1", a, pulse, expected)


@each_function
def test_a_linear_operator(name):
    a, b = laplacian(30), random(900)
    free = LinearOperator(a.shape, a.dot, dtype=float)
    check(name, free, b, by_sines(scalar(name, laplacian_spectrum(30)), b))


@pytest.mark.petsc
@pytest.mark.mpi
@each_function
def test_a_shell_mat(name):
    b = random(900)
    with shell_of(laplacian(30)) as shell:
        check(name, shell, b, by_sines(scalar(name, laplacian_spectrum(30)), b))


@each_function
def test_a_three_dimensional_laplacian(name):
    b = random(24**3)
    check(name, laplacian(24, 3), b, by_sines(scalar(name, laplacian_spectrum(24, 3)), b))


def test_a_graph_with_hubs():
    a, b = graph_with_hubs(3000), random(3000)
    check("phi0", a, b, long_taylor(a, 0, b).astype(float))


@pytest.mark.parametrize("n", [200, 400])
@pytest.mark.parametrize("name", ["phi0", "phi1"])
def test_a_complete_graph(name, n):
    b = random(n)
    mean = b.astype(np.longdouble).mean()
    on_mean, on_rest = scalar(name, np.array([n - 1, -1]))
    expected = (on_mean * mean + on_rest * (b - mean)).astype(float)
    check(name, sparse.csr_array(1 - np.eye(n)), b, expected)


@each_function
def test_as_many_columns_as_unknowns(name):
    z, b = -np.linspace(0, 500, 400), random(400, 400)
    check(name, sparse.diags_array(z), b, (scalar(name, z)[:, None] * b).astype(float))


def test_fifty_times():
    a, b, times = 0.01 * a2_sparse(30), random(900), np.linspace(0.02, 1, 50)
    expected = np.array([long_action.phi_action(t * a, 0, b) for t in times], float)
    check("phi0", a, b, expected, t=times)
