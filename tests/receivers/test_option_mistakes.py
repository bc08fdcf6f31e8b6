"""The system checks' warnings about `after`, `previous_names`, `timeout` and signatures."""

from functools import partial

import pytest
from django.db import connection, transaction

from .test_mistakes import warnings


def test_an_unknown_prerequisite_is_named_with_a_suggestion(connect):
    connect(dispatch_uid="pages"), connect(dispatch_uid="purge", after="pagse")
    assert list(warnings()) == ["W021"]
    assert "Did you mean 'pages'?" in warnings()["W021"]


def test_a_cycle_is_spelt_out(connect):
    connect(dispatch_uid="a", after="b"), connect(dispatch_uid="b", after="a")
    assert "cycle: b > a > b" in warnings()["W021"]


@pytest.mark.parametrize(
    ("signals", "options", "expected"),
    [
        ("asset_published", {}, ["W024"]),
        ("entry_published", {"content_type": "author"}, ["W024"]),
        ("burst_settled", {"types": ["entry_deleted"]}, ["W024"]),
        ("entry_published entry_deleted", {"content_type": ["page", "author"]}, []),
        ("event_received", {}, []),
        ("burst_settled", {}, []),
    ],
)
def test_a_prerequisite_must_be_able_to_share_an_event(connect, signals, options, expected):
    pages = connect(content_type="page")
    connect(signals, dispatch_uid="purge", after=pages, **options)
    assert list(warnings()) == expected


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"latest_only": True}, ["W024"]),
        ({"delay": 30}, ["W024"]),
        ({"delay": 30, "latest_only": True}, []),
    ],
)
def test_max_wait_needs_a_delay_to_end(connect, options, expected):
    connect(max_wait=60, **options)
    assert list(warnings()) == expected


def test_a_timeout_with_atomic_is_warned_about_on_sqlite(connect, configure):
    configure(TIMEOUT=60)
    connect(atomic=True), connect(timeout=5)
    assert warnings() == {}
    connect(atomic=True, timeout=5)
    assert list(warnings()) == (["W022"] if connection.vendor == "sqlite" else [])


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"dispatch_uid": "old"}, "old is in the previous_names of new, and is still connected"),
        ({"dispatch_uid": "rival", "previous_names": ["old"]}, "several receivers: new and rival"),
    ],
)
def test_a_previous_name_has_one_successor_and_is_gone(connect, other, words):
    connect("entry_published entry_deleted", dispatch_uid="new", previous_names=["old"])
    assert warnings() == {}
    connect(**other)
    assert words in warnings()["W023"]


def one(sender, event, **kwargs): ...
def many(sender, *, deliveries, **kwargs): ...
def either(event=None, *, events=None, **kwargs): ...


class Index:
    def __call__(self, event, **kwargs): ...


@pytest.mark.parametrize(
    ("function", "signal", "options", "argument"),
    [
        (one, "entry_published", {"batch_size": 5}, "event"),
        (transaction.atomic(one), "entry_published", {"batch_size": 5}, "event"),
        (Index(), "entry_published", {"batch_size": 5}, "event"),
        (one, "burst_settled", {}, "event"),
        (many, "entry_published", {}, "deliveries"),
        (many, "entry_published", {"batch_size": 5}, None),
        (either, "entry_published", {"batch_size": 5}, None),
        (either, "entry_published", {}, None),
        (partial(many, deliveries=[]), "entry_published", {}, None),
    ],
)
def test_a_signature_must_fit_one_event_or_many(connect, function, signal, options, argument):
    connect(signal, function, **options)
    assert list(warnings()) == (["W025"] if argument else [])
    if argument:
        assert f"needs the argument `{argument}`" in warnings()["W025"]
