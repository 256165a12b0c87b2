import pytest

from tests.dimse.helpers import instance
from tests.support.pacs import Pacs


@pytest.fixture
def pacs():
    """A PACS that holds one series of three instances."""
    with Pacs() as pacs:
        for number in range(3):
            pacs.add(instance(number))
        yield pacs
    assert "malformed" not in pacs.endings
