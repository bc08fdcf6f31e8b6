"""What the status command and the gauges say about the housekeeping tasks."""

import json
from io import StringIO

import pytest
from django.core.management import CommandError
from prometheus_client import CollectorRegistry

from cs_webhooks.metrics import WebhookCollector
from cs_webhooks.processing.schedule import task_rows
from tests.support.running import command, work

pytestmark = pytest.mark.django_db


def status():
    """The JSON report, whose `ok` has been checked against the exit status."""
    out = StringIO()
    try:
        command("status", "--json", stdout=out)
        has_failed = False
    except CommandError:
        has_failed = True
    figures = json.loads(out.getvalue())
    assert figures["ok"] is not has_failed
    return figures


def gauge(name, task):
    registry = CollectorRegistry()
    registry.register(WebhookCollector())
    return registry.get_sample_value(f"cs_webhooks_task_{name}", {"task": task})


def test_a_run_is_reported_with_what_it_found(schedule):
    schedule(prune=86400)
    assert gauge("last_success_timestamp_seconds", "prune") == 0
    work()
    figures = status()
    task = figures["schedule"]["prune"]
    assert (figures["ok"], list(figures["schedule"])) == (True, ["prune"])
    assert (task["last_run"]["outcome"], task["last_run"]["found"]) == ("succeeded", "0 deleted")
    assert task["last_success"] == task["last_run"]["ended_at"] < task["next_run"]
    success = task_rows.load_task("prune").last_success_at.timestamp()
    assert gauge("last_success_timestamp_seconds", "prune") == success


def test_a_failed_run_is_a_problem_while_it_is_the_last_and_the_task_is_scheduled(
    schedule, contentstack
):
    schedule(backfill=600)
    contentstack.script = [(401, {"error_message": "No."}, {})]
    work()
    [problem] = status()["problems"]
    assert "scheduled task backfill failed" in problem
    assert "Check MANAGEMENT_TOKEN" in problem
    assert gauge("problem", "backfill") == 1
    schedule()
    assert status()["ok"]
    schedule(backfill=600)
    command("backfill")
    assert (status()["ok"], gauge("problem", "backfill")) == (True, 0)


@pytest.mark.parametrize("has_run", [True, False])
def test_missing_two_times_is_a_problem(schedule, advance, has_run):
    schedule(prune=600)
    if has_run:
        work()
    assert status()["ok"]
    advance(1150)
    assert status()["ok"]
    advance(51)
    assert "prune has missed two of its times" in status()["problems"][0]
    work()
    assert status()["ok"]


def test_a_run_is_shown_as_running_then_as_hung_then_as_crashed(schedule, advance):
    schedule(prune=60)
    claim = task_rows.claim_task(task_rows.load_task("prune"), "schedule")
    advance(200)
    figures = status()
    assert (figures["ok"], bool(figures["schedule"]["prune"]["running_since"])) == (True, True)
    advance(701)
    task_rows.renew_claim(claim)
    assert "prune has been running for 90" in status()["problems"][0]
    advance(301)
    assert status()["schedule"]["prune"]["last_run"]["outcome"] == "crashed"


@pytest.mark.parametrize("runner", [{"RUNNER": "before_response"}, {"THREADS": 0}])
def test_a_runner_that_keeps_no_schedule_says_what_to_do(configure, runner):
    configure(SCHEDULE={"prune": 600}, **runner)
    assert "cs_webhooks_worker --once from cron" in status()["warnings"][0]
    work()
    assert status()["warnings"] == []
