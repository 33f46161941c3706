"""The problems over the ranks, with PETSc's Mats and Vecs, against dense forward solves."""

import math
from contextlib import ExitStack
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.linalg import expm

import psimpi
from models.problem_models import (
    CONSTANT,
    LINEAR,
    Tikhonov,
    Waveform,
    dense_generator,
    periodic_start,
    response_matrix,
    state,
    with_noise,
)
from models.sparse_models import (
    a2_sparse,
    laplacian,
    linear_elements,
    second_difference,
    vector_error,
)
from petsc_models import mat_of, shell_of, vec_of, whole
from psimpi import problems

pytestmark = [
    pytest.mark.petsc,
    pytest.mark.mpi,
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore:The matrix is complex and PETSc is built for real"),
]

WORLD = MPI.COMM_WORLD
M, T = 18, 0.01
N = M * M  # too large for the routes that form a whole function
X, Y = (v.ravel() for v in np.meshgrid(*[np.arange(1, M + 1) / (M + 1)] * 2))
U0, P = np.random.default_rng(0).standard_normal((2, N))
BUMP = np.exp(-((X - 0.4) ** 2 + (Y - 0.3) ** 2) / 0.03)
G = Waveform.of(2, 1, 8 / T, 0.4)
TIMES = [0.31 * T, 0, T]
# Each is A and the mass matrix.
MODELS = {
    "A2": (a2_sparse(M), None),
    "elements": (100 * laplacian(M), linear_elements(M)[1]),
    "heat": (100 * laplacian(M), None),
    "A2 with mass": (a2_sparse(M) / 10, sparse.diags_array(0.5 + X + Y)),
}
PROFILES = {"constant_source": CONSTANT, "linear_source": LINEAR, "source": G}
KINDS = ["from_average", *PROFILES, "periodic"]


def profile(t):
    """G, but quick to evaluate."""
    return 2 + math.cos(8 * t / T + 0.4)


def on_one_rank(compute):
    """A dense reference is computed once, since the ranks may share cores."""
    return WORLD.bcast(compute() if WORLD.rank == 0 else None)


@pytest.fixture
def made():
    """Enter a context until the test ends."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def on_petsc(made):
    def operator(a, mass=None, form=mat_of):
        return made(psimpi.Operator(made(form(a)), None if mass is None else made(mat_of(mass))))

    return operator


@cache
def exact_case(model, kind):
    """Return the vectors that the problem takes, and its true answer."""
    a = dense_generator(*MODELS[model])
    if kind == "from_average":
        return [state(a, 0 * P, P, CONSTANT, T) / T], [expm(t * a) @ P for t in TIMES]
    if kind == "periodic":
        start = periodic_start(a, P, G, T)
        return [P], [state(a, start, P, G, t) for t in TIMES]
    p = P / T ** (2 if kind == "linear_source" else 1)
    return [U0, state(a, U0, p, PROFILES[kind], T)], [p]


def solve(kind, operator, vectors, **options):
    """Return the answers as a list of whole arrays, and the report."""
    profiles = [profile] * (kind in ("source", "periodic"))
    found, report = getattr(problems, kind)(
        operator, *vectors, T, *profiles, report=True, **options
    )
    answers = list(found) if "times" in options else [found]
    if isinstance(vectors[0], np.ndarray):
        return answers, report
    arrays = [whole(vec) for vec in answers]
    for vec in answers:
        vec.destroy()
    return arrays, report


def check_exact(model, kind, operator, wrap, **options):
    data, truth = on_one_rank(lambda: exact_case(model, kind))
    options |= {} if kind in PROFILES else {"times": TIMES}
    found, report = solve(kind, operator, [wrap(x) for x in data], **options)
    error = max(vector_error(x, y) for x, y in zip(found, truth, strict=True))
    assert error < 1e-8
    assert report.ranks == WORLD.size
    assert len(set(WORLD.allgather(report.amplification))) == 1
    assert report.regularization is None
    return report


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", ["A2", "elements"])
def test_exact_data_give_the_answer(model, kind, on_petsc, made):
    report = check_exact(model, kind, on_petsc(*MODELS[model]), lambda x: made(vec_of(x)))
    assert report.route != "whole function"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["from_average", "source", "periodic"])
@pytest.mark.parametrize("model", ["A2", "elements"])
def test_a_shell_gives_the_answer(model, kind, on_petsc, made):
    check_exact(model, kind, on_petsc(*MODELS[model], shell_of), lambda x: made(vec_of(x)))


@pytest.mark.slow
def test_a_shell_gives_a_periodic_state_without_factors(on_petsc, made, monkeypatch):
    monkeypatch.setattr("psimpi.costs.RATES.dense_call", 1.0)
    check_exact("heat", "periodic", on_petsc(*MODELS["heat"], shell_of), lambda x: made(vec_of(x)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["from_average", "source", "periodic"])
@pytest.mark.parametrize("model", ["A2", "elements"])
def test_a_dist_matrix_gives_the_answer(model, kind, made):
    a, mass = MODELS[model]
    operator = made(psimpi.Operator(psimpi.DistMatrix.from_numpy(a), mass))
    check_exact(model, kind, operator, np.array, tol=1e-9)


@cache
def noisy_case(model, kind):
    """Return the vectors, the answer of the serial call, and the least error of Tikhonov's."""
    a = dense_generator(*MODELS[model])
    forward = expm(T * a) if kind == "initial_state" else response_matrix(a, G, T)
    measured = with_noise(forward @ BUMP, 0.01, 1)
    data = [0 * X] * (kind == "source") + [measured]
    return data, Tikhonov(forward).least_error(measured, BUMP)


def check_noisy(model, kind, operator, wrap):
    """The answer is near the truth, and is the one that SciPy's matrices give on one process."""
    data, least_error = on_one_rank(lambda: noisy_case(model, kind))
    (found,), report = solve(kind, operator, [wrap(x) for x in data], noise=0.01)
    (serial,), alone = on_one_rank(
        lambda: solve(kind, psimpi.Operator(*MODELS[model]), data, noise=0.01)
    )
    assert np.linalg.norm(found - BUMP) < 2 * least_error
    assert report.route == alone.route
    assert report.regularization == pytest.approx(alone.regularization)
    assert vector_error(found, serial) < 1e-6
    return report


@pytest.mark.slow_except("heat-initial_state")
@pytest.mark.parametrize(
    ("model", "kind"),
    [
        ("heat", "initial_state"),
        ("elements", "source"),
        ("A2", "source"),
        ("A2 with mass", "initial_state"),
    ],
)
def test_noisy_data_give_the_serial_answer(model, kind, on_petsc, made):
    check_noisy(model, kind, on_petsc(*MODELS[model]), lambda x: made(vec_of(x)))


@pytest.mark.slow_except("shift and invert")
@pytest.mark.parametrize("route", ["whole function", "LSQR", "shift and invert", "Chebyshev"])
def test_every_regulariser_gives_the_serial_answer(route, on_petsc, made, steer):
    steer(first=[route])
    operator = on_petsc(*MODELS["elements"])
    report = check_noisy("elements", "initial_state", operator, lambda x: made(vec_of(x)))
    assert report.route == route


@pytest.mark.slow
@pytest.mark.parametrize("form", ["shell", "shell with multTranspose", "DistMatrix"])
def test_noisy_data_in_any_form_of_a_matrix_that_is_not_normal(form, made, monkeypatch):
    a = MODELS["A2"][0]
    given = psimpi.DistMatrix.from_numpy(a) if form == "DistMatrix" else made(shell_of(a))
    if form == "shell with multTranspose":
        monkeypatch.setattr("psimpi.operators.adjoint.DENSE_UP_TO", 0)
        context = given.getPythonContext()
        context.multTranspose = lambda _shell, x, y: context.mat.multTranspose(x, y)
    check_noisy("A2", "initial_state", given, np.array)


def test_data_that_cannot_be_fitted_are_warned_of_on_all_ranks(on_petsc, made):
    (measured,), _ = on_one_rank(lambda: noisy_case("heat", "initial_state"))
    with pytest.warns(psimpi.AccuracyWarning, match="cannot be fitted"):
        solve("initial_state", on_petsc(*MODELS["heat"]), [made(vec_of(measured))], noise=1e-6)


INSULATED = 100.1 * (second_difference(N) + sparse.diags_array(np.r_[1.0, np.zeros(N - 2), 1]))
RESONANT = sparse.block_diag([sparse.diags_array(-1.0 - np.arange(N - 2)), [[0, 3.0], [-3, 0]]])
CANCELLING = sparse.diags_array(-np.arange(N, 0, -1.0))
NUMERICAL, INPUT = psimpi.NumericalError, psimpi.InputError
# Each is A, the call on A and a vector, the error and its words.
REFUSALS = {
    "zero eigenvalue": (
        INSULATED,
        lambda a, b: problems.periodic(a, b, math.tau, math.sin),
        (NUMERICAL, "eigenvalue 0"),
    ),
    "resonance": (
        RESONANT,
        lambda a, b: problems.periodic(a, b, math.tau, math.cos),
        (NUMERICAL, "resonant eigenvalue"),
    ),
    "mean zero": (
        INSULATED,
        lambda a, b: problems.source(a, b, b, math.tau, math.cos),
        (NUMERICAL, "undetermined"),
    ),
    "one mode cancels": (
        CANCELLING,
        lambda a, b: problems.source(a, b, b, 1, lambda t: math.exp(-2 * t) * (1 - 2 * t)),
        (NUMERICAL, "undetermined: for the eigenvalue -2"),
    ),
    "noise": (
        INSULATED,
        lambda a, b: problems.initial_state(a, b, 1, noise=1),
        (INPUT, "above 0 and below 1"),
    ),
    "rough": (
        INSULATED,
        lambda a, b: problems.source(a, b, b, 1, lambda t: 1 / (t * t - 0.5)),
        (INPUT, "too rough"),
    ),
    "short on one rank": (
        INSULATED,
        lambda a, b: problems.source(
            a, b, b, 1, lambda t: math.sqrt(2 - t - 1.5 * (WORLD.rank == WORLD.size - 1))
        ),
        (INPUT, "must cover"),
    ),
    "times": (
        INSULATED,
        lambda a, b: problems.from_average(a, b, 1, times=[0, 1.5]),
        (INPUT, r"outside \[0, T\]"),
    ),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_is_raised_on_all_ranks(name, made):
    a, call, (error, words) = REFUSALS[name]
    with pytest.raises(error, match=words):
        call(made(mat_of(a)), made(vec_of(P)))
    assert WORLD.allgather(name) == [name] * WORLD.size


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zero eigenvalue", "mean zero", "one mode cancels"])
@pytest.mark.parametrize("form", ["shell", "DistMatrix"])
def test_a_refusal_needs_no_sparse_entries(form, name, made):
    a, call, (error, words) = REFUSALS[name]
    with pytest.raises(error, match=words):
        call(made(shell_of(a)) if form == "shell" else psimpi.DistMatrix.from_numpy(a), P)


@pytest.mark.parametrize("differing", ["T", "profile"])
def test_the_ranks_must_state_one_problem(differing, made):
    if WORLD.size == 1:
        pytest.skip("one rank cannot disagree")
    mat, vec, own = made(mat_of(CANCELLING)), made(vec_of(P)), 1.0 + WORLD.rank
    duration, g = (own, lambda _: 1) if differing == "T" else (1, lambda t: 1 + own * t)
    with pytest.raises(psimpi.InputError, match="the ranks passed different"):
        problems.periodic(mat, vec, duration, g)


def test_a_real_vec_does_not_drop_an_imaginary_part(made):
    mat, vec = made(mat_of(-sparse.diags_array([1.0, 2, 3]))), made(vec_of(np.ones(3)))
    if vec.array_r.dtype.kind == "c":
        pytest.skip("this PETSc is built for complex numbers")
    operator = made(psimpi.Operator(mat, [[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]]))
    with pytest.raises(psimpi.InputError, match="pass arrays"):
        problems.from_average(operator, vec, 1)
