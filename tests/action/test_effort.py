"""Stalled routes, many times on a non-normal matrix, loose solvers and huge times."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import psimpi
from action_models import LONG, Series
from psimpi.action.columns import Meter
from psimpi.planning import vectors
from psimpi.planning.route import Cost
from sparse_models import vector_error

pytestmark = pytest.mark.filterwarnings("error")

B = np.random.default_rng(0).random(2000)
ROUTES = {route.name: route for route in vectors.ROUTES}


def chain(rates):
    return sparse.diags_array([-rates, rates[:-1]], offsets=[0, -1], format="csr")


@pytest.mark.parametrize("is_next_route_able", [True, False])
def test_a_route_that_overruns_gives_way_and_returns_if_needed(monkeypatch, is_next_route_able):
    first, second = ROUTES["shift and invert"], ROUTES["substeps"]
    monkeypatch.setattr(vectors, "ROUTES", (first, second))
    monkeypatch.setattr(vectors, "_OVERRUN", (3.0, 0.0))
    for route, seconds in (first, 1e-5), (second, 1.0e-4):
        monkeypatch.setattr(route, "least_seconds", lambda *_: 0.0)
        monkeypatch.setattr(route, "cost", lambda *_, s=seconds: Cost(s, 0, ""))
    labels = []

    def count(meter, *_):
        labels.append(meter._label)
        if labels[-1] == second.name and not is_next_route_able:
            raise psimpi.NumericalError("stalled")

    monkeypatch.setattr(Meter, "count", count)
    a = chain(np.geomspace(100, 0.1, 400))
    y, report = psimpi.phi_multiply(a, B[:400], 1, report=True)
    assert report.route == (second if is_next_route_able else first).name
    assert labels.index(second.name) < 20
    expected = Series(a.astype(LONG)).phi(1, LONG(1), B[:400, None] * LONG(1))[:, 0]
    assert vector_error(y, expected.astype(float)) < 1e-10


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
