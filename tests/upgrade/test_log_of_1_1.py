"""A log that 1.1.0 wrote is migrated, read and finished. write_log.py makes the fixture."""

import json

import pytest
from django.apps import apps
from django.utils import timezone

from cs_webhooks.models import Burst, Delivery
from cs_webhooks.testing import fake_stack
from tests.admin.pages import AUDIT, LOG, RECEIVERS, details, text
from tests.app.models import Member
from tests.support.contentstack import TOKEN
from tests.support.running import command, fresh, outcomes, work
from tests.support.sending import STACK, send

from . import receivers
from .release import RELEASE_1_1
from .scenario_1_0 import START, missed_publish
from .stored_log import load_and_migrate, rows_of

pytestmark = pytest.mark.slow

FIXTURE = RELEASE_1_1.read_log()


@pytest.fixture
def release():
    return RELEASE_1_1


@pytest.fixture
def calls(old_database, connect, configure, advance, monkeypatch):
    """Load and migrate the log. Returns the list to which the receivers add their calls."""
    load_and_migrate(RELEASE_1_1, advance)
    configure(RUNNER="worker", RETRY_DELAYS=[60, 60])
    for names, function, options in [*receivers.CONNECTIONS_1_1, receivers.WORKERS_CONNECTION]:
        connect(names, function, **options)
    monkeypatch.setattr(receivers, "calls", [])
    return receivers.calls


def stored_values(model_name, column):
    return {row[column] for row in FIXTURE["tables"][f"cs_webhooks.{model_name}"]}


def history_of(uid):
    return list(Delivery.objects.filter(uid=uid).order_by("pk"))


def test_the_fixture_has_every_kind_of_row_and_every_state_of_the_release():
    assert len(FIXTURE["tables"]) == 12
    assert all(FIXTURE["tables"].values())
    assert stored_values("Delivery", "status") == {
        *("pending", "processing", "retrying", "succeeded", "failed"),
        *("unhandled", "duplicate", "skipped", "discarded", "rejected"),
    }
    assert stored_values("Call", "state") == {
        *("queued", "running", "delayed", "postponed", "retrying", "waiting", "paused"),
        *("elsewhere", "succeeded", "gathered", "failed", "skipped", "discarded"),
    }
    assert stored_values("Burst", "status") == {"pending", "succeeded", "failed"}
    assert stored_values("AuditRecord", "action") == {
        *("retry", "replay", "export", "pause", "resume", "discard", "erase")
    }


def test_every_row_is_whole_and_opens(calls, client):
    for label, stored_rows in FIXTURE["tables"].items():
        model = apps.get_model(label)
        for row in rows_of(FIXTURE, model):
            assert model._base_manager.values(*row).get(pk=row[model._meta.pk.name]) == row
        assert model._base_manager.count() == len(stored_rows)
    client.force_login(Member.objects.get())
    assert "Grüße aus 東京" in text(client.get(LOG))
    pages = {row.uid: text(details(client, row)) for row in Delivery.objects.all()}
    assert pages["failed"].count("ConnectionError: The index is down.") >= 3
    assert "ConnectionError: The build is down." in pages["unbuilt"]
    assert "ops (command line)" in text(client.get(AUDIT))
    assert "mail" in text(client.get(RECEIVERS))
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

    # New deliveries join the old line and the old burst.
    send(uid="line", version=4)
    send(uid="gathered-3", version=1, release_uid="r2")
    assert sorted(after(1)) == [
        ("cache", "gathered-3", 1),
        ("cache", "line", 4),
        ("cache", "new", 1),
        ("cache", "replay-requested", 1),
        ("index", "gathered-3", 1),
        ("index", "new", 1),
        ("index", "one-requested", 1),
        ("index", "replay-requested", 1),
        ("index", "requested", 1),
        ("transcode", "elsewhere", 1),
    ]
    for uid, trigger in [("requested", "retry"), ("replay-requested", "replay")]:
        asked = history_of(uid)[0].attempts.last()
        assert (asked.trigger, asked.user.email) == (trigger, "ada@example.com")

    assert after(60) == [("index", "line", version) for version in (1, 2, 3, 4)]
    assert after(30) == [("preview", "postponed", 1)]
    assert after(30) == [("preview", "delayed", 1)]

    taken_over = after(180)
    assert [call for call in taken_over if call[1] == "crashed"] == [
        ("index", "crashed", 1),
        ("cache", "crashed", 2),
        ("index", "crashed", 2),
    ]
    assert sorted(call for call in taken_over if call[1] != "crashed") == [
        ("cache", "crashed-first", 1),
        ("index", "crashed-first", 1),
    ]
    assert outcomes(history_of("crashed")[0]) == [["succeeded", "crashed"], ["succeeded"]]

    assert after(301) == [("rebuild", ["gathered-1", "gathered-2", "gathered-3"])]
    assert after(86_400) == []

    command("pause", "receivers.mail", "--resume")
    work()
    assert calls == [("mail", "paused", 1)]
    assert dict(Delivery.objects.exclude(status="succeeded").values_list("uid", "status")) == {
        "": "rejected",
        "discarded": "discarded",
        "done": "duplicate",
        "failed": "failed",
        "latest": "skipped",
        "never-run": "discarded",
        "one-requested": "failed",
        "unbuilt": "failed",
        "unhandled": "unhandled",
        "withdrawn": "skipped",
    }


def test_finished_rows_still_count_and_can_be_run_again(calls):
    done = history_of("done")[0]
    copy = send(bytes(done.body))
    work()
    assert fresh(copy).duplicate_of == done

    calls.clear()
    for uid in ("failed", "unbuilt"):
        assert history_of(uid)[0].retry()
    for uid in ("done", "never-run"):
        assert history_of(uid)[0].replay()
    assert calls == [
        ("index", "failed", 1),
        ("rebuild", ["unbuilt"]),
        *[(name, uid, 1) for uid in ("done", "never-run") for name in ("cache", "index")],
    ]
    assert not Burst.objects.filter(status="failed").exists()


def test_neither_backfill_nor_reconcile_brings_back_what_was_erased(
    calls, configure, contentstack, advance
):
    configure(
        STACK_API_KEYS=[STACK],
        WEBHOOK_UID="hook1",
        MANAGEMENT_TOKEN=TOKEN,
        MANAGEMENT_API_URL=contentstack.url,
    )
    Delivery.objects.all().delete()
    contentstack.executions.append(missed_publish("x2", "erased-backfill"))
    contentstack.executions.append(missed_publish("x3", "missed"))
    command("backfill")
    with fake_stack() as stack:
        # The stack has the same publish, at the same time, as when 1.1.0 erased it.
        since_start = (timezone.now() - START).total_seconds()
        advance(-since_start)
        for uid in ("erased", "never-seen"):
            stack.publish(uid, webhook=False)
        advance(since_start)
        command("reconcile", "--all", "--force", "--grace=0")
    publishes = Delivery.objects.filter(event_type="entry_published")
    assert set(publishes.values_list("uid", flat=True)) == {"missed", "never-seen"}
