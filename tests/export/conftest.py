import pytest


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr("gateway.export.client.FIRST_PAUSE", 0.001)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"
