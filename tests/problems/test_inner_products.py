"""Noisy data, where A is self-adjoint in an inner product other than the plain one."""

from functools import cache, reduce

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

import psimpi
from models.problem_models import (
    CONSTANT,
    LINEAR,
    Tikhonov,
    Waveform,
    dense_generator,
    filtered_by_modes,
    finite_volumes,
    ghost_point_rod,
    insulated_chain,
    response_matrix,
    rod_elements,
    with_noise,
)
from models.sparse_models import graph_with_hubs, second_difference
from psimpi import problems
from psimpi.planning.planner import steered

pytestmark = pytest.mark.filterwarnings("error")

T, NOISE = 0.02, 1e-3


def distance(x, y):
    return np.linalg.norm(x - y) / np.linalg.norm(y)


def divided(stiffness, weights):
    return sparse.csr_array(sparse.diags_array(1 / weights) @ stiffness)


def trapezoid(n):
    return np.r_[0.5, np.ones(n - 2), 0.5]


# A model is a Hermitian matrix, its weights or its mass matrix, and a coordinate in [0, 1].


def ghost_points(m, axes=1):
    a = reduce(sparse.kronsum, [ghost_point_rod(m)] * axes)
    weights = reduce(np.kron, [trapezoid(m)] * axes)
    return sparse.diags_array(weights) @ a, weights, np.resize(np.linspace(0, 1, m), m**axes)


def graded(n, ratio):
    return (ratio ** np.linspace(0, 1, n) - 1) / (ratio - 1)


def graded_plane(m):
    line, widths, x = finite_volumes(graded(m + 1, 30))
    mass = sparse.diags_array(widths)
    stiffness = sparse.kron(line, mass) + sparse.kron(mass, line)
    return stiffness, np.kron(widths, widths), np.tile(x, m)


def two_materials(n, capacity):
    fluxes, volumes, x = finite_volumes(np.linspace(0, 1, n + 1))
    return fluxes, volumes * np.where(x < 0.5, 1, capacity), x


def random_walk(n):
    graph = graph_with_hubs(n)
    degrees = graph.sum(axis=1)
    return 100 * (graph - sparse.diags_array(degrees)), degrees, np.zeros(n)


def reversible_chain(n):
    stationary = 10 ** np.random.default_rng(0).uniform(-1, 1, n)
    rates = n * n * np.minimum(stationary[1:], stationary[:-1])  # Metropolis's
    return insulated_chain(rates), stationary, np.linspace(0, 1, n)


def magnetic(m):
    """A field through a plane, which no change of phases makes real."""
    stiffness, weights, x = ghost_points(m, 2)
    entries, y = sparse.coo_array(stiffness), np.repeat(np.linspace(0, 1, m), m)
    phases = np.exp(2j * y[entries.row] * (x[entries.col] - x[entries.row]))
    return sparse.csr_array((entries.data * phases, entries.coords)), weights, x


def disconnected(n):
    parts = [ghost_points(n // 2), finite_volumes(graded(n // 2, 5), 2)]
    parts.append((sparse.csr_array((1, 1)), np.ones(1), np.zeros(1)))
    stiffnesses, weights, x = zip(*parts, strict=True)
    return sparse.block_diag(stiffnesses), np.concatenate(weights), np.concatenate(x)


def elements(n):
    nodes = graded(n, 10)
    return *rod_elements(nodes), nodes


MODELS = {
    "rod": ghost_points,
    "square": lambda n: ghost_points(round(n**0.5), 2),
    "cube": lambda n: ghost_points(round(n ** (1 / 3)), 3),
    "graded rod": lambda n: finite_volumes(graded(n + 1, 10)),
    "graded plane": lambda n: graded_plane(round(n**0.5)),
    "disc": lambda n: finite_volumes(np.linspace(0, 1, n + 1), 2),
    "ball": lambda n: finite_volumes(np.linspace(0, 1, n + 1), 3),
    "two materials": lambda n: two_materials(n, 1e12),
    "random walk": random_walk,
    "reversible chain": reversible_chain,
    "magnetic": lambda n: magnetic(round(n**0.5)),
    "disconnected": disconnected,
    "elements": elements,
}


@cache
def case(model, n):
    """Return A and its mass matrix as a user has them, the pencil, u(0), and a noisy u(T)."""
    stiffness, weights, x = MODELS[model](n)
    is_lumped = not sparse.issparse(weights)
    given = (divided(stiffness, weights), None) if is_lumped else (stiffness, weights)
    pencil = stiffness, sparse.diags_array(weights) if is_lumped else weights
    rates, modes = scipy.linalg.eigh(*(matrix.toarray() for matrix in pencil))
    start = 20 + 5 * np.cos(np.pi * x)
    end = modes @ (np.exp(T * rates) * (modes.conj().T @ (pencil[1] @ start)))
    return given, pencil, start, with_noise(end, NOISE, 0)


def check_modes(operator, pencil, data):
    """The answer is the filter on the pencil's modes, and its plain residual is as reported."""
    found, report = problems.initial_state(operator, data, T, noise=NOISE, report=True)
    expected = filtered_by_modes(*pencil, lambda z: np.exp(T * z), data, report.regularization)
    assert distance(found, expected) < 0.01
    residual = distance(scipy.linalg.expm(T * dense_generator(*pencil)) @ found, data)
    assert dict(report.residuals)[report.regularization] == pytest.approx(residual, rel=0.15)
    assert residual < 1.42 * NOISE
    return found, report


@pytest.mark.parametrize("n", [200, 400])
def test_an_insulated_rod_keeps_its_temperature_at_the_ends(n):
    data = with_noise(np.full(n, 20.0), NOISE, 0)
    found = problems.initial_state(ghost_point_rod(n), data, T, noise=NOISE)
    assert np.abs(found - 20).max() < 0.1


@pytest.mark.parametrize("n", [64, 340])
@pytest.mark.parametrize("model", MODELS)
def test_the_answer_is_made_of_the_slow_modes(model, n):
    given, pencil, start, data = case(model, n)
    found, _ = check_modes(psimpi.Operator(*given), pencil, data)
    assert distance(found, start) < 0.03


@pytest.mark.slow_except("graded plane", "magnetic")
@pytest.mark.parametrize("model", ["graded plane", "magnetic", "disconnected", "elements"])
def test_all_routes_agree(model):
    (given, pencil, _, data), answers = case(model, 120), []
    for route in ("whole function", "Chebyshev", "shift and invert", "LSQR"):
        with steered(first=[route]):
            found, report = check_modes(psimpi.Operator(*given), pencil, data)
        assert report.route == route
        answers.append(found)
    assert max(distance(x, answers[0]) for x in answers) < 0.01


def with_own_solver(a):
    def solve(sigma, b):
        return splu(sparse.csc_array(sigma * sparse.eye_array(a.shape[0]) - a)).solve(b)

    return psimpi.Operator(LinearOperator(a.shape, a.dot), solve=solve)


def with_part_as_mass(a):
    masses = np.linspace(1, 3, a.shape[0])
    return psimpi.Operator(sparse.diags_array(masses) @ a, sparse.diags_array(masses))


FORMS = {
    "array": lambda a: a.toarray(),
    "single": lambda a: a.astype(np.float32),
    "complex": lambda a: a.astype(complex),
    "products": lambda a: LinearOperator(a.shape, a.dot),
    "solver": with_own_solver,
    "part as mass": with_part_as_mass,
    "array with mass": lambda a: psimpi.Operator(2 * a.toarray(), 2 * np.eye(a.shape[0])),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_the_matrix_gives_that_answer(form):
    (a, _), pencil, _, data = case("graded plane", 340)
    assert check_modes(FORMS[form](a), pencil, data)[1].route != "LSQR"


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_large_matrix_is_weighted_from_its_products_alone(dtype):
    a = sparse.csr_array(reduce(sparse.kronsum, [ghost_point_rod(15)] * 3))
    order = np.random.default_rng(0).permutation(a.shape[0])
    a, data = a[order][:, order].astype(dtype), with_noise(np.full(len(order), 20.0), NOISE, 0)
    products = LinearOperator(a.shape, lambda x: a @ x.astype(dtype), dtype=dtype)
    assert np.abs(problems.initial_state(products, data, T, noise=NOISE) - 20).max() < 0.3


@pytest.mark.parametrize("m", [8, 18])
@pytest.mark.parametrize("kind", ["from_average", "constant_source", "linear_source", "source"])
def test_every_kind_of_problem_is_right_in_the_corners(kind, m):
    stiffness, weights, x = ghost_points(m, 2)
    a, truth = divided(stiffness, weights), 20 + 5 * np.cos(np.pi * x)
    g = {"linear_source": LINEAR, "source": Waveform.of(2, 1, 7 / T)}.get(kind, CONSTANT)
    # The truth is a sum of two modes, whose rates are known.
    rates = np.diag([0, -4 * m * m * np.sin(np.pi / (2 * m - 2)) ** 2])
    gains = response_matrix(rates, g, T).diagonal() / (T if kind == "from_average" else 1)
    data = with_noise(20 * gains[0] + (truth - 20) * gains[1], NOISE, 0)
    arguments = [0 * x] * ("source" in kind) + [data, T] + [g] * (kind == "source")
    assert np.abs(getattr(problems, kind)(a, *arguments, noise=NOISE) - truth).max() < 0.4


def end_held(n):
    """The row of a boundary value is 0, so its coupling leads one way."""
    return sparse.diags_array(np.r_[0, np.ones(n - 1)]) @ ghost_point_rod(n), None


def elements_with_convection(n):
    stiffness, mass = rod_elements(graded(n, 10))
    ends = sparse.diags_array(np.r_[-1, np.zeros(n - 2), 1])
    return stiffness - (sparse.eye_array(n, k=1) - sparse.eye_array(n, k=-1) + ends), mass


@pytest.mark.parametrize("n", [40, pytest.param(320, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "model",
    [end_held, elements_with_convection, lambda n: ((1 + 0.3j) * ghost_point_rod(n), None)],
)
def test_weights_serve_a_matrix_that_is_not_self_adjoint_in_them(model, n):
    data = with_noise(np.full(n, 20.0), NOISE, 0)  # each has constant steady states
    found = problems.initial_state(psimpi.Operator(*model(n)), data, T, noise=NOISE)
    assert np.abs(found[n // 2 :] - 20).max() < 2.5  # the plain inner product gives 10 at the end


@pytest.mark.parametrize("n", [60, 320])
@pytest.mark.parametrize("peclet", [10, 20, 40])
def test_the_weights_of_convection_are_not_used_where_they_do_harm(peclet, n):
    x = np.arange(1, n + 1) / (n + 1)
    slope = (n + 1) / 2 * (sparse.eye_array(n, k=1) - sparse.eye_array(n, k=-1))
    a = sparse.csr_array((n + 1) ** 2 * second_difference(n) - peclet * slope)
    forward, start = scipy.linalg.expm(0.01 * a.toarray()), np.exp(-((x - 0.3) ** 2) / 0.01)
    data = with_noise(forward @ start, NOISE, 0)
    found, report = problems.initial_state(a, data, 0.01, noise=NOISE, report=True)
    left, s, right = np.linalg.svd(forward)
    plain = right.T @ (s**3 / (s**4 + report.regularization**4) * (left.T @ data))
    assert distance(found, plain) < 0.01
    assert np.linalg.norm(found - start) < 5 * Tikhonov(forward).least_error(data, start)


def test_weights_that_fail_the_first_test_stand_if_the_plain_answer_is_biased():
    """Noise is magnified at the centre of a ball, but the plain inner product has 0 there."""
    fluxes, volumes, x = finite_volumes(graded(321, 30), 3)
    data = with_noise(np.full(len(x), 20.0), NOISE, 1)
    found = problems.initial_state(divided(fluxes, volumes), data, T, noise=NOISE)
    assert np.abs(found - 20).max() < 1


def test_a_flow_round_a_ring_has_no_weights():
    """Weights from a spanning tree would jump where the ring closes, and leave a step there."""
    n = 320
    shift = sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n)
    a = n * n * (shift + shift.T - 2 * sparse.eye_array(n)) - n / 4 * (shift - shift.T)
    found = problems.initial_state(a, with_noise(np.full(n, 20.0), NOISE, 0), T, noise=NOISE)
    assert np.abs(found - 20).max() < 0.1


@pytest.mark.parametrize("n", [pytest.param(200, marks=pytest.mark.slow), 400])
def test_understated_noise_is_measured_in_the_plain_norm(n):
    fluxes, volumes, x = finite_volumes(graded(n + 1, 10), 2)
    a, p = divided(fluxes, volumes), 2 + np.cos(np.pi * x)
    data = with_noise(response_matrix(a.toarray(), CONSTANT, T) @ p, 0.01, 0)
    with pytest.warns(psimpi.AccuracyWarning, match=r"white noise of about 0\.0(09|1)"):
        found = problems.constant_source(a, 0 * p, data, T, noise=0.005)
    assert distance(found, p) < 0.03
