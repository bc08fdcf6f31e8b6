"""A log that 1.2.0 wrote, with calls at each kind of gate, is migrated, read and finished."""

import pytest
from django.apps import apps

from cs_webhooks import testing
from cs_webhooks.models import Delivery
from tests.admin.pages import RECEIVERS, details, text
from tests.app.models import Member
from tests.support.running import command, work

from . import receivers
from .release import RELEASE_1_2
from .scenario_1_2 import publish_for
from .stored_log import load_and_migrate, rows_of, set_clock_to_end_of

pytestmark = pytest.mark.slow

FIXTURE = RELEASE_1_2.read_log()


@pytest.fixture
def release():
    return RELEASE_1_2


@pytest.fixture
def calls(old_database, connect, configure, advance, monkeypatch):
    """Load and migrate the log. Returns the list to which the receivers add their calls."""
    load_and_migrate(RELEASE_1_2, advance)
    # A probe is due in eight seconds, which a slow migration could use up.
    set_clock_to_end_of(FIXTURE, advance)
    configure(RUNNER="worker", RETRY_DELAYS=[60, 60])
    for names, function, options in receivers.CONNECTIONS_1_2:
        connect(names, function, **options)
    monkeypatch.setattr(receivers, "calls", [])
    return receivers.calls


def stored_states(receiver):
    calls = FIXTURE["tables"]["cs_webhooks.Call"]
    return {call["state"] for call in calls if call["receiver"].endswith(f".{receiver}")}


def events_of(calls, receiver):
    """Such as ["a1", "b1", "a2"], for the entries that are named after the receiver."""
    own = [call for call in calls if call[0] == receiver]
    return [f"{uid.removeprefix(f'{receiver}-')}{version}" for _, uid, version in own]


def test_the_fixture_has_calls_at_each_kind_of_gate():
    assert stored_states("mail") == stored_states("translate") == {"paused", "waiting"}
    assert stored_states("search") == {"receiver_down", "waiting"}
    assert stored_states("feed") == {"receiver_down", "waiting", "succeeded"}
    assert stored_states("transcode") == {"running", "throttled", "waiting"}
    assert stored_states("preview") == {"delayed", "waiting"}
    assert stored_states("index") >= {"retrying", "postponed", "running", "waiting", "failed"}
    assert "gathered" in stored_states("rebuild")


def test_every_row_is_whole_and_opens(calls, client):
    for label, stored_rows in FIXTURE["tables"].items():
        model = apps.get_model(label)
        for row in rows_of(FIXTURE, model):
            assert model._base_manager.values(*row).get(pk=row[model._meta.pk.name]) == row
        assert model._base_manager.count() == len(stored_rows)
    client.force_login(Member.objects.get())
    assert "ConnectionError: The search is down." in text(client.get(RECEIVERS))
    for row in Delivery.objects.all():
        assert details(client, row).status_code == 200


def test_closed_gates_stay_closed_and_released_calls_run_at_once(calls):
    work()
    for receiver in ("mail", "search", "transcode", "preview", "rebuild"):
        assert [call for call in calls if call[0] == receiver] == []
    assert sorted(events_of(calls, "translate")) == ["a1", "a2", "b1", "c1"]
    assert sorted(events_of(calls, "feed")) == ["a1", "a2", "c1"]


def test_all_waiting_calls_finish_once_and_ahead_of_new_events(calls, connect):
    alerts = connect("receiver_down receiver_recovered delivery_failed")
    names = ["mail", "translate", "search", "feed", "transcode", "preview"]
    for name in names:
        publish_for(name, f"{name}-a", 3)
    work()
    command("resume", "receivers.mail")
    testing.advance(700)

    unfinished = Delivery.objects.filter(status__in=["pending", "processing", "retrying"])
    assert list(unfinished) == []
    assert [row.uid for row in Delivery.objects.filter(status="failed")] == ["failed"]
    for name in names:
        events = events_of(calls, name)
        assert [event for event in events if event[0] == "a"] == ["a1", "a2", "a3"]
        others = {"feed": ["c1"], "transcode": ["b1", "c1", "killed1"]}.get(name, ["b1", "c1"])
        assert sorted(event for event in events if event[0] != "a") == others
    assert [call[2] for call in calls if call[:2] == ("index", "line")] == [1, 2, 3]
    assert [call[2] for call in calls if call[:2] == ("index", "crashed")] == [1, 2]
    assert calls.count(("index", "postponed", 1)) == 1
    assert calls.count(("rebuild", ["gathered-1", "gathered-2"])) == 1
    assert [(call["signal"].name, call.get("name")) for call in alerts.calls] == [
        ("receiver_recovered", "tests.upgrade.receivers.search")
    ]
