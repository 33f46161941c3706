import numpy as np
import pytest

import psimpi
from models.hard_matrices import HARD_MATRICES
from models.references import a1_dense, a2_dense, long_functions, relative_error

MATRICES = {
    "A1": a1_dense(40),
    "A2": a2_dense(36) / 100,
    "oscillatory": np.array([[-0.05, 47, 1], [-47, -0.05, 0], [0, 0, -1]]),
    "complex": np.array([[-1 + 3j, 0.5], [0.25j, -2]]),
    "small": np.array([[-0.5]]),
}


@pytest.mark.slow_except("psi-A2", "phi-complex")
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("function", ["psi", "phi"])
@pytest.mark.filterwarnings("ignore::psimpi.AccuracyWarning")
def test_the_error_is_the_seeds_and_the_estimate_follows_it(name, function):
    a = MATRICES[name]
    for ell in (1, 2, 5):
        exact = getattr(long_functions(a, 5), function)(ell)
        for degree, limit in ((7, 1e-5), (13, 1e-12)):
            value, report = getattr(psimpi, function)(a, ell, "paper", degree, report=True)
            error = relative_error(value, exact)
            assert error < limit
            assert error / 30 <= report.error_estimate <= max(30 * error, 1e-11)


def test_each_doubling_has_its_newton_schulz_history():
    a = a1_dense(40)
    report = psimpi.psi(a, 2, "paper", report=True)[1]
    s = int(np.ceil(np.log2(np.linalg.norm(a, np.inf) / 4)))
    doublings = [level for level in report.levels if level.kind == "doubling"]
    assert report.scaling == s
    assert [level.level for level in doublings] == list(range(1, s + 1))
    assert all(level.updates[-1] < 1e-12 * level.psi_norm < level.updates[0] for level in doublings)


def test_psi_0_is_the_exponential_of_minus_a():
    a = MATRICES["complex"]
    assert relative_error(psimpi.psi(a, 0, "paper", 13), long_functions(a, 0).psi(0)) < 1e-14


@pytest.mark.parametrize("a", [[[1.5]], [[0, 1], [-1, 0]], HARD_MATRICES["neumann-2d"].given])
def test_outside_its_domain_the_method_points_to_auto(a):
    with pytest.raises(psimpi.InputError, match="auto"):
        psimpi.psi(a, 1, "paper")
