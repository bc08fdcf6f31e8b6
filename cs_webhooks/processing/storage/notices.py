"""Sending `delivery_failed`, `receiver_down` and `receiver_recovered`, even across a crash.

A notice is a row that says "this signal is owed". It is stored in the same transaction as the
change that it reports, and deleted when the signal has been sent. The process that stored it sends
it at once. If that process dies, the notice falls due like a job, and any other process sends it.
"""

import logging
import threading
from collections.abc import Callable
from datetime import datetime, timedelta

from django.db import Error
from django.db.models import QuerySet
from django.utils import timezone

from ...common import tracing
from ...common.text import printable
from ...conf import get_config
from ...events import Event
from ...models import Burst, Delivery, Job, Notice
from ...models.locks import retry_on_db_error
from ...receivers.registry import OutageSignal
from ...signals import delivery_failed, receiver_down, receiver_recovered
from ..host.project_code import load_project_code
from ..planning.matching import adapter_for

logger = logging.getLogger("cs_webhooks")

#: For how long a new notice is left to the process that stored it.
_HEAD_START_SECONDS = 5
#: A notice is given up after this many processes have died in sending it.
_MAX_TRIES = 3
_BATCH_SIZE = 100


class _ThreadState(threading.local):
    #: See `send_from_another_thread`.
    request_sending: Callable[[], None] | None = None


_this_thread = _ThreadState()


def build_failure_notice(job: Job, reason: str) -> Notice:
    """Return the unsaved notice that `delivery_failed` is owed for this job."""
    return Notice(
        signal=delivery_failed.name,
        text=reason,
        due_at=_end_of_head_start(),
        **{job.foreign_key: job.pk},
    )


def build_outage_notice(
    signal: OutageSignal, receiver: str, since: datetime, error: str = ""
) -> Notice:
    """Return the unsaved notice that a receiver has gone down or recovered."""
    return Notice(
        signal=signal.name, receiver=receiver, since=since, text=error, due_at=_end_of_head_start()
    )


def send_notices_of_receiver(name: str) -> None:
    """Send the notices that this process has just committed about a receiver's outage."""
    _send_new(Notice.objects.filter(tries=0, receiver=name), logging.ERROR)


def send_notices_of(job: Job, log_level: int = logging.ERROR) -> None:
    """Send the notices that this process has just committed for a job."""
    _send_new(Notice.objects.filter(tries=0, **{job.foreign_key: job.pk}), log_level)


def send_due_notices() -> None:
    """Send the notices that other processes stored and did not send."""
    if _this_thread.request_sending:
        _this_thread.request_sending()
    else:
        _send_each(Notice.objects.filter(due_at__lte=timezone.now()), logging.ERROR)


def send_from_another_thread(request_sending: Callable[[], None]) -> None:
    """From now on this thread sends no notice, because a signal's receiver may hang.

    It leaves the notices due, and calls `request_sending`. That function must have another thread
    call `send_due_notices`.
    """
    _this_thread.request_sending = request_sending


def _send_new(notices: QuerySet[Notice], log_level: int) -> None:
    if _this_thread.request_sending is None:
        _send_each(notices, log_level)
    elif notices.update(due_at=timezone.now()):
        _this_thread.request_sending()


def _end_of_head_start() -> datetime:
    seconds = min(_HEAD_START_SECONDS, get_config().lease_seconds)
    return timezone.now() + timedelta(seconds=seconds)


def _send_each(notices: QuerySet[Notice], log_level: int) -> None:
    if not load_project_code():
        return
    try:
        for notice in notices.order_by("pk")[:_BATCH_SIZE]:
            if _claim(notice) and _send(notice, log_level):
                retry_on_db_error(notice.delete)
    except Error as error:
        logger.warning("Could not send a signal, so it stays due: %s", printable(error))


def _claim(notice: Notice) -> bool:
    """Only one process can raise `tries` from the value that it has read."""
    unchanged = Notice.objects.filter(pk=notice.pk, tries=notice.tries)
    lease_expiry = timezone.now() + timedelta(seconds=get_config().lease_seconds)
    return bool(unchanged.update(tries=notice.tries + 1, due_at=lease_expiry))


def _send(notice: Notice, log_level: int) -> bool:
    """Log the news and send its signal. Return False if a shutdown has cut that short."""
    if notice.tries >= _MAX_TRIES:
        logger.error("Gave up sending %s, because each process that tried has died", notice)
        return True
    if notice.signal == receiver_down.name:
        text = "The receiver %s is down, so its calls wait until a probe succeeds: %s"
        logger.error(text, notice.receiver, notice.text, extra={"receiver": notice.receiver})
        return receiver_down.announce(name=notice.receiver, since=notice.since, error=notice.text)
    if notice.signal == receiver_recovered.name:
        text = "The receiver %s has recovered, so its waiting calls run now"
        logger.warning(text, notice.receiver, extra={"receiver": notice.receiver})
        return receiver_recovered.announce(name=notice.receiver, since=notice.since)
    return _send_delivery_failed(notice, log_level)


def _send_delivery_failed(notice: Notice, log_level: int) -> bool:
    model = Delivery if notice.delivery_id else Burst
    job = model.objects.filter(pk=notice.delivery_id or notice.burst_id or 0).first()
    if job is None:
        # The job has been erased meanwhile.
        return True
    adapter = adapter_for(job)
    with tracing.isolated(adapter.log_fields):
        text = "%s has failed and will not be tried again (%s)"
        logger.log(log_level, text, job, notice.text, extra=adapter.log_fields)
        delivery = adapter.last_delivery()
        return delivery is None or delivery_failed.notify(delivery, _parse_if_possible(delivery))


def _parse_if_possible(delivery: Delivery) -> Event | None:
    try:
        return delivery.event
    except ValueError:
        return None
