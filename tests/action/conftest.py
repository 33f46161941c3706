import pytest


@pytest.fixture
def krylov(monkeypatch):
    """Send small sparse matrices the Krylov way too."""
    monkeypatch.setattr("psimpi.planning.routes.whole_function.DENSE_UP_TO", -1)
