"""How a task of Celery or of the Tasks framework works, and how the next one comes on time.

The workers of a task queue do not poll. So a task that leaves work behind enqueues a sweep, which
is a task without a delivery. An immediate sweep is for work that can run now, and a deferred one
for the time when the next can. The pending sweep of each kind is noted in the database, and stands
in for further ones. So a busy worker has one immediate sweep waiting, however long it is busy.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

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
#: A task with this in the place of a delivery's id is the immediate sweep.
IMMEDIATE_SWEEP = -1
# An immediate sweep that has not begun after this long may have been lost.
_LOST_AFTER = timedelta(seconds=10)
# Work that a task has passed over is tried again after this long.
_PASSED_OVER_WAIT = timedelta(seconds=1)

# A task is too short to share time fairly, so the turns go on from one task to the next.
_turns = defaultdict[DatabaseTarget, Turns](Turns)


class Sweeps(NamedTuple):
    """How one task queue enqueues sweeps."""

    enqueue_deliveries: Callable[[Sequence[int]], None]
    #: Enqueues a sweep for this time, or for up to a second before it.
    enqueue_deferred: Callable[[datetime], None]
    #: How far ahead the task queue can defer a task.
    longest_wait: timedelta

    def request_now(self) -> bool:
        """Return False if an immediate sweep is pending already."""
        now = timezone.now()
        is_first = _note_sweep("next_start_at", now, pending=(now - _LOST_AFTER, now + _LOST_AFTER))
        if is_first:
            self.enqueue_deliveries([IMMEDIATE_SWEEP])
        return is_first

    def request_for(self, at: datetime) -> None:
        now = timezone.now()
        if at <= now:
            self.request_now()
        elif at - now <= self.longest_wait and _note_sweep("task_enqueued_for", at, (now, at)):
            self.enqueue_deferred(at)


def run_task(
    ids: Sequence[int], sweeps: Sweeps, interruptions: tuple[type[BaseException], ...] = ()
) -> None:
    """Run these deliveries and then any other work, for a while. A deferred sweep has no ids."""
    with notices.waiting_at_most(notices.SHORT_WAIT_SECONDS), silence.watched():
        if IMMEDIATE_SWEEP in ids:
            _select_row().update(next_start_at=None)
        elif not ids:
            _sleep_until_deferred_time()
        context = RunContext(TASK_SECONDS, interruptions=interruptions)
        target = DatabaseTarget.current()
        turns = _turns[target] = _turns[target].copy_history()
        backlog = Backlog(context, reserving=True, turns=turns, ask_for_poll=sweeps.request_now)
        with suppress(*interruptions):
            finish(run_requested(ids, context))
            finish(backlog.drain())
            while not ids and _sleep_through_short_wait(backlog):
                finish(backlog.drain())

        _hand_over(backlog, sweeps)


def _hand_over(backlog: Backlog, sweeps: Sweeps) -> None:
    # A process that cannot import the project's code would hand over to itself for ever.
    if backlog.context.is_over() and load_project_code():
        if not sweeps.request_now():
            # The pending sweep may have been lost with a killed process.
            sweeps.request_for(timezone.now() + _LOST_AFTER)
        return
    times = [backlog.outlook.soonest] if backlog.outlook.soonest else []
    if backlog.list_passed_over():
        times.append(timezone.now() + _PASSED_OVER_WAIT)
    if times:
        sweeps.request_for(min(times))


def _select_row() -> QuerySet[Gate]:
    """The pending sweeps are noted in the row of `Gate` that has no receiver's name."""
    return Gate.objects.filter(key=hash_name(""))


def _note_sweep(column: str, at: datetime, pending: tuple[datetime, datetime]) -> bool:
    """Store the sweep's time. Return False if the column has a time in the `pending` range."""
    is_pending = Q(**{f"{column}__range": pending})
    # This can run between a claim and its call, which an error here must not cost a try.
    try:
        if _select_row().filter(is_pending).exists():
            return False
        gates.create_gate("")
        return bool(_select_row().exclude(is_pending).update(**{column: at}))
    except Error as error:
        logger.warning("Could not note a sweep: %s", printable(error))
        return True


def _sleep_until_deferred_time() -> None:
    """A countdown is whole seconds, so the sweep sleeps through the rest."""
    at = _select_row().values_list("task_enqueued_for", flat=True).first()
    seconds = (at - timezone.now()).total_seconds() if at else 0
    if 0 < seconds <= 1:
        time.sleep(seconds)


def _sleep_through_short_wait(backlog: Backlog) -> bool:
    """Act as the next deferred sweep too, because a new task would be too late for a high rate."""
    now = timezone.now()
    at = backlog.outlook.soonest
    if at is None or (at - now).total_seconds() >= backlog.context.get_seconds_left():
        return False
    if not _note_sweep("task_enqueued_for", at, (now, at)):
        return False
    time.sleep(max((at - timezone.now()).total_seconds(), 0))
    return True
