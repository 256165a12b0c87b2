import pytest

from gateway.web.access import oidc
from tests.support.issuer import running_issuer


@pytest.fixture
async def issuer(monkeypatch):
    monkeypatch.setattr(oidc, "REFETCH_SECONDS", 0)
    async with running_issuer() as running:
        yield running
