"""Run receivers in the web process, once the sender has its answer."""

import logging
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from itertools import islice

from django.db import connections
from django.utils import timezone

from ...models import Delivery, sql
from ..attempts import Turn, take_turn
from ..claims import NotNext
from ..leases import in_transaction
from ..manual import run_queued
from ..queue import for_at_most, run_due, run_line

logger = logging.getLogger("cs_webhooks")

# How much other work one webhook picks up. The process serves no request in the meantime.
SWEEP_COUNT = 10
SWEEP_SECONDS = 5
# How long a bulk run holds the request's thread before it moves to a thread of its own.
FOREGROUND_SECONDS = 2
_CLOCK_SKEW = timedelta(seconds=2)


def received(delivery: Delivery) -> None:
    turn = None
    with suppress(NotNext):
        turn = take_turn(delivery)
    if turn and not sql.any_due(timezone.now() + _CLOCK_SKEW):
        return
    failed = {delivery.pk} if turn and turn.errors else set()
    deque(run_line(Delivery, delivery.resource, failed), maxlen=0)
    deque(sweep(failed), maxlen=0)


def sweep(skip: set[int]) -> Iterator[Turn]:
    """A few due retries and abandoned rows, so that a project without a worker recovers."""
    entered = set()
    for turn in for_at_most(SWEEP_SECONDS, islice(run_due([Delivery], skip), SWEEP_COUNT)):
        entered.add(turn.job.resource)
        if turn.errors:
            skip.add(turn.job.pk)
        yield turn
    # Past the bounds too: a webhook that found its resource held has left its work to the holder.
    for resource in entered:
        yield from run_line(Delivery, resource, skip)


def wake(ids: Sequence[int]) -> None:
    turns = run_queued(ids)
    if in_transaction():
        # No other thread can see these rows.
        deque(turns, maxlen=0)
        return
    deque(for_at_most(FOREGROUND_SECONDS, turns), maxlen=0)
    if next(turns, None):
        threading.Thread(target=_finish, args=[turns], name="cs-bulk", daemon=True).start()


def _finish(turns: Iterator[Turn]) -> None:
    try:
        deque(turns, maxlen=0)
    except Exception:
        logger.exception("A bulk run stopped early. Its other deliveries stay due")
    finally:
        connections.close_all()
