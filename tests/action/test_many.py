"""Many times, many terms and many columns in one call, from Python and from a config."""

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from launching import ROOT, run_program
from models.sparse_models import (
    by_sines,
    scalar_phi,
    second_difference,
    second_difference_spectrum,
    vector_error,
)
from petsc_models import mat_of, vec_of, whole
from psimpi import InputError, phi_combination, phi_multiply, psi_multiply

pytestmark = pytest.mark.filterwarnings("error")

N = 400
A, Z = 50 * second_difference(N), 50 * second_difference_spectrum(N)
TERMS = np.random.default_rng(0).standard_normal((4, N, 3))
BLOCK, B = TERMS[0], TERMS[0, :, 0]
MULTIPLY = {"phi": phi_multiply, "psi": psi_multiply}
each_function = pytest.mark.parametrize(("function", "ell"), [("phi", 0), ("phi", 2), ("psi", 1)])


def exact(function, ell, t, b, z=Z):
    if b.ndim == 2:
        return np.transpose([exact(function, ell, t, column, z) for column in b.T])
    values = scalar_phi(t * z, ell)
    return by_sines(values if function == "phi" else 1 / values, b)


def combined(terms, t):
    return sum(t**k * exact("phi", k, t, b) for k, b in enumerate(terms))


def assert_each_close(results, expected):
    for y, value in zip(results, expected, strict=True):
        assert vector_error(y, value) < 1e-9


@each_function
@pytest.mark.parametrize("t", [0.3, 2, np.float32(0.5), 0.0, -0.01])
def test_one_time_keeps_the_shape(function, ell, t):
    y = MULTIPLY[function](A, B, ell, t=t)
    assert vector_error(y, exact(function, ell, float(t), B)) < 1e-9


TIMES = {
    "one": [0.5],
    "unsorted": (1.0, 0.001, 3.0, 0.2),
    "with zero": np.linspace(0, 1, 4),
    "negative": [0.5, -0.02, -0.001],
    "repeated": [0.7, 0.1, 0.7],
    "range": range(3),
}


@each_function
@pytest.mark.parametrize("name", TIMES)
def test_a_sequence_of_times_adds_a_leading_axis(function, ell, name):
    y = MULTIPLY[function](A, B, ell, t=TIMES[name])
    assert y.shape == (len(TIMES[name]), N)
    assert_each_close(y, [exact(function, ell, t, B) for t in TIMES[name]])


@each_function
@pytest.mark.parametrize("a", [A, A.toarray()], ids=["sparse", "dense"])
def test_times_with_a_complex_block(function, ell, a):
    block = BLOCK + 1j * TERMS[1]
    y = MULTIPLY[function](a, block, ell, t=[1.0, 0.1])
    assert_each_close(y, [exact(function, ell, t, block) for t in (1.0, 0.1)])


@pytest.mark.parametrize("b", [B, BLOCK], ids=["vector", "block"])
def test_no_times_give_an_empty_result(b):
    assert psi_multiply(A, b, 1, t=[]).shape == (0, *b.shape)
    assert phi_combination(A, [b, b], t=[]).shape == (0, *b.shape)


@pytest.mark.parametrize(
    "t", [np.nan, np.inf, complex(0, np.inf), "soon", None, [1, np.nan], [[1, 2]], [1, [2]]]
)
def test_a_bad_time_is_refused(t):
    with pytest.raises(InputError, match=r"\bt\b"):
        phi_multiply(A, B, 1, t=t)
    with pytest.raises(InputError, match=r"\bt\b"):
        phi_combination(A, [B, B], t=t)


@pytest.mark.parametrize("count", [1, 2, 4])
@pytest.mark.parametrize("terms", [TERMS[:, :, 0], TERMS], ids=["vectors", "blocks"])
def test_a_combination_at_one_time_and_at_many(terms, count):
    terms, times = list(terms[:count]), [2.0, 0.0, 0.05, -0.01]
    assert vector_error(phi_combination(A, terms), combined(terms, 1.0)) < 1e-9
    assert vector_error(phi_combination(A, terms, t=0.3), combined(terms, 0.3)) < 1e-9
    assert_each_close(phi_combination(A, terms, t=times), [combined(terms, t) for t in times])


def test_a_combination_with_zero_and_complex_terms():
    terms = [0 * B, 1j * B, 0 * B, B[::-1]]
    y, report = phi_combination(A, terms, t=0.5, report=True)
    assert vector_error(y, combined(terms, 0.5)) <= 10 * report.error_estimate <= 1e-9


@pytest.mark.parametrize("terms", [[], [B, B[1:]], [B, BLOCK]], ids=["none", "short", "mixed"])
def test_terms_that_do_not_fit_are_refused(terms):
    with pytest.raises(InputError):
        phi_combination(A, terms)


@pytest.mark.petsc
@pytest.mark.mpi
def test_times_give_a_list_for_a_vec():
    times = [1.0, 0.0, 0.2]
    with mat_of(A) as a, vec_of(B) as b, vec_of(B[::-1]) as c:
        for results, expected in [
            (psi_multiply(a, b, 1, t=times), [exact("psi", 1, t, B) for t in times]),
            (phi_combination(a, [b, c], t=times), [combined([B, B[::-1]], t) for t in times]),
        ]:
            assert isinstance(results, list)
            assert_each_close(map(whole, results), expected)
            for y in results:
                y.destroy()


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: psi_multiply(A, B, 1, **options),
        lambda **options: phi_multiply(A, BLOCK, 0, t=[0.1, 1.0], **options),
        lambda **options: phi_combination(A, [B, B], **options),
    ],
    ids=["psi_multiply", "phi_multiply", "phi_combination"],
)
def test_progress_shows_a_bar_and_changes_no_result(call, capfd):
    quiet = call()
    assert capfd.readouterr() == ("", "")
    assert np.array_equal(call(progress=True), quiet)
    printed = capfd.readouterr()
    assert not printed.out
    assert "|" in printed.err


def run(directory, b, *overrides):
    sparse.save_npz(directory / "a.npz", A)
    np.save(directory / "b.npy", b)
    arguments = ["matrix.file=a.npz", "vectors=b.npy", "ell=1", *overrides]
    finished = run_program(None, ROOT / "config.yaml", *arguments, cwd=directory)
    assert finished.returncode == 0, finished.stderr
    return directory / "results"


def test_the_config_takes_a_mass_matrix_and_times(tmp_path):
    sparse.save_npz(tmp_path / "m.npz", sparse.csr_array(sparse.eye_array(N) + A / 300))
    y = np.load(run(tmp_path, B, "matrix.mass=m.npz", "times=[1, 0.25]") / "result.npy")
    assert_each_close(y, [exact("psi", 1, t, B, Z / (1 + Z / 300)) for t in (1, 0.25)])


def test_the_config_names_the_variable_of_the_mass_matrix(tmp_path):
    scipy.io.savemat(tmp_path / "both.mat", {"K": A, "M": sparse.eye_array(N) + A / 300})
    y = np.load(run(tmp_path, B, "matrix.mass=both.mat", "matrix.mass_variable=M") / "result.npy")
    assert vector_error(y, exact("psi", 1, 1, B, Z / (1 + Z / 300))) < 1e-9


def test_other_formats_put_the_times_side_by_side(tmp_path):
    results = run(tmp_path, BLOCK, "times=[1, 0.25]", "output.format=mtx")
    expected = np.hstack([exact("psi", 1, t, BLOCK) for t in (1, 0.25)])
    assert vector_error(scipy.io.mmread(results / "result.mtx"), expected) < 1e-9
