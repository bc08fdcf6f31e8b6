import gc

import pytest
from django.apps import apps
from django.core import checks

from cs_webhooks import signals
from cs_webhooks.events import parse_event
from cs_webhooks.events.channels import can_trigger
from cs_webhooks.events.types import MODULES_WITH_CONTENT_TYPE, TYPES
from cs_webhooks.models import Delivery
from tests.receivers.test_functions import YIELDING
from tests.settings import CS_WEBHOOKS
from tests.support.sending import body_of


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


@pytest.mark.parametrize(
    ("signal", "options"),
    [
        ("asset_published", {"content_type": "image/png"}),
        ("release_deployed", {"content_type": "post"}),
        ("burst_settled", {"content_type": "post", "types": ["asset_deleted", "term_created"]}),
        ("entry_updated", {"from_release": True}),
        ("release_deployed", {"from_release": True}),
        ("asset_published", {"channel": "content_types.entries.publish"}),
        (
            "entry_published",
            {"channel": ["content_types.post.entries.unpublish", "assets.publish"]},
        ),
        ("entry_published", {"channel": "content_types.entries.environments.live.publish.fail"}),
        ("entry_created", {"channel": "content_types.entries.comments.create"}),
        ("unknown_event", {"channel": "assets.publish"}),
    ],
)
def test_a_filter_that_cannot_match_its_signal_gets_a_warning(connect, signal, options):
    connect(signal, dispatch_uid="mine", **options)
    assert list(warnings()) == ["W020"]
    assert f"{signal} receiver mine has" in warnings()["W020"]
    assert f"{next(iter(options))}=" in warnings()["W020"]


def test_a_filter_that_can_match_gets_none(connect):
    connect("event_received burst_settled delivery_failed unknown_event", content_type="post")
    connect("event_received unknown_event entry_unpublished asset_published", from_release=True)
    connect("entry_updated", from_release=False, environment="production")
    connect(
        "asset_created entry_created", channel=["assets.create", "content_types.entries.create"]
    )
    connect("burst_settled", content_type="post", types=["asset_published", "entry_published"])
    connect("unknown_event", channel="taxonomies.topics.localize")
    connect("unknown_event", channel="releases.deploy")
    assert warnings() == {}


def test_the_warning_agrees_with_the_filters_on_every_sample():
    events = [parse_event(body_of(kind)) for kind in TYPES]
    channels = {channel for event in events for channel in event.channels}
    assert len(channels) > 100
    for event in events:
        possible = {channel for channel in channels if can_trigger(event.type, channel)}
        assert possible == set(event.channels), event.type
        has_content_type = event.module in MODULES_WITH_CONTENT_TYPE
        assert has_content_type == bool(event.content_type), event.type
