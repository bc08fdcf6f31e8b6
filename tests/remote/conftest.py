import pytest

from cs_webhooks.remote import http
from cs_webhooks.testing import fake_stack
from tests.support.running import command
from tests.support.sending import STACK


@pytest.fixture
def pauses(monkeypatch):
    pauses = []
    monkeypatch.setattr(http, "sleep", pauses.append)
    return pauses


@pytest.fixture
def stack(db):
    with fake_stack() as stack:
        yield stack


@pytest.fixture
def use_api(configure, contentstack):
    def use_api(**more):
        settings = {"DELIVERY_TOKENS": {"production": "token"}, "STACK_API_KEYS": [STACK]}
        settings.update(DELIVERY_API_URL=contentstack.url, MASTER_LOCALE="en-us")
        configure(**{**settings, **more})

    use_api()
    return use_api


@pytest.fixture
def reconcile(contentstack):
    def reconcile(*steps, **options):
        """Each step is an argument or else an answer."""
        contentstack.requests.clear()
        contentstack.script = [step for step in steps if not isinstance(step, str)]
        return command("reconcile", *(step for step in steps if isinstance(step, str)), **options)

    return reconcile
