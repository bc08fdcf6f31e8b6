import asyncio
import gc
from functools import partial

import pytest
from django.dispatch import Signal, receiver

from cs_webhooks import signals
from cs_webhooks.events import parse_event
from cs_webhooks.events.types import TYPES
from cs_webhooks.models import Delivery
from tests.app.models import Effect
from tests.support.running import outcomes
from tests.support.sending import body_of, send

pytestmark = pytest.mark.django_db


def names(row):
    return [result["receiver"] for result in row.attempts.get().results]


@pytest.mark.parametrize("kind", TYPES)
def test_each_type_has_its_own_signal(connect, kind):
    assert isinstance(getattr(signals, kind), Signal)
    spy = connect(" ".join([*TYPES, "unknown_event"]))
    send(kind)
    assert [call["signal"] for call in spy.calls] == [getattr(signals, kind)]


@pytest.mark.parametrize(
    ("filters", "kind", "event", "called"),
    [
        ({"content_type": "page"}, "entry_published", {"content_type": "page"}, True),
        ({"content_type": ["a", "page"]}, "entry_published", {"content_type": "page"}, True),
        ({"content_type": "page"}, "entry_published", {"content_type": "pages"}, False),
        ({"content_type": "page"}, "asset_published", {}, False),
        ({"environment": "live"}, "entry_published", {}, False),
        ({"environment": "live"}, "entry_deleted", {}, True),
        ({"locale": {"fr"}}, "entry_published", {"locale": "fr"}, True),
        ({"locale": "fr"}, "entry_published", {}, False),
        ({"locale": "fr"}, "asset_deleted", {}, True),
        ({"branch": "main"}, "entry_updated", {"branch": "next"}, False),
        ({"branch": "main"}, "entry_updated", {"branch": None}, True),
        ({"uid": "e1"}, "entry_updated", {"uid": "e1"}, True),
        ({"uid": "e1"}, "entry_updated", {}, False),
        ({"endpoint": "default"}, "entry_updated", {}, True),
        ({"endpoint": "shop"}, "entry_updated", {}, False),
        ({"from_release": True}, "entry_published", {"release_uid": "r"}, True),
        ({"from_release": True}, "entry_published", {}, False),
        ({"from_release": False}, "entry_published", {"release_uid": "r"}, False),
        ({"channel": "assets.publish"}, "asset_published", {}, True),
        ({"channel": "assets.publish"}, "asset_publish_failed", {}, False),
        ({"uid": "e1", "locale": "fr"}, "entry_updated", {"uid": "e1"}, False),
    ],
)
def test_filters_choose_the_events(connect, filters, kind, event, called):
    spy = connect("event_received", **filters)
    row = send(kind, **event)
    assert len(spy.calls) == called
    assert (row.status, row.reason) == (
        ("succeeded", "") if called else ("unhandled", "filtered_out")
    )


def test_with_nothing_connected_the_reason_says_so(connect):
    connect("entry_deleted")
    connect("burst_settled", types="asset_deleted")
    assert send().reason == "no_receiver"


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("entry_published", {"enviroment": "live"}, "Did you mean 'environment'"),
        ("entry_published", {"quiet": 5}, "no option 'quiet'"),
        ("entry_published", {"locale": []}, "would match nothing"),
        ("entry_published", {"uid": 5}, "must be a string"),
        ("entry_published", {"from_release": "yes"}, "True or False"),
        ("entry_published", {"channel": "assets.publsh"}, "not one of Contentstack's channels"),
        ("burst_settled", {"types": ["entry_publish"]}, "Did you mean 'entry_published'"),
        ("burst_settled", {"quiet": -1}, "from 0 seconds"),
        ("delivery_rejected", {"uid": "e1"}, "no option 'uid'"),
    ],
)
def test_a_bad_option_raises_at_once(name, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        receiver(getattr(signals, name), **options)(lambda **kwargs: None)
    assert not getattr(signals, name).has_listeners()


def test_a_receiver_must_take_keyword_arguments():
    with pytest.raises(ValueError, match="kwargs"):
        signals.entry_published.connect(lambda sender, event: None)


@pytest.mark.parametrize("atomic", [False, True])
def test_an_async_receiver_is_awaited(connect, atomic):
    async def write_then_fail(event, **kwargs):
        await asyncio.sleep(0)
        await Effect.objects.acreate(uid=event.uid)
        raise ValueError

    connect(function=write_then_fail, atomic=atomic)
    assert outcomes(send()) == [["failed"]]
    assert Effect.objects.count() == (0 if atomic else 1)


def test_any_callable_gets_a_lasting_name_of_its_own(connect):
    class Purger:
        def purge(self, **kwargs):
            raise ValueError

        __call__ = purge

    purger = Purger()
    for function in (
        purger,
        purger.purge,
        partial(purger.purge, x=1),
        lambda **k: 1,
        lambda **k: 2,
    ):
        connect(function=function)
    connect(function=lambda **k: 3, dispatch_uid="chosen")
    row = send()
    assert [name.rpartition("<locals>.")[2] for name in names(row)] == [
        *("Purger", "Purger.purge", "Purger.purge#2", "<lambda>", "<lambda>#2", "chosen")
    ]
    assert outcomes(row) == [["failed"] * 3 + ["succeeded"] * 3]


def test_references_are_weak_unless_asked_otherwise():
    signal, calls = signals.entry_published, []
    signal.connect(lambda **kwargs: calls.append("weak"))
    signal.connect(lambda **kwargs: calls.append("strong"), weak=False, dispatch_uid="strong")
    gc.collect()
    send()
    assert calls == ["strong"]
    assert [signal.disconnect(dispatch_uid="strong") for _ in "12"] == [True, False]
    assert not signal.has_listeners()


def test_a_dispatch_uid_connects_once(connect):
    first, second = connect(dispatch_uid="once"), connect(dispatch_uid="once")
    send()
    assert (len(first.calls), second.calls) == (1, [])


def test_stacked_connections_widen_the_filter_and_call_once(connect):
    spy = connect(content_type="a")
    connect(function=spy, content_type=["a", "b"])
    for content_type in "abc":
        send(content_type=content_type)
    assert spy.seen("content_type") == ["a", "b"]


def test_djangos_own_send_honours_filters_and_senders(connect):
    spy, other = connect(errors=[ValueError()]), connect(locale="fr")
    results = signals.entry_published.send_robust(Delivery, event=parse_event(body_of()))
    assert (len(spy.calls), other.calls) == (1, [])
    assert isinstance(results[0][1], ValueError)


def test_one_receiver_cannot_spoil_the_event_for_the_next(connect):
    def vandal(event, delivery, **kwargs):
        event.subject.clear()
        delivery.revision = 99

    connect(function=vandal)
    spy = connect()
    assert send(title="Whole").status == "succeeded"
    assert spy.calls[0]["event"].subject["title"] == "Whole"
