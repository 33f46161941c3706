import pytest

from psimpi.planning import vectors


@pytest.fixture
def only_route(monkeypatch):
    """Give a function that leaves the planner the one route with this name."""
    routes = {route.name: route for route in vectors.ROUTES}
    return lambda name: monkeypatch.setattr(vectors, "ROUTES", (routes[name],))


@pytest.fixture
def krylov(only_route):
    """Send every sparse matrix by shift and invert."""
    only_route("shift and invert")
