import pytest

from cs_webhooks.remote import client
from cs_webhooks.testing import fake_stack


@pytest.fixture
def pauses(monkeypatch):
    pauses = []
    monkeypatch.setattr(client, "sleep", pauses.append)
    return pauses


@pytest.fixture
def stack(db):
    with fake_stack() as stack:
        yield stack
