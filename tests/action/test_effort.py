"""Stalled routes, many times on a non-normal matrix, loose solvers and huge times."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import spsolve

import psimpi
from models.action_models import LONG, Series
from models.sparse_models import vector_error
from psimpi.action.request import Request
from psimpi.action.search import Search
from psimpi.errors import StalledError
from psimpi.planning.planner import Plan, Plans
from psimpi.tasks import Answer, Outcome, Task

pytestmark = pytest.mark.filterwarnings("error")

B = np.random.default_rng(0).random(2000)


def chain(rates):
    return sparse.diags_array([-rates, rates[:-1]], offsets=[0, -1], format="csr")


@pytest.mark.parametrize("is_next_route_able", [True, False])
def test_a_route_that_overruns_gives_way_and_returns_if_needed(is_next_route_able):
    turns = []

    def plan(name, forecast, steps):
        def run(request, watch, overrun):
            turns.append(name)
            for step in range(steps):
                overrun(step / 100)
            if name == "next" and not is_next_route_able:
                raise StalledError("stalled")
            return Answer(np.ones((1, 1, 1)), Outcome(), name, (1, 1), 1)

        return iter([Plan(name, forecast, 0, "", run)])

    operator, request = psimpi.Operator([[1]]), Request.product(Task(), [1], 1e-10)
    plans = Plans(operator.grid, [plan("next", 0.5, 1), plan("first", 0.1, 1000)])
    answer = Search(operator, request.on([np.ones(1)]), plans).best_answer(None)
    assert turns == ["first", "next", "first"][: 3 - is_next_route_able]
    assert answer.route == turns[-1]


@pytest.mark.usefixtures("krylov")
@pytest.mark.parametrize("ell", [0, 2])
def test_many_times_on_a_chain_whose_eigenvectors_are_useless(ell):
    a, times = chain(np.geomspace(60, 0.1, 400)), np.linspace(0.05, 1, 20)
    y = psimpi.phi_multiply(a, B[:400], ell, t=times)
    for i in (0, 7, 19):
        expected = Series(a.astype(LONG)).phi(ell, LONG(times[i]), B[:400, None] * LONG(1))[:, 0]
        assert vector_error(y[i], expected.astype(float)) < 1e-10


@pytest.mark.usefixtures("krylov")
def test_a_solver_with_one_digit_is_refined():
    z, rng = -np.geomspace(1e-2, 1e7, 400), np.random.default_rng(1)
    a = sparse.diags_array(z, format="csc")

    def solve(sigma, b):
        x = spsolve(sigma * sparse.eye_array(400, format="csc") - a, b)
        return x * rng.uniform(0.7, 1.3, 400)

    y = psimpi.phi_multiply(psimpi.Operator(a, solve=solve), B[:400], 1)
    assert vector_error(y, np.expm1(z) / z * B[:400]) < 1e-10


def test_a_time_at_which_the_matrix_overflows_is_named():
    with pytest.raises(psimpi.NumericalError, match="t·A overflows"):
        psimpi.phi_multiply(chain(np.full(2000, 1e5)), B, 1, t=1e305)


def test_substeps_take_the_time_0_beside_a_negative_one(only_route):
    # Products in single precision leave no bound, so each direction has a second run.
    only_route("substeps")
    a = chain(np.linspace(1, 2, 400)).astype(np.float32)
    single = sparse.linalg.LinearOperator(a.shape, lambda x: a @ x.astype(np.float32), dtype=float)
    with pytest.warns(psimpi.AccuracyWarning, match="own products"):
        y = psimpi.phi_multiply(single, B[:400], 0, t=[0, -0.01])
    assert vector_error(y[0], B[:400]) < 1e-6
    assert vector_error(y[1], expm(-0.01 * a.toarray().astype(float)) @ B[:400]) < 1e-6
