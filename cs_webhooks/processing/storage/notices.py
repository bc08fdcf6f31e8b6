"""Sending `delivery_failed`, `receiver_down` and `receiver_recovered`, even across a crash.

A notice is a row that says "this signal is owed". It is stored in the same transaction as the
change that it reports, and deleted when the signal has been sent. The process that stored it sends
it at once. If that process dies, the notice falls due like a job, and any other process sends it.

An alert's receiver may hang, as on a mail server that does not answer. So a helper thread sends the
signal, and its starter waits only for a while. The notice of a hung alert falls due again too.
The notices about one receiver are sent in order, so that the last alert tells its present state.
"""

import atexit
import logging
import os
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import partial
from time import monotonic
from typing import Any

from django.db import Error
from django.db.models import QuerySet
from django.utils import timezone

from ...common import tracing
from ...common.text import printable
from ...conf import get_config
from ...events import Event
from ...models import Burst, Delivery, Job, Notice
from ...models.transactions import retry_on_db_error
from ...receivers.registry import OutageSignal
from ...signals import delivery_failed, receiver_down, receiver_recovered
from ..host.project_code import load_project_code
from ..host.threads import allows_threads, has_open_transaction, helper_threads
from . import bursts

logger = logging.getLogger("cs_webhooks")

#: For how long a new notice is left to the process that stored it.
_HEAD_START_SECONDS = 5
#: A notice is given up after this many tries at sending it have not ended.
_MAX_TRIES = 3
_BATCH_SIZE = 100
#: For how long an alert can keep a command or a process that is ending waiting.
_PATIENCE_SECONDS = 15
#: How long a thread that has calls to make waits for an alert. Most alerts take less.
SHORT_WAIT_SECONDS = 1
#: While this many threads are sending, as when their receivers hang, further notices stay due.
_MAX_SENDERS = 20


class _ThreadState(threading.local):
    #: See `waiting_at_most`.
    patience_seconds: float = _PATIENCE_SECONDS


_this_thread = _ThreadState()
#: The helper threads that are sending, with the time at which each began.
_senders: dict[Future[None], float] = {}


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
    _send_in_helper(Notice.objects.filter(tries=0, receiver=name), logging.ERROR)


def send_notices_of(job: Job, log_level: int = logging.ERROR) -> None:
    """Send the notices that this process has just committed for a job."""
    _send_in_helper(Notice.objects.filter(tries=0, **{job.foreign_key: job.pk}), log_level)


def send_due_notices() -> None:
    """Send the notices that other processes stored and did not send."""
    _send_in_helper(Notice.objects.filter(due_at__lte=timezone.now()), logging.ERROR)


@contextmanager
def waiting_at_most(seconds: float) -> Iterator[None]:
    """For a thread that has calls to make, and whose process will outlive the alert."""
    before = _this_thread.patience_seconds
    _this_thread.patience_seconds = seconds
    try:
        yield
    finally:
        _this_thread.patience_seconds = before


def wait_for_alerts() -> None:
    """Give the alerts that are being sent their time, before the process ends."""
    for sender, began_at in list(_senders.items()):
        wait([sender], max(began_at + _PATIENCE_SECONDS - monotonic(), 0))


def _send_in_helper(notices: QuerySet[Notice], log_level: int) -> None:
    if not load_project_code() or len(_senders) >= _MAX_SENDERS:
        return
    send = partial(_send_each, notices, log_level)
    can_use_helper = allows_threads() and not has_open_transaction()
    sender = helper_threads.submit(send) if can_use_helper else None
    if sender is None:
        send()
        return
    # If an earlier alert hangs, this one probably will too.
    patience_seconds = 0 if _senders else _this_thread.patience_seconds
    _senders[sender] = monotonic()
    if len(_senders) == _MAX_SENDERS:
        text = "%d alerts are being sent, so further alerts wait. Does an alert's receiver hang?"
        logger.warning(text, _MAX_SENDERS)
    sender.add_done_callback(_forget_sender)
    wait([sender], patience_seconds)


def _forget_sender(sender: Future[None]) -> None:
    _senders.pop(sender, None)
    if error := sender.exception():
        logger.error("Could not send a signal, so it stays due", exc_info=error)


def _end_of_head_start() -> datetime:
    seconds = min(_HEAD_START_SECONDS, get_config().lease_seconds)
    return timezone.now() + timedelta(seconds=seconds)


def _send_each(notices: QuerySet[Notice], log_level: int) -> None:
    try:
        for notice in notices.order_by("pk")[:_BATCH_SIZE]:
            _send_with_followers(notice, log_level)
    except Error as error:
        logger.warning("Could not send a signal, so it stays due: %s", printable(error))


def _send_with_followers(notice: Notice, log_level: int) -> None:
    """Send the notice, and then any that have been waiting for it."""
    if _put_off_if_not_first(notice) or not _claim(notice) or not _send(notice, log_level):
        return
    retry_on_db_error(notice.delete)
    if notice.receiver:
        untried = Notice.objects.filter(receiver=notice.receiver, tries=0)
        if follower := untried.order_by("pk").first():
            _send_with_followers(follower, log_level)


def _put_off_if_not_first(notice: Notice) -> bool:
    """Return True if an earlier notice about the same receiver has yet to be sent."""
    earlier = Notice.objects.filter(receiver=notice.receiver, pk__lt=notice.pk)
    if not notice.receiver or not earlier.exists():
        return False
    Notice.objects.filter(pk=notice.pk, tries=notice.tries).update(due_at=_end_of_head_start())
    return True


def _claim(notice: Notice) -> bool:
    """Only one process can raise `tries` from the value that it has read."""
    unchanged = Notice.objects.filter(pk=notice.pk, tries=notice.tries)
    lease_expiry = timezone.now() + timedelta(seconds=get_config().lease_seconds)
    return bool(unchanged.update(tries=notice.tries + 1, due_at=lease_expiry))


def _send(notice: Notice, log_level: int) -> bool:
    """Log the news and send its signal. Return False if a shutdown has cut that short."""
    if notice.tries >= _MAX_TRIES:
        logger.error("Gave up sending %s, because each try has hung or lost its process", notice)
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
    job: Any = model.objects.filter(pk=notice.delivery_id or notice.burst_id or 0).first()
    if job is None:
        # The job has been erased meanwhile.
        return True
    with tracing.isolated(job.log_fields):
        text = "%s has failed and will not be tried again (%s)"
        logger.log(log_level, text, job, notice.text, extra=job.log_fields)
        delivery = bursts.members(job).order_by("pk").last() if isinstance(job, Burst) else job
        return delivery is None or delivery_failed.notify(delivery, _parse_if_possible(delivery))


def _parse_if_possible(delivery: Delivery) -> Event | None:
    try:
        return delivery.event
    except ValueError:
        return None


atexit.register(wait_for_alerts)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_senders.clear)
