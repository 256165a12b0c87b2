import pytest

from gateway.web.access import jwks
from tests.support.issuer import running_issuer


@pytest.fixture
async def issuer(monkeypatch):
    monkeypatch.setattr(jwks, "REFETCH_SECONDS", 0)
    async with running_issuer() as running:
        yield running
