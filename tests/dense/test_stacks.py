"""Stacks of the shape (..., n, n): each member as it would be alone, and named when it fails."""

import tracemalloc

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import psimpi
from models.references import long_phi, long_psi, relative_error
from psimpi.backends import kernels

pytestmark = pytest.mark.filterwarnings("error")

AT_POLE = np.diag([2j * np.pi, -1])


def stack_of(shape, kind=float):
    """Norms range from 0.01 to 300."""
    rng = np.random.default_rng(len(shape))
    parts = rng.standard_normal((2, *shape)) / np.sqrt(shape[-1])
    noise = parts[0] + 1j * parts[1] if kind is complex else parts[0]
    return 10 ** rng.uniform(-2, 2, (*shape[:-2], 1, 1)) * (noise / 2 - np.eye(shape[-1]))


@pytest.mark.parametrize(("shape", "kind"), [((2, 3, 3, 3), float), ((4, 6, 6), complex)])
@pytest.mark.parametrize("tol", [None, 1e-8])
def test_each_member_is_right_and_is_what_it_would_be_alone(shape, kind, tol):
    stack = stack_of(shape, kind)
    for function, exact, ell in ((psimpi.phi, long_phi, 0), (psimpi.psi, long_psi, 1)):
        values = function(stack, ell, tol=tol)
        assert (values.shape, values.dtype) == (shape, kind)
        for index in np.ndindex(shape[:-2]):
            assert relative_error(values[index], exact(stack[index], ell)) <= (tol or 1e-15)
            assert np.array_equal(values[index], function(stack[index], ell, tol=tol))


@pytest.mark.slow
def test_members_of_every_kind_share_a_stack():
    half = np.random.default_rng(0).standard_normal((40, 40, 2)) @ [1, 1j]
    growing, tiny = np.diag(np.linspace(-5, 60, 40)) + half / 9, 1e-300 * half
    members = [-50 * half @ half.conj().T, growing, 1e12 * (half / 20 - np.eye(40)), tiny]
    for value, a in zip(psimpi.psi(members, 1), members, strict=True):
        assert relative_error(value, long_psi(a, 1)) < 1e-13


def test_a_list_of_orders_gives_a_list_of_stacks():
    stack, orders = stack_of((3, 4, 4)) / 10, [2, 0, 2, 1]
    found = psimpi.psi(stack, orders)
    for values, ell in zip(found, orders, strict=True):
        for value, a in zip(values, stack, strict=True):
            assert relative_error(value, long_psi(a, ell)) < 1e-15
    assert not np.shares_memory(found[0], found[2])


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.tolist(),
        lambda x: x.astype(np.float32),
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.int8),
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        lambda x: np.broadcast_to(x, x.shape),
    ],
)
def test_any_type_and_layout(form):
    nilpotent = np.arange(6.0).reshape(2, 3, 1, 1) * np.array([[0, 1], [0, 0]])
    assert np.array_equal(psimpi.phi(form(nilpotent), 0), np.eye(2) + nilpotent)


@pytest.mark.parametrize("shape", [(0, 3, 3), (2, 0, 3, 3), (4, 0, 0)])
def test_an_empty_stack_gives_an_empty_result(shape):
    assert psimpi.psi(np.zeros(shape), 1).shape == shape
    values, report = psimpi.phi(np.zeros(shape, complex), 1, report=True)
    assert (values.shape, values.dtype, report.n) == (shape, complex, shape[-1])


@pytest.mark.parametrize(
    ("bad", "error", "cause"),
    [
        ([[0, np.nan], [0, 0]], psimpi.InputError, "NaN at row 1, column 2"),
        ([[0, 0], [0, -np.inf]], psimpi.InputError, "Inf at row 2, column 2"),
        (AT_POLE, psimpi.NumericalError, "pole"),
    ],
)
def test_a_bad_member_is_named(bad, error, cause):
    stack = stack_of((3, 4, 2, 2), complex)
    stack[2, 1] = bad
    with pytest.raises(error, match=rf"member \(2, 1\) of the stack: .*{cause}"):
        psimpi.psi(stack, 1)
    with pytest.raises(error, match=rf"member 9 of the stack: .*{cause}"):
        psimpi.psi(stack.reshape(12, 2, 2), 1)


def test_doubtful_members_are_named_and_the_report_has_their_warnings():
    stack = stack_of((5, 2, 2), complex)
    stack[[1, 3]] = AT_POLE * (1 + 1e-11)
    with pytest.warns(psimpi.AccuracyWarning) as caught:
        _, report = psimpi.psi(stack, 1, report=True)
    assert [str(w.message) for w in caught] == list(report.warnings)
    assert [text.split(":")[0] for text in report.warnings] == [
        "Member 1 of the stack",
        "Member 3 of the stack",
    ]
    assert {w.filename for w in caught} == {__file__}


def test_the_report_is_that_of_the_worst_member():
    stack = stack_of((30, 5, 5))
    alone = [psimpi.phi(a, 1, tol=1e-6, report=True)[1] for a in stack]
    worst = max(alone, key=lambda report: report.error_estimate)
    _, report = psimpi.phi(stack, 1, tol=1e-6, report=True)
    assert (report.n, report.error_estimate) == (5, worst.error_estimate)
    assert report.levels == worst.levels


def test_threads_change_no_bit_and_memory_stays_near_the_result(capsys):
    angles = np.linspace(0, 50, 300_000, dtype=np.float32)
    stack = angles[:, None, None] * np.array([[0, 1], [-1, 0]], np.float32)
    with threadpool_limits(1):
        alone = psimpi.phi(stack, 0)
    tracemalloc.start()
    with threadpool_limits(2):
        shared = psimpi.phi(stack, 0, progress=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(alone, shared)
    assert np.abs(shared[:, 0, 1] - np.sin(angles.astype(float))).max() < 3e-16
    assert peak < 2 * shared.nbytes
    assert "members" in capsys.readouterr().err


def test_a_result_that_cannot_fit_is_refused():
    with pytest.raises(psimpi.InputError, match="pass the stack in parts"):
        psimpi.phi(np.broadcast_to(np.eye(3), (10**12, 3, 3)), 0)


@pytest.mark.parametrize("options", [{"method": "paper", "degree": 13}, {"shortcuts": False}, {}])
def test_the_other_methods_and_a_build_without_kernels(monkeypatch, options):
    if not options:
        monkeypatch.setattr(kernels, "library", lambda: None)
    stack = stack_of((2, 3, 3))
    for value, a in zip(psimpi.psi(stack, 2, **options), stack, strict=True):
        assert relative_error(value, long_psi(a, 2)) < 1e-12
