"""How the tasks of Celery and of the Tasks framework hand work on, without a broker."""

from datetime import timedelta

import pytest
from celery.exceptions import SoftTimeLimitExceeded
from django.db import OperationalError
from django.utils import timezone

from cs_webhooks.processing.runners import sweeps
from tests.support.running import command, statuses, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db


@pytest.fixture(autouse=True)
def _only_tasks_run(configure):
    configure(RUNNER="worker")


def run_task(*ids):
    """Return the seconds until each sweep that the task enqueues."""
    times = []
    enqueuing = sweeps.Sweeps(lambda ids: times.append(timezone.now()), times.append, timedelta.max)
    sweeps.run_task(ids, enqueuing, (SoftTimeLimitExceeded,))
    return [round((time - timezone.now()).total_seconds(), -1) for time in times]


@pytest.fixture(autouse=True)
def _no_task_runs_out_of_time(monkeypatch):
    monkeypatch.setattr(sweeps, "TASK_SECONDS", 90)


def test_one_sweep_is_pending_for_many_retries(connect, advance):
    connect(errors=[ValueError()] * 3, retry_delays=[100])
    assert [run_task(send(uid=uid).pk) for uid in "abc"] == [[100], [], []]
    advance(110)
    run_task()
    assert statuses() == ["succeeded"] * 3


def test_an_immediate_sweep_that_was_lost_holds_back_no_retry(connect):
    connect(errors=[ValueError()], retry_delays=[100])
    sweeps.Sweeps(lambda ids: None, lambda at: None, timedelta.max).request_now()
    assert run_task(send().pk) == [100]


def test_a_busy_worker_has_one_immediate_sweep_waiting_and_outlasts_its_loss(monkeypatch, advance):
    monkeypatch.setattr(sweeps, "TASK_SECONDS", -1)
    assert [run_task() for _ in range(3)] == [[0], [10], []]
    assert run_task(sweeps.IMMEDIATE_SWEEP) == [0]
    advance(11)
    assert run_task() == [0]


@pytest.mark.parametrize("error", [OperationalError, SoftTimeLimitExceeded])
def test_an_error_while_handing_work_on_stops_no_queue_and_costs_no_try(
    connect, monkeypatch, error
):
    def fail_once():
        if not errors:
            errors.append(error)
            raise error
        return select_row()

    select_row = sweeps._select_row
    errors = []
    for name in ("first", "second"):
        connect(dispatch_uid=name, concurrency=1, retry_delays=[])
        command("pause", name)
    send()
    work()
    command("resume", "first"), command("resume", "second")
    monkeypatch.setattr(sweeps, "_select_row", fail_once)
    for _ in range(4):
        run_task(0)
    assert (errors, statuses()) == ([error], ["succeeded"])
