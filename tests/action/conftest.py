import pytest

# GMRES applies φ by the first two, so those stay for it.
NAMES = ["Chebyshev", "substeps", "shift and invert", "poles taken out", "GMRES", "whole function"]
NAMES += ["Arnoldi", "iterative solves", "eigenvectors"]


@pytest.fixture
def only_route(steer):
    """Give a function that leaves the planner only the plans with this name."""
    return lambda name: steer(first=[name], never=NAMES[2 * (name == "GMRES") :])


@pytest.fixture
def krylov(only_route):
    """Send every sparse matrix by shift and invert."""
    only_route("shift and invert")
