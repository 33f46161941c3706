"""The paper's table and figures, against its printed values and against long floats."""

import mpmath
import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import psimpi
from checks.paper_large import RANDOM_LIMIT, SLOW_LIMIT, random_error, slow_error
from experiments import figure1, figure2, figure4, matrices, table1
from launching import ROOT, run_python
from models.references import a2_dense, long_psi


@pytest.fixture(scope="module")
def grid():
    with psimpi.Grid(MPI.COMM_SELF) as grid:
        yield grid


@pytest.fixture(scope="module")
def errors(grid):
    return table1.measure(grid)


@pytest.mark.slow
def test_table_1_has_the_printed_errors_for_degrees_6_and_7(errors):
    assert matrices.a1_root(1024)[1] == 19
    assert errors.against_papers[:2] == pytest.approx([7.9e-8, 1.1e-9], rel=0.1, abs=0)
    assert errors.against_accurate[:2] == pytest.approx([7.9e-8, 1.1e-9], rel=0.1, abs=0)


def test_table_1_has_the_printed_bounds():
    bounds = [table1.bound(d) for d in (6, 7, 8, 9)]
    assert bounds == pytest.approx([1.9e-6, 3.4e-8, 4.8e-10, 5.4e-12], rel=0.1, abs=0)


@pytest.mark.slow
def test_the_printed_floor_of_table_1_is_the_error_of_its_reference(errors):
    floor = errors.of_papers_reference
    # It is rounding in expm, so only its order carries over from one library to another.
    assert 9.7e-12 < floor < 9.7e-10
    assert errors.against_papers[2:] == pytest.approx([floor, floor], rel=0.2, abs=0)
    assert errors.against_accurate[2] < 9.7e-11 / 5
    assert errors.against_accurate[3] < 5.4e-12


def test_the_accurate_reference_of_table_1_is_right_to_rounding():
    B, _ = matrices.a1_root(48)
    assert abs(B).sum(axis=1).max() > 3.6  # as near θ as at n = 1024, so the series is as slow
    assert np.abs(table1.accurate_psi1(B) - long_psi(B, 1)).sum(axis=1).max() < 2e-15


@pytest.mark.parametrize("ell", [2, 16])
def test_h_is_right_near_zero_and_far_from_it(grid, ell):
    def C(z):
        return abs(1 - mpmath.hyp1f1(1, ell + 1, 2 * z) / mpmath.hyp1f1(1, ell + 1, z))

    points = np.array([0, 1e-6, 0.3, 7, 80])
    with mpmath.workdps(40):
        expected = [float(C(1j * z) - 2 * C(-z)) for z in points.tolist()]
    assert figure1.h(ell, points, grid) == pytest.approx(expected, abs=1e-13)


def test_figure_2_retraces_the_librarys_iteration(grid):
    history = figure2.iterate(grid, 44)
    assert history.updates == pytest.approx(history.reported, abs=1e-13)
    assert history.errors[-1] < 1e-13 < 0.1 < history.errors[0]


def test_the_kronecker_form_is_a2():
    assert np.array_equal(matrices.a2(49).toarray(), a2_dense(49))


@pytest.mark.petsc
def test_slepc_finds_both_ends_of_the_kronecker_spectrum(grid):
    values, _ = matrices.a2_spectrum(2500)
    found = figure4.slepc_ends(grid, 2500, -values[-1])
    assert found == pytest.approx([*values[:3], *values[-3:]], abs=1e-7)


@pytest.mark.parametrize(
    ("error_of", "n", "limit"), [(random_error, 900, RANDOM_LIMIT), (slow_error, 2209, SLOW_LIMIT)]
)
def test_the_large_checks_see_an_error_in_the_small_part_of_psi(error_of, n, limit):
    a, identity = matrices.a2(n), sparse.eye_array(n)
    # exp(𝒜₂) is far below rounding, so ψ₂ = I − 𝒜₂ − (I + 𝒜₂)⁻¹. The last term is the small part.
    linear = aslinearoperator(identity - a)
    small = LinearOperator(a.shape, splu((identity + a).tocsc()).solve)
    assert error_of(linear - small) < limit < error_of(linear - (1 + 1e-5) * small)


def test_the_driver_writes_a_figure_and_its_numbers_on_two_ranks(tmp_path):
    options = ["--only", "figure5", "--figure5-n=25", f"--output={tmp_path}"]
    done = run_python(2, ROOT / "drivers/reproduce.py", *options)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "figure5.png").read_bytes().startswith(b"\x89PNG")
    last = np.genfromtxt(tmp_path / "figure5.csv", delimiter=",", names=True)[-1]
    psi = long_psi(a2_dense(25), 2)
    phi = np.linalg.inv(psi)
    expected = 1 / (np.linalg.cond(phi, np.inf) * np.linalg.norm(phi, np.inf))
    assert last["reciprocal"] == pytest.approx(expected, rel=1e-6)
