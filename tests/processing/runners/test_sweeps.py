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
    sweeps.run_task(ids, times.append, timedelta(minutes=15), (SoftTimeLimitExceeded,))
    return [round((time - timezone.now()).total_seconds(), -1) for time in times]


def test_one_sweep_is_pending_for_many_retries(connect, advance):
    connect(errors=[ValueError()] * 3, retry_delays=[100])
    assert [run_task(send(uid=uid).pk) for uid in "abc"] == [[100], [], []]
    advance(110)
    while run_task() and "retrying" in statuses():
        pass
    assert statuses() == ["succeeded"] * 3


def test_a_sweep_that_was_lost_holds_back_no_other(connect, advance):
    connect(errors=[ValueError()] * 3, retry_delays=[100, 100])
    run_task(send(uid="a").pk)
    advance(120)
    assert run_task(send(uid="b").pk)


@pytest.mark.parametrize("error", [OperationalError, SoftTimeLimitExceeded])
def test_an_error_while_handing_work_on_stops_no_queue_and_costs_no_try(
    connect, monkeypatch, error
):
    def fail(at):
        if len(errors) < 1:
            errors.append(error)
            raise error

    errors = []
    for name in ("first", "second"):
        connect(dispatch_uid=name, concurrency=1, retry_delays=[])
        command("pause", name)
    send()
    work()
    command("resume", "first"), command("resume", "second")
    monkeypatch.setattr(sweeps, "_store_time_of_sweep", fail)
    for _ in range(4):
        run_task()
    assert (errors, statuses()) == ([error], ["succeeded"])
