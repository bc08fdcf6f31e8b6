import pytest

from cs_webhooks import published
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


@pytest.fixture
def connect_index(connect):
    """Connect a receiver that keeps what is published in a dict, by uid and locale."""

    def connect_index(**options):
        index = {}

        def update_index(event, delivery, **kwargs):
            for locale, entry in published.get_published_by_locale(delivery).items():
                index.pop((event.uid, locale), None)
                if entry:
                    index[event.uid, locale] = entry

        connect("entry_published entry_unpublished entry_deleted", update_index, **options)
        return index

    return connect_index


@pytest.fixture
def index(connect_index):
    return connect_index()
