"""A Celery task per delivery, retries by countdown, and a beat task that sweeps up the rest."""

from collections import deque
from collections.abc import Iterator, Sequence
from datetime import datetime

from celery import current_app, shared_task
from django.utils import timezone

from ...models import Delivery
from ..attempts import Turn
from ..manual import run_queued
from ..queue import for_at_most, run_due
from .outbox import outbox

SWEEP_SECONDS = 50
# A worker holds a countdown in memory, and brokers redeliver one that is held for long.
_LONGEST_COUNTDOWN = 900


@shared_task(name="cs_webhooks.process", ignore_result=True)
def process(delivery_id: int) -> None:
    _run(run_queued([delivery_id]))


@shared_task(name="cs_webhooks.sweep", ignore_result=True)
def sweep() -> None:
    """Run what is due: bursts, abandoned rows, and deliveries whose task was lost."""
    _run(for_at_most(SWEEP_SECONDS, run_due()))


def received(delivery: Delivery) -> None:
    wake([delivery.pk])


def wake(ids: Sequence[int]) -> None:
    if current_app.conf.task_always_eager:
        _run(run_queued(ids))
    else:
        _enqueue(ids)


def _run(turns: Iterator[Turn]) -> None:
    if current_app.conf.task_always_eager:
        # An eager task ignores its countdown.
        deque(turns, maxlen=0)
    for turn in turns:
        if isinstance(turn.job, Delivery) and turn.job.next_attempt_at:
            _enqueue([turn.job.pk], turn.job.next_attempt_at)


def _enqueue(ids: Sequence[int], at: datetime | None = None) -> None:
    countdown = max((at - timezone.now()).total_seconds(), 0) + 0.1 if at else 0
    # The outbox's thread has no current app of its own.
    task = current_app.tasks[process.name]

    def publish() -> None:
        for pk in ids:
            task.apply_async((pk,), countdown=countdown, retry=False)

    if countdown <= _LONGEST_COUNTDOWN:
        outbox.send(publish)
