"""Several orders in one call: each as accurate as alone, from one chain."""

from functools import partial

import numpy as np
import pytest

import psimpi
from models.references import a1_dense, a2_dense, long_functions, relative_error
from psimpi.dense import routes as matrices

RANDOM = np.random.default_rng(0).standard_normal((12, 12))
MATRICES = {
    "damped": RANDOM - 5 * np.eye(12),
    "stiff": a1_dense(12),
    "decaying": RANDOM - 200 * np.eye(12),
    "complex": (1 + 2j) * RANDOM - 9 * np.eye(12),
    "growing": np.array([[50.0, 51], [49, 50]]),
    "sparse": a2_dense(64) / 4,
    "singular": 300 * (np.roll(np.eye(70), 1, 0) + np.roll(np.eye(70), -1, 0) - 2 * np.eye(70)),
}


@pytest.mark.mpi
@pytest.mark.slow_except("auto-phi-stiff", "auto-psi-damped", "double-phi-decaying")
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("function", ["phi", "psi"])
@pytest.mark.parametrize("precision", ["auto", "double", "extended"])
@pytest.mark.filterwarnings("ignore::psimpi.AccuracyWarning")
def test_each_member_is_as_accurate_as_its_own_call(name, function, precision):
    a, call = MATRICES[name], getattr(psimpi, function)
    A, exact = psimpi.DistMatrix.from_numpy(a, block=5), getattr(long_functions(a, 3), function)
    orders = [3, 1, 2] if (function, name) == ("psi", "singular") else [3, 0, 1]
    values, report = call(A, orders, precision=precision, report=True)
    for ell, value in zip(orders, values, strict=True):
        alone = relative_error(call(A, ell, precision=precision).to_numpy(None), exact(ell))
        error = relative_error(value.to_numpy(None), exact(ell))
        assert error <= max(10 * alone, 5e-16 if precision == "extended" else 5e-15), ell
        assert error <= 100 * report.error_estimate


@pytest.mark.parametrize(("function", "orders"), [("phi", [0, 1, 2, 3]), ("psi", [1, 2, 3])])
def test_a_damped_matrix_shares_its_chain(function, orders):
    call = partial(getattr(psimpi, function), MATRICES["damped"], shortcuts=False, report=True)
    values, report = call(orders)
    assert report.products < 0.7 * sum(call(ell)[1].products for ell in orders)
    exact = getattr(long_functions(MATRICES["damped"], 3), function)
    assert max(map(relative_error, values, map(exact, orders))) < 5e-15


@pytest.mark.slow_except("invertible")
@pytest.mark.parametrize("name", ["invertible", "nearly singular", "singular", "growing"])
def test_a_stiff_list_above_the_small_order(name):
    ring = np.roll(np.eye(100), 1, 0) + np.roll(np.eye(100), -1, 0) - 2 * np.eye(100)
    shift = {"invertible": -0.5, "nearly singular": -1e-5, "singular": 0, "growing": 30}[name]
    a = 200 * ring + shift * np.eye(100)
    for ell, value in enumerate(psimpi.phi(a, range(4))):
        assert relative_error(value, long_functions(a, 3).phi(ell)) < 5e-16


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_repeats_are_copies_in_the_callers_order(method):
    a = MATRICES["stiff"]
    values = psimpi.psi(a, np.array([2, 1, 2]), method)
    assert not np.shares_memory(values[0], values[2])
    for ell, value in zip([2, 1, 2], values, strict=True):
        assert relative_error(value, long_functions(a, 3).psi(ell)) < 1e-8


def test_nothing_to_compute():
    values, report = psimpi.phi(RANDOM, (), report=True)
    assert (values, report.products, report.error_estimate) == ([], 0, 0)
    assert [x.shape for x in psimpi.phi(np.zeros((0, 0)), [0, 1])] == [(0, 0)] * 2


@pytest.mark.parametrize("ell", [[1, 33], [1.0], [[1]], [True], "12", {1, 2}])
def test_a_bad_order_is_refused(ell):
    with pytest.raises(psimpi.InputError, match="ell is"):
        psimpi.phi(RANDOM, ell)


def test_the_memory_check_counts_every_result(monkeypatch, without_small_route):
    counts = []
    monkeypatch.setattr(matrices, "require_room", lambda *arguments: counts.append(arguments[-1]))
    psimpi.phi(RANDOM, 3)
    psimpi.phi(RANDOM, [3, 0, 3])
    assert counts[1] == counts[0] + 2


def test_each_doubtful_member_warns():
    with pytest.warns(psimpi.AccuracyWarning) as caught:
        _, report = psimpi.phi([[0, 1e10], [-1e10, 0]], [0, 1], precision="double", report=True)
    assert len(caught) == len(report.warnings) == 2
