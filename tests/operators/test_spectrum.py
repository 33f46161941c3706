import re

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from mpi4py import MPI
from scipy import sparse

from models.hard_matrices import HARD_MATRICES
from models.references import a1_dense, a1_slow_eigenpairs
from psimpi.backends import eigensolvers
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import InputError
from psimpi.operators.assembly import operator_matrix
from psimpi.spectrum import half_plane as spectrum
from psimpi.spectrum import half_plane_proofs as bounds
from psimpi.spectrum.half_plane import UNDECIDED, require_left_half_plane

# The members of the closed left half-plane with an eigenvalue on the axis, by construction.
ON_THE_AXIS = re.compile("rates|neumann|.*nilpotent|one-entry|zero|skew-undamped|imaginary")


def verdict(a):
    return require_left_half_plane(DistMatrix.from_numpy(a))


def named_eigenvalue(a):
    with pytest.raises(InputError, match="use method auto") as refusal:
        verdict(a)
    return complex(re.search(r"eigenvalue ([^ ,]+)", str(refusal.value))[1].replace("i", "j"))


def hidden(*blocks):
    """A dense, non-normal matrix with the eigenvalues of the blocks."""
    a = scipy.linalg.block_diag(*blocks)
    V = np.eye(len(a)) + np.random.default_rng(2).standard_normal(a.shape) / (3 * len(a) ** 0.5)
    return V @ a @ np.linalg.inv(V)


def stiff_sparse(n, rightmost):
    """𝒜₁'s spectrum, moved, under a sparse similarity that defeats every bound."""
    a = a1_dense(n) + (rightmost - a1_slow_eigenpairs(n, 1)[0][0]) * np.eye(n)
    shear = np.diag(3.0 * (np.arange(n - 1) % 2), 1)
    return (np.eye(n) + shear) @ a @ (np.eye(n) - shear)


def rotation(real, imag):
    return np.array([[real, imag], [-imag, real]])


@pytest.fixture
def large(monkeypatch):
    """Have matrices of modest order take the paths of large ones, which gather nothing."""
    monkeypatch.setattr(spectrum, "SMALL_ORDER", 70)
    monkeypatch.setattr(DistMatrix, "to_numpy", None)


@pytest.fixture
def bounds_only(monkeypatch):
    for solver in (eigensolvers.Scipy, eigensolvers.Slepc):
        monkeypatch.setattr(solver, "eigenvalues", None)
        monkeypatch.setattr(solver, "outermost", None)


@pytest.mark.parametrize("name", HARD_MATRICES)
def test_each_hard_matrix_gets_its_verdict(name, backend):
    case = HARD_MATRICES[name]
    if not case.left_half_plane:
        expected = np.linalg.eigvals(case.array).real.max()
        assert named_eigenvalue(case.array).real == pytest.approx(expected, rel=1e-5)
    elif ON_THE_AXIS.match(name):
        assert abs(named_eigenvalue(case.array).real) <= 1e-7 * np.abs(case.array).max()
    else:
        assert verdict(case.array) is None


@pytest.mark.parametrize(
    ("a", "text"),
    [
        ([[3.5]], "3.5,"),
        ([[0.0]], "0,"),
        ([[-1, 1], [1, -1]], r"0 \(to within 2e-15\),"),
        (rotation(0, 2), r"-?2i \(to within"),
        (rotation(1, 2), r"1[+-]2i,"),
        (1e-310j * np.array([[0, 1], [-1, 0]]), "1e-310,"),
        (1e300 * rotation(1, 0.5), r"1e\+300[+-]5e\+299i,"),
    ],
)
def test_the_refusal_names_the_eigenvalue(a, text, backend):
    with pytest.raises(InputError, match=f"has the eigenvalue {text}"):
        verdict(a)


@pytest.mark.petsc
def test_slepc_serves_the_types_that_it_can_hold(petsc):
    real, complex_ = (eigensolvers.eigensolver(MPI.COMM_WORLD, np.dtype(t)) for t in "dD")
    assert isinstance(real, eigensolvers.Slepc)
    assert isinstance(complex_, eigensolvers.Slepc) == (petsc.ScalarType is np.complex128)


@pytest.mark.parametrize(("name", "n"), [("A1", 3000), ("A2", 35**2), ("A2", 47**2), ("A2", 50**2)])
def test_large_operators_pass_by_bounds_though_scaling_rounds_them(name, n, grid, bounds_only):
    assert require_left_half_plane(0.013 * operator_matrix(name, n, grid)[0]) is None


def test_a_definite_matrix_passes_by_its_pivots(large, bounds_only):
    second = np.eye(100, k=-1) - 2 * np.eye(100) + np.eye(100, k=1)
    assert verdict(-second @ second + np.eye(100, k=1) - np.eye(100, k=-1)) is None


@pytest.mark.parametrize("side", [1, -1])
def test_bounds_prove_no_more_than_is_true(side):
    """The rightmost eigenvalue of the second difference is −4·sin²(π/(2n + 2))."""
    shift = 4 * np.sin(np.pi / 102) ** 2 + side * 1e-9
    a = sparse.csr_array(np.eye(50, k=-1) + (shift - 2) * np.eye(50) + np.eye(50, k=1))
    assert bounds.scaled_discs_lie_left(a) == (side < 0)
    assert bounds.numerical_range_lies_left(a) == (side < 0)


def test_factors_that_might_fill_in_are_not_attempted():
    n, rng = 8000, np.random.default_rng(3)
    scattered = sparse.csr_array((np.ones(5 * n), rng.integers(n, size=(2, 5 * n))), (n, n))
    assert bounds.cheap_factors(scattered - 50 * sparse.eye_array(n)) is None


@pytest.mark.slow_except("petsc-0.5", "scipy--0.5")
@pytest.mark.parametrize("rightmost", [-0.5, 0, 0.5])
def test_a_slow_eigenvalue_of_a_large_stiff_matrix_is_found(rightmost, large, backend):
    a = stiff_sparse(1000, rightmost)
    if rightmost < 0:
        assert verdict(a) is None
    else:
        assert named_eigenvalue(a) == pytest.approx(rightmost, abs=1e-5)


def test_what_cannot_be_settled_is_a_warning(large, backend, monkeypatch):
    monkeypatch.setattr(eigensolvers, "RESTARTS", 2)
    assert verdict(hidden(np.diag(-np.logspace(-3, 6, 150)))) == UNDECIDED


@pytest.mark.mpi
class TestOnEveryRankCount:
    @pytest.mark.parametrize(("name", "n"), [("A1", 1), ("A1", 64), ("A2", 4), ("A2", 100)])
    def test_the_operators_pass(self, name, n, grid, backend):
        assert require_left_half_plane(operator_matrix(name, n, grid)[0]) is None

    @pytest.mark.parametrize("n", [2, 80])
    def test_a_small_matrix_is_refused(self, n, backend):
        a = hidden(np.diag([0.25, *-np.arange(1.0, n)]))
        assert named_eigenvalue(a) == pytest.approx(0.25)

    @pytest.mark.parametrize("real", [-0.25, 0, 0.25])
    def test_a_large_dense_matrix_is_searched_in_place(self, real, large, backend):
        scales = np.logspace(-8, 8, 90)
        a = hidden(rotation(real, 3), np.diag([-1, -1.5, *-np.linspace(4, 5, 86)]))
        a *= np.divide.outer(scales, scales)
        if real < 0:
            assert verdict(a) is None
        else:
            value = named_eigenvalue(a)
            assert (value.real, abs(value.imag)) == pytest.approx((real, 3))

    def test_a_large_complex_matrix_is_refused(self, large, backend):
        a = hidden(np.diag([0.5 - 2j, 1j - 1, -1.5, -2, *(-5 + 1j * np.linspace(-1, 1, 86))]))
        assert named_eigenvalue(a) == pytest.approx(0.5 - 2j)


def read_public(path):
    if path.suffix == ".mat":
        return scipy.io.loadmat(path)["A"]
    if path.suffix == ".mtx":
        return scipy.io.mmread(path)
    _, n, _, count = np.fromfile(path, ">i4", 4)
    lengths, cols = np.split(np.fromfile(path, ">i4", n + count, offset=16).astype(int), [n])
    values = np.fromfile(path, ">f8", count, offset=4 * (4 + n + count)).astype(float)
    return sparse.coo_array((values, (np.repeat(np.arange(n), lengths), cols)))


@pytest.mark.shared
@pytest.mark.parametrize(
    ("name", "scale", "rightmost"),
    [
        *[(f"{name}.mat", 1, None) for name in ("building", "pde", "heat", "iss")],
        ("orsirr_1.mtx", 1, None),
        ("gr_30_30.mtx", -1, None),
        ("bfw62b.petsc", 1, None),
        ("gr_30_30.mtx", 1, 12),
        ("iss.mat", -1, 0.307),
        ("bfw62a.petsc", 1, 9.22),
        ("rdb200.petsc", 1, 5.69),
    ],
)
def test_each_public_matrix_gets_its_verdict(name, scale, rightmost, shared_matrices, backend):
    a = scale * read_public(shared_matrices / name)
    if rightmost is None:
        assert verdict(a) is None
    else:
        assert named_eigenvalue(a).real == pytest.approx(rightmost, rel=5e-3)
