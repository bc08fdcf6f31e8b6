"""Commands know the receivers that only the URLconf imports, also when no system check ran."""

import sys

import pytest

from cs_webhooks.signals import entry_published
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import command

pytestmark = pytest.mark.django_db

URLCONF = """
from cs_webhooks.signals import entry_published

def index(**kwargs):
    pass

entry_published.connect(index, dispatch_uid="shop.index")
urlpatterns = []
"""


@pytest.fixture(autouse=True)
def _receiver_in_the_urlconf(settings, tmp_path, monkeypatch):
    (tmp_path / "late_urls.py").write_text(URLCONF)
    monkeypatch.syspath_prepend(tmp_path)
    settings.ROOT_URLCONF = "late_urls"
    yield
    entry_published.disconnect(dispatch_uid="shop.index")
    sys.modules.pop("late_urls", None)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("pause index", "Paused shop.index"),
        ("resume index", "shop.index is not paused"),
        ("retry --receiver=index", "Ran 1: 1 succeeded"),
        ("discard --receiver=index --dry-run", "Would discard: 0"),
        ("status", "entry_published: shop.index"),
    ],
)
def test_a_command_knows_the_receiver(arguments, words):
    DeliveryFactory(status="unhandled")
    assert words in command(*arguments.split())
