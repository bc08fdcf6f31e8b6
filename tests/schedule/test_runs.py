"""When a scheduled task runs, and what a run records."""

from datetime import datetime, timedelta

import pytest
from django.core import checks
from django.core.management import CommandError
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from cs_webhooks.models import Delivery, ScheduledTask
from cs_webhooks.operations import housekeeping
from cs_webhooks.processing.runners import celery
from cs_webhooks.processing.schedule import task_rows
from cs_webhooks.testing.factories import DeliveryFactory
from tests.remote.syncing import arrived, item, made, page
from tests.support.contentstack import TOKEN
from tests.support.running import ago, command, statuses, work

pytestmark = pytest.mark.django_db

REFUSAL = (401, {"error_message": "You're not allowed in here.", "error_code": 105}, {})


def task(name):
    return ScheduledTask.objects.get(name=name)


def read_from(contentstack):
    """From how many minutes ago the last backfill read."""
    since = datetime.fromisoformat(contentstack.requests[-1][1]["from"])
    return round((timezone.now() - since) / timedelta(minutes=1))


@pytest.mark.parametrize("run", [work, celery.sweep], ids=["worker", "sweep"])
def test_reconcile_runs_when_due_and_its_deliveries_run(
    schedule, contentstack, connect, advance, run
):
    schedule(reconcile=600)
    arrived(120, uid="other")
    spy = connect()
    contentstack.script = [page(item(60))]
    run()
    assert (made(), spy.seen("uid")) == (["publish a en-us"], ["a"])
    row = task("reconcile")
    assert (row.outcome, row.started_by, row.lease_until) == ("succeeded", "schedule", None)
    assert "default, production: 1 stored to run" in row.found
    advance(590)
    run()
    assert [path for path, _, _ in contentstack.requests].count("/v3/stacks/sync") == 1
    contentstack.script = [page(token="t2")]
    advance(11)
    run()
    assert "0 stored to run" in task("reconcile").found


def test_a_changed_interval_takes_effect_at_once(schedule, advance):
    schedule(prune=86400)
    work()
    DeliveryFactory(received_at=ago(days=100))
    failed = DeliveryFactory(received_at=ago(days=100), status="failed")
    advance(61)
    schedule(prune=60)
    work()
    assert (task("prune").found, list(Delivery.objects.all())) == ("1 deleted", [failed])


def test_without_a_schedule_the_worker_reads_no_task():
    with CaptureQueriesContext(connection) as queries:
        work()
        celery.sweep()
    assert queries
    assert not [each for each in queries if "scheduledtask" in each["sql"]]


def test_backfill_reads_from_a_little_before_its_last_success(schedule, contentstack, advance):
    schedule(backfill=3600)
    work()
    assert read_from(contentstack) == 30 * 24 * 60
    advance(3600)
    contentstack.script = [REFUSAL]
    work()
    assert (read_from(contentstack), task("backfill").outcome) == (90, "failed")
    # Neither the failure nor a command that reads less may leave a gap.
    advance(1800)
    command("backfill", "--since=5m")
    advance(1800)
    work()
    assert read_from(contentstack) == 150
    advance(3600)
    work()
    assert read_from(contentstack) == 90


def test_an_unusable_execution_fails_one_backfill_and_is_not_read_for_ever(
    schedule, contentstack, advance
):
    schedule(backfill=3600)
    time = ago(hours=5).isoformat()
    contentstack.executions.append({"uid": "x1", "created_at": time, "status": 500})
    work()
    assert "Execution x1" in task("backfill").error
    advance(3600)
    work()
    assert task("backfill").outcome == "succeeded"


@pytest.mark.parametrize("fault", ["refusal", "bug", "settings"])
def test_a_failure_is_logged_once_and_stops_nothing_else(
    schedule, configure, contentstack, connect, monkeypatch, caplog, fault
):
    def broken(*arguments):
        raise RuntimeError(f"Broken with {TOKEN}")

    schedule(reconcile=600, prune=600)
    contentstack.script = [REFUSAL]
    if fault == "bug":
        monkeypatch.setattr(housekeeping, "reconcile", broken)
    elif fault == "settings":
        configure(SCHEDULE={"reconcile": 600, "prune": 600})
    connect()
    DeliveryFactory(status="pending")
    work()
    work()
    [record] = caplog.records
    assert (record.levelname, bool(record.exc_info)) == ("ERROR", fault == "bug")
    assert "The scheduled task reconcile failed" in record.getMessage()
    row = task("reconcile")
    assert (row.outcome, row.last_success_at) == ("failed", None)
    assert TOKEN not in row.error + record.getMessage()
    assert (task("prune").outcome, statuses()) == ("succeeded", ["succeeded"])


def test_a_claim_is_respected_until_its_lease_ends_and_then_fenced_off(schedule, advance):
    schedule(prune=60)
    row = task_rows.load_task("prune")
    claim = task_rows.claim_task(row, "schedule")
    assert task_rows.claim_task(row, "schedule") is None
    advance(200)
    assert task_rows.renew_claim(claim)
    advance(200)
    work()
    assert task("prune").outcome == ""
    advance(101)
    work()
    assert task("prune").outcome == "succeeded"
    assert not task_rows.renew_claim(claim)


def test_a_task_that_keeps_killing_its_process_fails_until_its_next_time(schedule, advance):
    schedule(prune=86400)
    for _ in range(3):
        assert task_rows.claim_task(task_rows.load_task("prune"), "schedule")
        advance(301)
    assert task("prune").outcome == "crashed"
    work()
    assert "died 3 times" in task("prune").error
    advance(86400)
    work()
    assert task("prune").outcome == "succeeded"


def test_a_run_longer_than_its_interval_is_followed_by_a_pause(schedule, contentstack, advance):
    schedule(backfill=60)
    contentstack.script = [lambda: advance(100)]
    work()
    first = task("backfill").started_at
    work()
    assert task("backfill").started_at == first


@pytest.mark.parametrize("name", ["reconcile", "backfill"])
def test_a_command_records_its_run_unless_that_is_dry(schedule, contentstack, name):
    schedule()
    contentstack.script = [page(), page()] if name == "reconcile" else []
    command(name, "--dry-run")
    assert not ScheduledTask.objects.exists()
    command(name)
    success = task(name)
    assert (success.outcome, success.started_by) == ("succeeded", "command")
    assert "0 stored to run" in success.found
    contentstack.script = [REFUSAL]
    with pytest.raises(CommandError):
        command(name)
    failure = task(name)
    assert (failure.outcome, failure.last_success_at) == ("failed", success.ended_at)
    assert "default" in failure.error


@pytest.mark.parametrize(("arguments", "last_by"), [([], "command"), (["--since=1h"], "schedule")])
def test_only_a_usual_command_puts_off_the_scheduled_run(schedule, arguments, last_by):
    schedule(backfill=600)
    command("backfill", *arguments)
    work()
    assert task("backfill").started_by == last_by


def test_a_command_runs_beside_a_scheduled_run_and_leaves_it_the_claim(schedule):
    schedule(backfill=600)
    claim = task_rows.claim_task(task_rows.load_task("backfill"), "schedule")
    command("backfill")
    assert task("backfill").outcome == "succeeded"
    assert task_rows.renew_claim(claim)


@pytest.mark.parametrize(
    ("value", "check", "words"),
    [
        ({"reconcil": 600}, "W014", "Did you mean 'reconcile'?"),
        ({"prune": "daily"}, "W015", "bad interval for 'prune'"),
        ({"prune": 0}, "W015", "bad interval for 'prune'"),
        ({"prune": True}, "W015", "bad interval for 'prune'"),
        ({"prune": float("nan")}, "W015", "bad interval for 'prune'"),
        (["prune"], "W015", "must be a dict"),
        ({"reconcile": 600}, "W016", "lacks DELIVERY_TOKENS and STACK_API_KEYS"),
        ({"backfill": 600}, "W016", "lacks WEBHOOK_UID and MANAGEMENT_TOKEN and STACK_API_KEYS"),
    ],
)
def test_a_mistake_in_the_schedule_is_a_warning(configure, value, check, words):
    before = checks.run_checks()
    configure(SCHEDULE=value)
    [message] = [each for each in checks.run_checks() if each not in before]
    assert (message.id, message.level) == (f"cs_webhooks.{check}", checks.WARNING)
    assert words in f"{message.msg} {message.hint}"


def test_a_sound_schedule_gives_no_warning(schedule):
    schedule()
    before = checks.run_checks()
    schedule(reconcile=600, backfill=3600, prune=86400)
    assert checks.run_checks() == before


def test_a_mistake_leaves_the_other_tasks_running(schedule):
    schedule(prune=60, reconcile="often", vacuum=60)
    work()
    assert list(ScheduledTask.objects.values_list("name", "outcome")) == [("prune", "succeeded")]
