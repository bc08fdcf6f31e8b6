"""A failure stands until what failed has succeeded, and a wrong clock stops no task."""

import pytest
from django.core.management import CommandError
from django.utils import timezone

from cs_webhooks.operations import housekeeping, schedule_report
from cs_webhooks.processing.host.databases import DatabaseTarget
from cs_webhooks.processing.schedule import scheduler, task_rows
from cs_webhooks.processing.schedule.task_runs import TaskInterrupted
from tests.remote.syncing import page
from tests.support.running import command, work

from .test_runs import REFUSAL, read_from, task

pytestmark = pytest.mark.django_db

DAY = 86400


def problem(name):
    return schedule_report.report_tasks()[name]["problem"] or ""


@pytest.fixture
def _two_environments(configure, api_settings):
    tokens = {"production": "production-token", "staging": "staging-token"}
    configure(**{**api_settings, "DELIVERY_TOKENS": tokens}, SCHEDULE={"reconcile": 600})


@pytest.mark.usefixtures("_two_environments")
def test_a_reconcile_by_hand_clears_the_failure_of_its_own_environment_only(contentstack):
    contentstack.script = [REFUSAL, REFUSAL, page(), page()]
    work()
    command("reconcile", "--environment=production")
    assert "default, staging" in problem("reconcile")
    assert task("reconcile").last_success_at is None
    assert schedule_report.report_tasks()["reconcile"]["last_run"]["error"] == ""
    command("reconcile", "--environment=staging")
    assert (problem("reconcile"), bool(task("reconcile").last_success_at)) == ("", True)


@pytest.mark.usefixtures("_two_environments")
def test_a_failure_by_hand_does_not_take_the_place_of_another(contentstack):
    contentstack.script = [page(), REFUSAL, REFUSAL, page(token="t2")]
    work()
    with pytest.raises(CommandError):
        command("reconcile", "--environment=production")
    command("reconcile", "--environment=production")
    assert "default, staging" in problem("reconcile")


@pytest.mark.parametrize(("flag", "clears"), [("--since=5m", False), ("--endpoint=default", True)])
def test_a_backfill_by_hand_clears_a_failure_if_it_reads_as_far(
    schedule, contentstack, flag, clears
):
    schedule(backfill=600)
    contentstack.script = [REFUSAL]
    work()
    command("backfill", flag)
    assert (problem("backfill") == "") is clears


def test_a_kill_does_not_clear_a_failure(schedule, contentstack, advance):
    schedule(backfill=3600)
    contentstack.script = [REFUSAL]
    work()
    for _ in range(2):
        assert task_rows.claim_task(task_rows.load_task("backfill"), "schedule")
        advance(301)
        assert "Check MANAGEMENT_TOKEN" in problem("backfill")
    assert task("backfill").outcome == "crashed"


def test_a_stop_does_not_clear_a_failure(schedule, contentstack, advance, monkeypatch):
    def stop(*arguments, **options):
        raise TaskInterrupted

    schedule(backfill=3600)
    contentstack.script = [REFUSAL]
    work()
    advance(3600)
    monkeypatch.setattr(housekeeping, "backfill", stop)
    work()
    assert task("backfill").outcome == "interrupted"
    assert "Check MANAGEMENT_TOKEN" in problem("backfill")


@pytest.mark.parametrize(
    "while_ahead",
    [
        work,
        schedule_report.report_tasks,
        lambda: task_rows.claim_task(task_rows.load_task("backfill"), "schedule"),
    ],
    ids=["a run", "a new row", "a claim"],
)
def test_a_clock_that_was_a_day_ahead_stops_no_task(schedule, contentstack, advance, while_ahead):
    schedule(backfill=600)
    advance(DAY)
    while_ahead()
    advance(-DAY)
    contentstack.requests.clear()
    work()
    assert read_from(contentstack) == 30 * 24 * 60
    assert task("backfill").last_success_at <= timezone.now()


def test_a_clock_that_was_a_day_ahead_hides_no_missed_time(schedule, advance):
    schedule(prune=600)
    advance(DAY), work(), advance(-DAY)
    assert problem("prune") == ""
    advance(1201)
    assert "has missed two of its times" in problem("prune")


def test_a_host_whose_clock_is_a_little_ahead_causes_no_second_run(schedule, advance):
    schedule(prune=600)
    advance(20), work(), advance(-20)
    started_at = task("prune").started_at
    work()
    assert task("prune").started_at == started_at


def test_the_thread_never_sleeps_longer_than_an_interval(schedule, advance, monkeypatch):
    schedule(prune=600)
    thread = scheduler.Scheduler(after_run=lambda run: None)
    sleeps = []
    # The clock is put right between the pass and the sleep.
    monkeypatch.setattr(scheduler, "close_connections", lambda: advance(-DAY))
    monkeypatch.setattr(scheduler, "leave_the_pool", lambda: None)
    monkeypatch.setattr(thread._is_last_pass, "wait", lambda seconds: not sleeps.append(seconds))
    thread._loop(DatabaseTarget.current())
    assert sleeps == [600]
