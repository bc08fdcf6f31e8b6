"""A Celery task for each delivery, and a sweep for all other work. sweeps.py says how."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from billiard.pool import EX_RECYCLE
from celery import current_app, shared_task
from celery.exceptions import SoftTimeLimitExceeded
from celery.signals import worker_process_shutdown, worker_shutdown
from django.utils import timezone

from ...conf import get_config
from ..dispatch.backlog import Backlog
from ..dispatch.here import finish, run_requested
from ..host import peers
from ..host.context import RunContext
from ..host.databases import DatabaseTarget, find_targets_of_task, get_task_arguments
from ..schedule.scheduler import Scheduler
from ..schedule.task_runs import TaskRun
from ..storage import notices
from . import sweeps
from .outbox import outbox

# A worker holds a countdown in memory, and brokers redeliver one that is held for long.
_LONGEST_COUNTDOWN = timedelta(minutes=15)
_FLUSH_SECONDS = 0.25
# A broker drops idle connections, and only a retry opens a new one.
_RECONNECT = {"max_retries": 2, "interval_start": 0, "interval_step": 0.1, "interval_max": 0.2}


@shared_task(name="cs_webhooks.process", bind=True, ignore_result=True)
def process(task: Any, delivery_id: int, schema: str | None = None) -> None:
    """Run a delivery, and then others that are due. `schema` is that of the delivery's tenant."""
    _work(task, [delivery_id], schema)


@shared_task(name="cs_webhooks.sweep", bind=True, ignore_result=True)
def sweep(task: Any, schema: str | None = None) -> None:
    """Run what is due: bursts, abandoned jobs, lost tasks' deliveries, and the schedule."""
    if _is_in_a_worker(task):
        # A thread beside the tasks is under no time limit, and takes none of the pool's slots.
        _scheduler.start()
    elif get_config().schedule:
        Scheduler(after_run=lambda run: None).run_due_tasks(DatabaseTarget.current())
    _work(task, [], schema)


def runs_inline() -> bool:
    return bool(current_app.conf.task_always_eager)


def enqueue(ids: Sequence[int]) -> None:
    if ids:
        _publish(process.name, [(pk,) for pk in ids])
    else:
        _publish(sweep.name, [()])


def _work(task: Any, ids: list[int], schema: str | None) -> None:
    targets = find_targets_of_task(schema)
    for target in targets:
        with target.visit():
            if not _is_in_a_worker(task):
                # There is no worker to hand anything on to.
                finish(run_requested(ids))
                finish(Backlog(RunContext()).drain())
                continue
            peers.announce("celery", 1)
            if len(targets) == 1:
                sweeps.run_task(ids, _sweeps, (SoftTimeLimitExceeded,))
            elif Backlog(RunContext()).may_have_work():
                # Each tenant gets a sweep of its own, so that none waits for a busy one.
                enqueue([])
    # The pool may end this process as soon as the task has returned.
    outbox.flush(_FLUSH_SECONDS)


def _is_in_a_worker(task: Any) -> bool:
    return not (task.request.called_directly or task.request.is_eager)


def _enqueue_sweep(at: datetime) -> None:
    # Quorum queues drop the fraction of a second.
    countdown = int(max((at - timezone.now()).total_seconds(), 0))
    _publish(sweep.name, [()], countdown)


def _publish(name: str, arguments: Sequence[tuple[int, ...]], countdown: int = 0) -> None:
    """Publish a task in the current target for each tuple of arguments."""
    # The outbox's thread has no current app of its own.
    task = current_app.tasks[name]
    keywords = get_task_arguments()

    def publish() -> None:
        for each in arguments:
            task.apply_async(
                each, keywords, countdown=countdown, retry=True, retry_policy=_RECONNECT
            )

    outbox.send(publish)


def _enqueue_stored_deliveries(run: TaskRun) -> None:
    # A new thread's current app is the default one, which a Celery worker sets to its own.
    if run.stored_ids:
        enqueue(run.stored_ids)


_sweeps = sweeps.Sweeps(enqueue, _enqueue_sweep, _LONGEST_COUNTDOWN)
_scheduler = Scheduler(after_run=_enqueue_stored_deliveries)


@worker_shutdown.connect
@worker_process_shutdown.connect
def _shut_down(exitcode: int | None = None, **kwargs: Any) -> None:
    if exitcode == EX_RECYCLE:
        # The pool replaces this process because of its count of tasks or its memory. If that
        # interrupted a scheduled task, a long one might never finish.
        _scheduler.finish()
        outbox.flush(_FLUSH_SECONDS)
    _scheduler.close()
    # A pool's process runs no `atexit` hook.
    notices.wait_for_alerts()
    peers.withdraw_everywhere()
