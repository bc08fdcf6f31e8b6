import tracemalloc

import pytest

from cs_webhooks.events import parse_event
from cs_webhooks.testing import build_payload
from tests.settings import CS_WEBHOOKS
from tests.support.sending import URL, body_of, send

pytestmark = pytest.mark.django_db


def publish(**data):
    payload = build_payload("entry_published", concise=True)
    payload["data"].update(data)
    return payload


@pytest.mark.parametrize(
    ("master", "kind", "locale", "called"),
    [
        ("en-us", "entry_deleted", "en-us", True),
        ("en-us", "entry_variant_deleted", "en-us", True),
        ("en-us", "entry_deleted", "fr-fr", True),
        ("en-us", "entry_deleted", "de-de", False),
        ("en-us", "entry_unpublished", "en-us", False),
        (None, "entry_deleted", "en-us", False),
    ],
)
def test_a_delete_in_the_master_locale_concerns_all(
    configure, connect, master, kind, locale, called
):
    configure(MASTER_LOCALE=master)
    spy = connect(kind, locale="fr-fr")
    send(kind, locale=locale)
    assert len(spy.calls) == called


def test_each_endpoint_has_its_own_master_locale(configure, connect):
    configure(MASTER_LOCALE="en-us", ENDPOINTS={"shop": {**CS_WEBHOOKS, "MASTER_LOCALE": "de-de"}})
    spy = connect("entry_deleted", locale="fr-fr")
    for locale in ("en-us", "de-de"):
        send("entry_deleted", url=f"{URL}shop/", locale=locale)
    assert spy.seen("locale") == ["de-de"]


ALIASED = {"uid": "autumn", "alias": [{"uid": "stable"}, {"uid": "www"}], "source": "main"}
LIVE = {"uid": "blt7", "name": "live"}


@pytest.mark.parametrize(
    ("filters", "data", "called"),
    [
        ({"branch": "www"}, {"branch": ALIASED}, True),
        ({"branch": "autumn"}, {"branch": ALIASED}, True),
        ({"branch": "main"}, {"branch": ALIASED}, False),
        ({"environment": "blt7"}, {"environment": LIVE}, True),
        ({"environment": "live"}, {"environment": LIVE}, True),
        ({"environment": "blt8"}, {"environment": LIVE}, False),
        ({"environment": "blt7"}, {"environment": None, "environments": ["a", LIVE]}, True),
        # With no name to compare, it may be the one that is meant.
        ({"environment": "live"}, {"environment": {"uid": "blt7"}}, True),
    ],
)
def test_a_filter_takes_any_name_of_a_place(connect, filters, data, called):
    spy = connect(**filters)
    send(publish(**data))
    assert len(spy.calls) == called


@pytest.mark.parametrize(
    ("branch", "aliases"),
    [
        (ALIASED, ("stable", "www")),
        ({"uid": "b", "alias": {"uid": "www"}}, ("www",)),
        ({"uid": "b", "alias": ["www", None, 1, {}]}, ("www",)),
        ("b", ()),
        (None, ()),
    ],
)
def test_an_event_has_its_branchs_aliases(branch, aliases):
    assert parse_event(body_of(publish(branch=branch))).branch_aliases == aliases


MANY = [f"e{number}" for number in range(2000)]
SPRAWLING = {
    "content_types.entries.environments.e7.publish": publish(
        entry={"uid": "u" * 20_000}, environments=MANY
    ),
    "releases.environments.e7.deploy": {
        "module": "release",
        "event": "deploy",
        "data": {"environments": MANY, "status": "s" * 20_000},
    },
}


@pytest.mark.parametrize("channel", SPRAWLING)
def test_channels_take_memory_in_proportion_to_the_body(connect, channel):
    spy, body = connect("event_received", channel=channel), body_of(SPRAWLING[channel])
    send()
    tracemalloc.start()
    send(body)
    assert channel in parse_event(body).channels
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(spy.calls) == 1
    assert peak < 100 * len(body)
