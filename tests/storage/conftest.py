import pytest


@pytest.fixture(autouse=True)
def _no_settling(monkeypatch):
    monkeypatch.setattr("twopass.storage.lock._SETTLE_SECONDS", 0)
