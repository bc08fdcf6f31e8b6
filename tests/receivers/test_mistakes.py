import gc

import pytest
from django.apps import apps
from django.core import checks

from cs_webhooks import signals
from cs_webhooks.models import Delivery
from tests.receivers.test_functions import YIELDING
from tests.settings import CS_WEBHOOKS


def warnings():
    found = [m for m in checks.run_checks(tags=["signals"]) if m.id.startswith("cs_webhooks")]
    assert all(message.level == checks.WARNING for message in found)
    return {message.id.removeprefix("cs_webhooks."): str(message) for message in found}


@pytest.mark.parametrize(
    ("signal", "options", "check", "words"),
    [
        ("entry_deleted", {"locale": "fr-fr"}, "W004", "MASTER_LOCALE"),
        ("event_received", {"locale": "fr-fr"}, "W004", "MASTER_LOCALE"),
        ("burst_settled", {"locale": "fr-fr"}, "W004", "MASTER_LOCALE"),
        ("entry_published", {"endpoint": "defualt"}, "W009", "Did you mean 'default'?"),
        ("delivery_failed", {"endpoint": ["default", "shop"]}, "W009", "'shop'"),
        ("entry_published", {"locale": "en-US"}, "W010", "'en-us'"),
    ],
)
def test_a_doubtful_filter_gets_a_warning(connect, signal, options, check, words):
    connect(signal, dispatch_uid="mine", **options)
    assert list(warnings()) == [check]
    assert words in warnings()[check]
    assert f"{signal} receiver mine" in warnings()[check]


def test_sound_receivers_get_none(connect, configure):
    configure(ENDPOINTS={"shop": {**CS_WEBHOOKS, "MASTER_LOCALE": "en-us"}})
    connect("entry_deleted", locale="fr-fr", endpoint="shop")
    connect("entry_deleted")
    connect("entry_published", locale=["en-us", "en-US"])
    connect("burst_settled", locale="fr-fr", types="entry_published")
    assert warnings() == {}


@pytest.mark.parametrize("kind", YIELDING)
def test_a_receiver_that_yields_gets_a_warning(connect, kind):
    connect(function=YIELDING[kind])
    assert list(warnings()) == ["W007"]


@pytest.mark.parametrize(("sender", "expected"), [("blog_post", ["W008"]), (Delivery, [])])
def test_only_delivery_will_do_as_the_sender(sender, expected):
    signals.entry_published.connect(handle := lambda **kwargs: None, sender)
    try:
        assert list(warnings()) == expected
    finally:
        signals.entry_published.disconnect(handle, sender)


def test_a_receiver_that_did_not_outlive_the_start_gets_a_warning(monkeypatch):
    signals.entry_published.connect(lambda **kwargs: None, dispatch_uid="later")
    with monkeypatch.context() as starting:
        starting.setattr(apps, "ready", False)
        signals.entry_published.connect(lambda **kwargs: None, dispatch_uid="at_start")
    gc.collect()
    assert list(warnings()) == ["W011"]
    assert "at_start" in warnings()["W011"]
    assert "weak=False" in warnings()["W011"]
