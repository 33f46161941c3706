"""Each shortcut against the plain chain, on matrices that suit it and on ones made to fool it."""

from functools import cache

import numpy as np
import pytest

import psimpi
from models.references import a1_dense, a1_psi2, a1_slow_eigenpairs, a2_dense, relative_error

N = 320


def shuffled(a):
    order = np.random.default_rng(0).permutation(len(a))
    return a[order][:, order]


def second_difference(n, ends=2):
    a = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    a[0, 0] = a[-1, -1] = -ends
    return a


def with_block(a, block):
    """Put a small block in the place of the last unknowns, tied to the rest by one tiny entry."""
    a, k = a.copy(), len(block)
    a[-k:], a[:, -k:] = 0, 0
    a[-k:, -k:] = block
    a[-1, 0] = a[0, -1] = 1e-9
    return a


def gaussian(n):
    return np.random.default_rng(1).standard_normal((n, n)) / np.sqrt(n)


MATRICES = {
    "stiff": lambda: a1_dense(N),
    "stiff, shuffled": lambda: shuffled(a1_dense(N)),
    "stiff, complex": lambda: (1 + 0.3j) * a1_dense(N // 2),
    "stiff, singular": lambda: 1e4 * second_difference(N, ends=1),
    "stiff, periodic": lambda: (
        1e4 * (np.roll(np.eye(N), 1, 0) + np.roll(np.eye(N), -1, 0)) - 20003 * np.eye(N)
    ),
    "exp vanishes": lambda: a2_dense(324),
    "mild": lambda: 0.01 * a2_dense(324),
    "dense": lambda: 30 * (gaussian(N) - 1.1 * np.eye(N)),
    "dense, stiff": lambda: -1e4 * gaussian(N) @ gaussian(N).T * np.linspace(1, 1.5, N),
    "dense, Hermitian": lambda: -1e4 * gaussian(N) @ gaussian(N).T,
    # Made to fool a trigger.
    "eigenvalue at a root of T": lambda: with_block(a1_dense(N), [[-1.0]]),
    "a hidden oscillation": lambda: with_block(a2_dense(324), [[0, 500], [-500, 0]]),
    "a hidden growing mode": lambda: with_block(a2_dense(324), [[9.0]]),
    "a late hump": lambda: with_block(a1_dense(N), 12 * np.eye(8, k=1) - 3 * np.eye(8)),
    "half the modes slow": lambda: (
        np.kron(second_difference(N // 2), np.diag([1e3, 1e-2])) - 5 * np.eye(N)
    ),
    "modes just above rounding": lambda: (
        np.kron(second_difference(N // 2), np.diag([1e3, 1e-2])) - 30 * np.eye(N)
    ),
    "oscillatory": lambda: 40 * (np.eye(N, k=1) - np.eye(N, k=-1)) - 0.5 * np.eye(N),
    "graded": lambda: (
        50 * second_difference(N) * 2.0 ** (20 * (np.arange(N) % 2 - np.arange(N)[:, None] % 2))
    ),
    "triangular": lambda: np.diag(-np.logspace(-2, 6, N)) + np.eye(N, k=1) / 100,
}


@cache
def run(name, function, ell, shortcuts):
    call = getattr(psimpi, function)
    return call(MATRICES[name](), ell, shortcuts=shortcuts, precision="double", report=True)


@pytest.fixture(autouse=True)
def _with_dense_products(steer):
    steer(never=["small", "eigenvectors", "partial fractions", "Chebyshev", "poles taken out"])


@pytest.mark.slow_except("psi-2-stiff", "psi-2-a hidden growing mode")
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize(("function", "ell"), [("psi", 1), ("psi", 2), ("psi", 4), ("phi", 2)])
@pytest.mark.filterwarnings("ignore::psimpi.AccuracyWarning")
def test_shortcuts_agree_with_the_plain_chain(name, function, ell):
    (fast, report), (plain, _) = (run(name, function, ell, flag) for flag in (True, False))
    gap = relative_error(fast, plain)
    assert gap <= 100 * report.error_estimate
    if gap > 1e-14:
        # Then the problem is ill-conditioned, and the plain chain must be about as far off.
        exact = getattr(psimpi, function)(MATRICES[name](), ell, precision="extended")
        assert relative_error(fast, exact) <= max(1e-14, 10 * relative_error(plain, exact))


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("stiff", {"low rank", "rational start"}),
        ("stiff, shuffled", {"low rank", "rational start"}),
        ("stiff, singular", {"low rank", "linear start"}),
        ("dense, stiff", {"linear start"}),
        ("dense, Hermitian", {"resolvent", "Chebyshev series"}),
        ("mild", {"sparse seed", "linear start"}),
        ("eigenvalue at a root of T", {"linear start"}),
    ],
)
def test_the_measured_structure_picks_the_path(name, kinds):
    report, plain = (run(name, "psi", 2, flag)[1] for flag in (True, False))
    assert kinds <= {level.kind for level in report.levels}
    assert {level.kind for level in plain.levels} == {"seed", "doubling", "linear start"}
    assert report.products < plain.products


def test_a_chain_is_left_out_only_where_exp_is_proved_to_vanish():
    fast = 1e3 * second_difference(N) - 90 * np.eye(N)
    for a, levels in ((fast, 1), (with_block(fast, [[-20.0]]), 2)):
        value, report = psimpi.psi(a, 2, precision="double", report=True)
        assert min(len(report.levels), 2) == levels
        assert relative_error(value, psimpi.psi(a, 2, shortcuts=False)) < 1e-14


@pytest.mark.parametrize("shortcuts", [True, False])
def test_the_slow_modes_and_the_remainder_keep_their_digits(shortcuts):
    a, value = a1_dense(N), run("stiff", "psi", 2, shortcuts)[0]
    # Storing ψ, whose entries are as large as A's, already costs this much.
    rounding = 2.0**-53 * np.linalg.norm(a, np.inf)
    eigenvalues, vectors = a1_slow_eigenpairs(N)
    # ψ + A is bounded, so it does not magnify the reference vectors' own error.
    exact = vectors * (eigenvalues**2 / (np.expm1(eigenvalues) - eigenvalues) + eigenvalues)
    assert abs((value + a) @ vectors - exact).max() <= 2 * rounding * abs(vectors).max()
    assert np.linalg.norm((value + a) - (a1_psi2(N) + a), np.inf) <= 8 * rounding
