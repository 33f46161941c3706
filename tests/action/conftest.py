import pytest


@pytest.fixture
def krylov(monkeypatch):
    """Send small sparse matrices the Krylov way too."""
    for module in ("applying", "multiply"):
        monkeypatch.setattr(f"psimpi.{module}.DENSE_UP_TO", -1)
