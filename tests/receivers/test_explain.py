import gc

import pytest

from cs_webhooks import signals
from cs_webhooks.models import Delivery
from cs_webhooks.receivers.explain import advice, explain
from tests.support.sending import body_of, post, send

pytestmark = pytest.mark.django_db


@pytest.mark.parametrize(
    ("signal", "options", "words"),
    [
        ("entry_updated", {}, ["entry_updated", "entry_published"]),
        ("entry_published", {"content_type": "blogpost"}, ["'blogpost'", "mean 'blog_post'"]),
        ("entry_published", {"locale": "en-US"}, ["locale", "'en-US'", "'en-us'", "case"]),
        ("entry_published", {"endpoint": "defualt"}, ["endpoint", "'defualt'", "mean 'default'"]),
        ("entry_published", {"uid": "a", "environment": "qa"}, ["'a'", "'qa'", "'production'"]),
        ("entry_published", {"from_release": True}, ["from_release", "True", "False"]),
        ("entry_published", {"channel": "assets.publish"}, ["'assets.publish'", "content_types"]),
        ("burst_settled", {"types": "asset_deleted"}, ["'asset_deleted'", "'entry_published'"]),
        ("entry_published", {"when": lambda event: False}, ["when", "false"]),
    ],
)
def test_a_verdict_names_what_kept_the_event_away(connect, signal, options, words):
    connect(signal, dispatch_uid="mine", **options)
    row = send()
    [verdict] = explain(row)
    assert row.status == "unhandled"
    assert (verdict.signal, verdict.name, verdict.matches) == (signal, "mine", False)
    assert [word for word in words if word not in verdict.why] == []


def test_any_one_of_stacked_filters_matches_and_notices_are_left_out(connect):
    connect(function=connect(locale="fr"), locale="en-us")
    connect("delivery_failed delivery_rejected")
    row = send()
    assert [verdict.matches for verdict in explain(row)] == [True]
    assert advice(row) == []


def test_an_error_in_when_is_told(connect):
    row = send()
    connect(when=lambda event: event.payload["nope"])
    assert "KeyError: 'nope'" in explain(row)[0].why


def test_a_delete_in_another_locale_points_to_the_master_locale(connect, configure):
    connect("entry_deleted", locale="fr-fr")
    row = send("entry_deleted", locale="en-us")
    assert "MASTER_LOCALE" in explain(row)[0].why
    configure(MASTER_LOCALE="de-de")
    assert "MASTER_LOCALE" not in explain(row)[0].why


def test_a_wrong_sender_is_told():
    def handle(**kwargs):
        raise AssertionError

    signals.entry_published.connect(handle, sender="blog_post")
    try:
        [verdict] = explain(send())
    finally:
        signals.entry_published.disconnect(handle, sender="blog_post")
    assert not verdict.matches
    assert "sender='blog_post'" in verdict.why
    assert "content_type=" in verdict.why


def test_a_collected_receiver_is_told_until_it_is_connected_again(connect):
    signals.entry_published.connect(lambda **kwargs: None, dispatch_uid="fleeting")
    gc.collect()
    row = send()
    [verdict] = explain(row)
    assert (verdict.name, verdict.matches) == ("fleeting", False)
    assert "weak=False" in verdict.why
    connect(dispatch_uid="fleeting")
    assert [verdict.matches for verdict in explain(row)] == [True]


def test_with_nothing_on_the_signal_the_advice_is_how_to_import(connect):
    row = send()
    assert explain(row) == []
    assert "ready()" in " ".join(advice(row))
    connect("asset_deleted")
    assert "entry_published" in " ".join(advice(row))


def test_a_damaged_or_refused_body_matches_nothing(connect):
    connect("event_received")
    Delivery.objects.filter(pk=send().pk).update(body=b"{")
    post(body_of(), {})
    damaged, refused = Delivery.objects.order_by("pk")
    [first], [second] = explain(damaged), explain(refused)
    assert (first.matches, second.matches, advice(refused)) == (False, False, [])
    assert "cannot be read" in first.why
    assert "refused" in second.why


def test_a_verdict_is_one_short_line_whatever_the_body_holds(connect):
    connect("event_received", locale="fr")
    locales = [f"\x1b[2J\n{number}" + "x" * 500 for number in range(300)]
    [verdict] = explain(send({"module": "entry", "event": "update", "data": {"locales": locales}}))
    assert verdict.why.isprintable()
    assert len(verdict.why) < 1000
