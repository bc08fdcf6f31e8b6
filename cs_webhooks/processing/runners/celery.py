"""A Celery task per delivery, retries by countdown, and a beat task that sweeps up the rest."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from math import ceil
from typing import Any

from billiard.pool import EX_RECYCLE
from celery import current_app, shared_task
from celery.exceptions import SoftTimeLimitExceeded
from celery.signals import worker_process_shutdown, worker_shutdown
from django.utils import timezone

from ...conf import get_config
from ...models import Delivery, Job
from ..dispatch.backlog import finish, is_anything_due, run_due
from ..host import peers
from ..host.context import RunContext
from ..host.databases import DatabaseTarget, find_targets_of_task, get_task_arguments
from ..host.project_code import load_project_code
from ..queues import gate_checks
from ..schedule.scheduler import Scheduler
from ..schedule.task_runs import TaskRun
from .outbox import outbox

#: A task begins runs for this long: enough to pay for its connection, and far below any time
#: limit that its receivers fit in. Another task then takes over.
TASK_SECONDS = 0.5
# A worker holds a countdown in memory, and brokers redeliver one that is held for long.
_LONGEST_COUNTDOWN_SECONDS = 900
# A task that comes a moment early finds nothing due.
_COUNTDOWN_MARGIN_SECONDS = 0.1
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


def enqueue(ids: Sequence[int], at: datetime | None = None) -> None:
    countdown = _get_countdown(at) if at else 0
    if countdown <= _LONGEST_COUNTDOWN_SECONDS:
        _publish(process.name, [(pk,) for pk in ids], countdown)


def _work(task: Any, ids: list[int], schema: str | None) -> None:
    targets = find_targets_of_task(schema)
    for target in targets:
        with target.visit():
            if not _is_in_a_worker(task):
                # There is no worker to hand anything on to.
                finish(run_due(ids, RunContext()))
            elif len(targets) == 1:
                _run_for_a_while(ids)
            else:
                _hand_tenant_to_new_task()
    # The pool may end this process as soon as the task has returned.
    outbox.flush(_FLUSH_SECONDS)


def _is_in_a_worker(task: Any) -> bool:
    return not (task.request.called_directly or task.request.is_eager)


def _run_for_a_while(ids: list[int]) -> None:
    peers.announce("celery", 1)
    context = RunContext(TASK_SECONDS, interruptions=(SoftTimeLimitExceeded,))
    with suppress(SoftTimeLimitExceeded):
        for result in run_due(ids, context, reserving=True):
            _enqueue_next_run(result.job)
    if context.may_need_gate_check:
        _enqueue_gate_checks()
    # A process that cannot import the project's code would hand over to itself for ever.
    if context.is_over() and load_project_code():
        _publish(sweep.name, [()], 0)


def _hand_tenant_to_new_task() -> None:
    """Give each tenant that has work a sweep of its own, so that none waits for a busy one."""
    peers.announce("celery", 1)
    if is_anything_due():
        _publish(sweep.name, [()], 0)


def _enqueue_next_run(job: Job) -> None:
    # A job that waits for a remote receiver is for that receiver's process to find, or the sweep.
    if isinstance(job, Delivery) and job.next_attempt_at and job.reason != "elsewhere":
        enqueue([job.pk], job.next_attempt_at)


def _enqueue_gate_checks() -> None:
    """Have probes made on time, and not only when the beat next sends the sweep."""
    for check_at in gate_checks.claim_next_check_times():
        countdown = _get_countdown(check_at)
        if countdown <= _LONGEST_COUNTDOWN_SECONDS:
            _publish(sweep.name, [()], countdown)


def _get_countdown(at: datetime) -> int:
    """Round up to whole seconds: quorum queues drop a fraction, and refuse less than a second."""
    seconds = max((at - timezone.now()).total_seconds(), 0)
    return ceil(seconds + _COUNTDOWN_MARGIN_SECONDS)


def _publish(name: str, arguments: Sequence[tuple[int, ...]], countdown: int) -> None:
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
    enqueue(run.stored_ids)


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
    peers.withdraw_everywhere()
