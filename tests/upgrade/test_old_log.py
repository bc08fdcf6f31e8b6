"""A log that 1.0.0 wrote is migrated, read and finished. write_log.py makes the fixture."""

import json

import pytest
from django.apps import apps

from cs_webhooks.models import Burst, Delivery
from tests.admin.pages import LOG, details, text
from tests.app.models import Member
from tests.support.running import command, outcomes, work
from tests.support.sending import send

from . import receivers
from .release import RELEASE_1_0
from .stored_log import load_and_migrate, rows_of

pytestmark = pytest.mark.slow

FIXTURE = RELEASE_1_0.read_log()
# The queue's own notes on a row that has yet to finish. All else must stay as it was.
BOOKKEEPING = {"progress", "request", "revision", "next_attempt_at"}


@pytest.fixture
def calls(old_database, connect, configure, advance, monkeypatch):
    """Load the log, migrate it, and set the clock to the moment when 1.0.0 stopped."""
    load_and_migrate(RELEASE_1_0, advance)
    configure(RUNNER="worker", RETRY_DELAYS=[60, 60])
    for names, function, options in receivers.CONNECTIONS:
        connect(names, function, **options)
    monkeypatch.setattr(receivers, "calls", [])
    return receivers.calls


def test_the_fixture_has_every_status_of_the_release():
    assert {row["status"] for row in FIXTURE["tables"]["cs_webhooks.Delivery"]} == {
        *("pending", "processing", "retrying", "succeeded", "failed"),
        *("unhandled", "duplicate", "skipped", "rejected"),
    }


def test_every_row_is_whole_and_opens(calls, client):
    for label in FIXTURE["tables"]:
        model = apps.get_model(label)
        for row in rows_of(FIXTURE, model):
            if row.get("next_attempt_at"):
                row = {name: value for name, value in row.items() if name not in BOOKKEEPING}
            assert model._base_manager.values(*row).get(pk=row["id"]) == row
        assert model._base_manager.count() == len(FIXTURE["tables"][label])
    client.force_login(Member.objects.get())
    assert "Grüße aus 東京" in text(client.get(LOG))
    pages = {row.uid: text(details(client, row)) for row in Delivery.objects.all()}
    assert pages["failed"].count("ConnectionError: The index is down.") >= 3
    assert "ops (command line)" in text(client.get("/admin/cs_webhooks/auditrecord/"))
    exported = [json.loads(line) for line in command("export").splitlines()]
    assert {row["id"]: row["body"] for row in exported} == {
        row["id"]: row["body"] for row in FIXTURE["tables"]["cs_webhooks.Delivery"]
    }


def test_unfinished_work_runs_once_in_order_and_at_its_time(calls, advance):
    def after(seconds):
        advance(seconds)
        calls.clear()
        work()
        return calls

    def line(uid):
        return list(Delivery.objects.filter(uid=uid).order_by("pk"))

    # New deliveries join the old line and the old burst.
    send(uid="line", version=4)
    send(uid="gathered-3", version=1, release_uid="r2")
    assert sorted(after(1)) == [
        ("cache", "gathered-3", 1),
        ("cache", "line", 4),
        ("cache", "new", 1),
        ("index", "gathered-3", 1),
        ("index", "new", 1),
        ("index", "requested", 1),
    ]
    asked = line("requested")[0].attempts.last()
    assert (asked.trigger, asked.user.email) == ("retry", "ada@example.com")

    assert after(60) == [("index", "line", version) for version in (1, 2, 3, 4)]
    assert outcomes(line("line")[0]) == [["succeeded", "failed"], ["succeeded"]]

    assert after(240) == [("index", "crashed", 1), ("cache", "crashed", 2), ("index", "crashed", 2)]
    crashed = line("crashed")[0]
    assert outcomes(crashed) == [["succeeded", "crashed"], ["succeeded"]]
    assert [attempt.trigger for attempt in crashed.attempts.all()] == ["received", "takeover"]
    assert crashed.attempt_count == 2

    assert after(301) == [("rebuild", ["gathered-1", "gathered-2", "gathered-3"])]
    assert after(86_400) == []
    assert {burst.status for burst in Burst.objects.all()} == {"succeeded"}
    assert sorted(
        Delivery.objects.exclude(status="succeeded").values_list("status", flat=True)
    ) == [*("duplicate", "failed", "rejected", "skipped", "unhandled")]


def test_finished_rows_still_count_and_can_be_run_again(calls):
    done, failed = Delivery.objects.get(pk=1), Delivery.objects.get(uid="failed")
    copy = send(bytes(done.body))
    work()
    assert Delivery.objects.get(pk=copy.pk).duplicate_of == done
    calls.clear()
    assert failed.retry()
    assert (calls, failed.status, failed.attempt_count) == (
        [("index", "failed", 1)],
        "succeeded",
        4,
    )
    calls.clear()
    # The log says that this receiver has had it, although 1.0.0 kept no row for the call.
    command("retry", done.pk, "--receiver=receivers.index")
    assert calls == []
    assert done.replay()
    assert calls == [("cache", "done", 1), ("index", "done", 1)]
