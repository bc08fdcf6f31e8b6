"""A Celery task per delivery, retries by countdown, and a beat task that sweeps up the rest."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from itertools import chain
from typing import Any

from celery import current_app, shared_task
from celery.exceptions import SoftTimeLimitExceeded
from celery.signals import worker_process_shutdown, worker_shutdown
from django.db import Error
from django.utils import timezone

from ...models import Delivery
from .. import peers
from ..context import RunContext
from ..queue import Backlog, run_queued
from .outbox import outbox

#: A task begins calls for this long: enough to pay for its connection, and far below any time
#: limit that its receivers fit in. Another task then takes over.
SHIFT_SECONDS = 0.5
# A worker holds a countdown in memory, and brokers redeliver one that is held for long.
_LONGEST_COUNTDOWN = 900
# A broker drops idle connections, and only a retry opens a new one.
_RECONNECT = {"max_retries": 2, "interval_start": 0, "interval_step": 0.1, "interval_max": 0.2}


@shared_task(name="cs_webhooks.process", bind=True, ignore_result=True)
def process(task: Any, delivery_id: int) -> None:
    """Run a delivery, and then others that are due."""
    _work(task, [delivery_id])


@shared_task(name="cs_webhooks.sweep", bind=True, ignore_result=True)
def sweep(task: Any) -> None:
    """Run what is due: bursts, abandoned rows, and deliveries whose task was lost."""
    _work(task, [])


def runs_inline() -> bool:
    return bool(current_app.conf.task_always_eager)


def enqueue(ids: Sequence[int], at: datetime | None = None) -> None:
    countdown = max((at - timezone.now()).total_seconds(), 0) + 0.1 if at else 0
    if countdown <= _LONGEST_COUNTDOWN:
        _publish(process.name, [(pk,) for pk in ids], countdown)


def _work(task: Any, ids: list[int]) -> None:
    if task.request.called_directly or task.request.is_eager:
        # There is no worker to hand anything on to.
        context = RunContext()
        for _ in chain(run_queued(ids, context), Backlog(context).drain()):
            pass
        return
    peers.announce("celery", 1)
    context = RunContext(SHIFT_SECONDS, interruptions=(SoftTimeLimitExceeded,))
    with suppress(SoftTimeLimitExceeded):
        for turn in chain(run_queued(ids, context), Backlog(context, reserving=True).drain()):
            if isinstance(turn.job, Delivery) and (at := turn.job.next_attempt_at):
                # One that is due and left to others is theirs to find, or the beat's.
                enqueue([turn.job.pk] * (turn.job.reason != "elsewhere"), at)
    if context.is_over():
        _publish(sweep.name, [()], 0)
    # The pool may end this process as soon as the task has returned.
    outbox.flush(0.25)


def _publish(name: str, arguments: Sequence[tuple[int, ...]], countdown: float) -> None:
    # The outbox's thread has no current app of its own.
    task = current_app.tasks[name]

    def publish() -> None:
        for each in arguments:
            task.apply_async(each, countdown=countdown, retry=True, retry_policy=_RECONNECT)

    outbox.send(publish)


@worker_shutdown.connect
@worker_process_shutdown.connect
def _withdraw(**_: Any) -> None:
    with suppress(Error):
        peers.withdraw()
