import os
import subprocess
import sys

import pytest

from cs_webhooks.events import parse_event
from cs_webhooks.events.types import TYPES
from cs_webhooks.testing import build_payload, deliver
from cs_webhooks.testing.factories import AttemptFactory, DeliveryFactory
from tests.security.test_methods import METHODS
from tests.support.sending import body_of

pytestmark = pytest.mark.django_db


@pytest.mark.parametrize("concise", [False, True])
@pytest.mark.parametrize("kind", [*TYPES, "unknown"])
def test_each_payload_parses_back_to_its_type(kind, concise):
    event = parse_event(body_of(build_payload(kind, uid="u1", concise=concise)))
    assert (event.type, event.uid) == (kind, "u1")
    assert event.triggered_at


def test_a_payload_has_the_values_asked_for():
    values = {"title": "T", "content_type": "c", "environment": "e", "locale": "l", "branch": "b"}
    values.update(version=9, release_uid="r", api_key="k")
    event = parse_event(body_of(build_payload("entry_published", **values, fields={"price": 5})))
    assert {name: getattr(event, name) for name in values} == values
    assert event.subject["price"] == 5
    concise = build_payload("entry_updated", concise=True)["data"]["entry"]
    assert set(concise) == {"uid", "title", "locale", "_version"}


def test_payloads_can_be_built_before_django_is_set_up():
    code = "from cs_webhooks.testing import build_payload as b; print(b('asset_created')['event'])"
    environment = {k: v for k, v in os.environ.items() if k != "DJANGO_SETTINGS_MODULE"}
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment).strip() == b"create"
    )


@pytest.mark.parametrize("runner", ["after_response", "worker", "celery", "tasks"])
def test_deliver_works_whatever_the_checks_and_the_runner(configure, connect, settings, runner):
    checks = {key: value for values, *_ in METHODS.values() for key, value in values.items()}
    configure(**{**checks, "STACK_API_KEYS": ["mine"]}, ALLOWED_IPS=["192.0.2.1"], RUNNER=runner)
    settings.ROOT_URLCONF = "django.contrib.auth.urls"
    spy = connect()
    assert [deliver("entry_published").status for _ in "12"] == ["succeeded"] * 2
    assert spy.seen("api_key") == ["mine"] * 2


def test_deliver_takes_a_whole_body_as_it_is(connect):
    connect()
    payload = build_payload("entry_published")
    assert [deliver(payload).status for _ in "12"] == ["succeeded", "duplicate"]
    assert bytes(deliver(body := body_of()).body) == body
    with pytest.raises(TypeError, match="uid"):
        deliver(payload, uid="other")


def test_a_receivers_error_reaches_the_test_by_default(connect):
    connect(errors=[KeyError("first"), KeyError("second")])
    with pytest.raises(KeyError, match="first"):
        deliver("entry_published", uid="a")
    assert deliver("entry_published", uid="b", raise_errors=False).status == "retrying"


def test_a_refusal_is_an_error_with_its_cause():
    with pytest.raises(AssertionError, match=r"HTTP 404.*unknown_endpoint"):
        deliver("entry_published", endpoint="nope")


def test_deliver_can_settle_bursts_at_once(connect):
    spy = connect("burst_settled", errors=[None, KeyError()])
    deliver("entry_published", uid="a")
    assert deliver("entry_published", uid="b", settle_bursts=True).status == "succeeded"
    assert [len(call["events"]) for call in spy.calls] == [2]
    with pytest.raises(KeyError):
        deliver("entry_published", settle_bursts=True)


def test_factories_make_consistent_rows_and_run_nothing(connect):
    spy = connect("event_received")
    row = DeliveryFactory(event_type="asset_deleted", title="a.png", status="failed")
    row.refresh_from_db()
    assert (row.title, parse_event(bytes(row.body)).title, row.module) == (
        "a.png",
        "a.png",
        "asset",
    )
    assert (AttemptFactory(delivery=row).delivery, spy.calls) == (row, [])
    assert (row.retry(), row.status) == (True, "succeeded")
