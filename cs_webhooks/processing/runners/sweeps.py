"""How a task of Celery or of the Tasks framework works, and how the next one comes on time.

The workers of a task queue do not poll. So a task that leaves work behind enqueues a sweep, which
is a task without a delivery, for the time when that work can run. The time of the pending sweep is
stored, and no other is enqueued for that time or a later one. So a busy worker has one sweep
waiting, and each sweep that runs leads to at most one more for a later time.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta

from django.db import Error
from django.db.models import Q, QuerySet
from django.utils import timezone

from ...common.hashing import hash_name
from ...common.text import printable
from ...models import Gate, silence
from ..dispatch.backlog import Backlog
from ..dispatch.here import finish, run_requested
from ..dispatch.turns import Turns
from ..host.context import RunContext
from ..host.databases import DatabaseTarget
from ..host.project_code import load_project_code
from ..queues import gates
from ..storage import notices

logger = logging.getLogger("cs_webhooks")

#: A task begins runs for this long: enough to pay for its connection, and far below any time
#: limit that its receivers fit in. Another task then takes over.
TASK_SECONDS = 0.5
# A sweep that has not begun this long after its time may have been lost.
_LOST_AFTER = timedelta(seconds=10)
# Work that a task has passed over is tried again after this long.
_PASSED_OVER_WAIT = timedelta(seconds=1)

#: Enqueues a sweep for this time, or for up to a second before it.
EnqueueSweep = Callable[[datetime], None]

# A task is too short to share time fairly, so the turns go on from one task to the next.
_turns = defaultdict[DatabaseTarget, Turns](Turns)


def run_task(
    ids: Sequence[int],
    enqueue_sweep: EnqueueSweep,
    longest_wait: timedelta,
    interruptions: tuple[type[BaseException], ...] = (),
) -> None:
    """Run these deliveries and then any other work, for a while. With no ids, this is a sweep.

    `longest_wait` is how far ahead the task queue can defer a task.
    """

    def request_sweep(at: datetime | None = None) -> None:
        now = timezone.now()
        at = max(at or now, now)
        # This can run between a claim and its call, which an error here must not cost a try.
        try:
            if at - now <= longest_wait and _store_time_of_sweep(at):
                enqueue_sweep(at)
        except Error as error:
            logger.warning("Could not enqueue a sweep: %s", printable(error))

    with notices.waiting_at_most(notices.SHORT_WAIT_SECONDS), silence.watched():
        if not ids:
            _begin_pending_sweep()
        context = RunContext(TASK_SECONDS, interruptions=interruptions)
        target = DatabaseTarget.current()
        turns = _turns[target] = _turns[target].copy_history()
        backlog = Backlog(context, reserving=True, turns=turns, ask_for_poll=request_sweep)
        with suppress(*interruptions):
            finish(run_requested(ids, context))
            finish(backlog.drain())
        # A process that cannot import the project's code would hand over to itself for ever.
        if context.is_over() and load_project_code():
            request_sweep()
        elif backlog.list_passed_over():
            request_sweep(timezone.now() + _PASSED_OVER_WAIT)
        if backlog.outlook.soonest:
            request_sweep(backlog.outlook.soonest)


def _select_row() -> QuerySet[Gate]:
    """The time is kept in the row of `Gate` that has no receiver's name."""
    return Gate.objects.filter(key=hash_name(""))


def _store_time_of_sweep(at: datetime) -> bool:
    """Return False if a sweep is pending for this time or an earlier one."""
    pending = Q(task_enqueued_for__range=(timezone.now() - _LOST_AFTER, at))
    if _select_row().filter(pending).exists():
        return False
    gates.create_gate("")
    return bool(_select_row().exclude(pending).update(task_enqueued_for=at))


def _begin_pending_sweep() -> None:
    """Sleep through what a countdown of whole seconds has left, and clear the stored time."""
    at = _select_row().values_list("task_enqueued_for", flat=True).first()
    seconds = (at - timezone.now()).total_seconds() if at else None
    if seconds is not None and seconds <= 1:
        time.sleep(max(seconds, 0))
        _select_row().filter(task_enqueued_for=at).update(task_enqueued_for=None)
