"""One turn of one job: claim it, call each receiver that is due, and record what happened."""

import logging
import time
import traceback
from collections.abc import Callable
from contextlib import nullcontext, suppress
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from django.db import DatabaseError, IntegrityError, connections, transaction
from django.utils import timezone

from ..conf.clock import moment
from ..models import Burst, Delivery, Job, Status, database
from ..signals import burst_settled, delivery_failed
from . import bursts
from .claims import Plan, claim, claim_if_alone
from .leases import Lease, LeaseLost
from .progress import FAILED, GATHERED, QUEUED, SUCCEEDED, Progress
from .records import attempt_record

logger = logging.getLogger("cs_webhooks")


@dataclass
class Turn:
    """A job as its turn left it, and what its receivers raised."""

    job: Job
    errors: list[BaseException] = field(default_factory=list)


def take_turn(job: Job) -> Turn | None:
    """None if someone else has the job. Raises `NotNext` if another job must go first."""
    run = _Run(Lease(job))
    try:
        key = run.begin()
    except LeaseLost:
        return None
    try:
        with run.lease.kept_alive():
            while key is not None:
                run.call(key)
                key = run.lease.persist(run.advance)
    except LeaseLost:
        logger.warning("The lease on %s was taken over, so this result is discarded", job)
        return None
    if job.status == Status.FAILED:
        _announce_failure(job)
    return Turn(job, run.errors)


class _Run:
    plan: Plan

    def __init__(self, lease: Lease) -> None:
        self.lease, self.job = lease, lease.job
        self.errors: list[BaseException] = []

    def begin(self) -> str | None:
        if plan := claim_if_alone(self.job):
            with suppress(LeaseLost, IntegrityError):
                return self.lease.persist(partial(self._adopt, plan))
        return self.lease.persist(self._claim_in_line)

    def _claim_in_line(self) -> str | None:
        with self.lease.transaction():
            return self._adopt(claim(self.lease))

    def _adopt(self, plan: Plan) -> str | None:
        self.plan = plan
        count = self.job.attempt_count + bool(plan.progress.attempt)
        return self.advance(**plan.claim, only_alone=bool(plan.claim), attempt_count=count)

    def advance(self, **values: Any) -> str | None:
        """Store the results so far, and either name the next receiver or end the turn."""
        # A copy, because a transaction that fails is done again from the start.
        progress = Progress(self.plan.progress.stored())
        queued = set(progress.keys(QUEUED))
        if not queued:
            self._finish(progress, values)
            return None
        # Fewest tries first, so that one that kills the process cannot keep the others out.
        key = min((key for key in self.plan.receivers if key in queued), key=progress.tries)
        progress.start(key)
        self.lease.write(progress=progress.stored(), **values)
        return key

    def call(self, key: str) -> None:
        receiver, options = self.plan.receivers[key]
        progress = self.plan.progress = Progress(self.job.progress)
        started = time.perf_counter()
        try:
            if isinstance(self.job, Delivery) and receiver.signal is burst_settled:
                join = partial(bursts.join, self.job, receiver.name, options)
                self._call_atomically(key, join, GATHERED)
            elif options.atomic:
                self._call_atomically(key, partial(receiver.call, **self._arguments()), SUCCEEDED)
            else:
                self._call_plainly(partial(receiver.call, **self._arguments()))
                progress.record(key, SUCCEEDED, time.perf_counter() - started)
        except (KeyboardInterrupt, LeaseLost):
            raise
        except BaseException as error:  # sys.exit() and a cancelled coroutine are failures too.
            logger.error("The receiver %s failed on %s", receiver.name, self.job, exc_info=True)
            self.errors.append(error)
            progress.record(key, FAILED, time.perf_counter() - started, _describe(error), error)

    def _arguments(self) -> dict[str, Any]:
        if isinstance(self.job, Burst):
            return {"sender": Delivery, **bursts.arguments(self.job)}
        # Each receiver gets objects of its own, so that none can spoil them for the next.
        delivery = copy(self.job)
        vars(self.job).pop("event", None)
        assert isinstance(delivery, Delivery)
        return {"sender": Delivery, "event": delivery.event, "delivery": delivery}

    def _call_plainly(self, call: Callable[[], object]) -> None:
        if not self.lease.nested:
            call()
            return
        # A failed query would break the caller's transaction, so it needs a savepoint. After any
        # other error the receiver's writes stay, as they would outside a transaction.
        with transaction.atomic(database()):
            try:
                call()
                return
            except DatabaseError:
                raise
            except Exception as error:
                failure = error
        raise failure

    def _call_atomically(self, key: str, call: Callable[[], object], outcome: str) -> None:
        """The receiver's writes and the record of its success commit together, or not at all."""
        after, started = Progress(self.job.progress), time.perf_counter()
        written: dict[str, Any] = {}
        try:
            with self.lease.transaction():
                if connections[database()].vendor == "sqlite":
                    # SQLite waits for its write lock only if the transaction begins by writing.
                    self.lease.write()
                call()
                after.record(key, outcome, time.perf_counter() - started)
                self.lease.write(progress=after.stored())
                written = {"revision": self.job.revision, "progress": self.job.progress}
        except Exception:
            # An on_commit hook can fail after the commit, and so can the connection.
            row: Any = type(self.job).objects.filter(pk=self.job.pk).values("revision", "progress")
            if not written or self.lease.persist(row.first) != written:
                raise
            logger.exception("%s was committed for %s, but an error followed", key, self.job)
            vars(self.job).update(written)
        self.plan.progress = after

    def _finish(self, progress: Progress, values: dict[str, Any]) -> None:
        job, plan, attempt = self.job, self.plan, progress.attempt
        progress.attempt = None
        status, reason = progress.verdict()
        gathered = any(key.startswith("burst_settled:") for key in progress.receivers)
        if status == Status.SUCCEEDED and gathered and isinstance(job, Delivery):
            status, reason = Status.PENDING, bursts.IN_BURST
        retry_at = progress.next_due()
        times = [time for time in (plan.wait_until, retry_at and moment(retry_at)) if time]
        values.update({"status": status.value, "reason": reason, **(plan.settled or {})})
        values.update(held_resource=None, next_attempt_at=min(times, default=None))
        record = attempt_record(job, attempt) if attempt else None
        frees_others = not plan.first and (record or status == Status.FAILED)
        concerns_burst = isinstance(job, Burst) or reason == bursts.IN_BURST
        # Usually there is one statement, which needs no transaction around it.
        with self.lease.transaction() if frees_others or concerns_burst else nullcontext():
            self.lease.write(**values, progress=progress.stored(), record=record)
            if frees_others:
                now = timezone.now()
                type(job).objects.filter(
                    resource=job.resource, pk__gt=job.pk, reason="waiting", next_attempt_at__gt=now
                ).update(next_attempt_at=now)
            if concerns_burst:
                bursts.follow_bursts(job)


def _describe(error: BaseException) -> str:
    """The traceback from the receiver down, without this package's way to it."""
    frames = error.__traceback__
    while frames and frames.tb_next and frames.tb_frame.f_globals.get("__package__") == __package__:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))


def _announce_failure(job: Job) -> None:
    logger.error("%s has failed and will not be tried again (%s)", job, job.reason)
    delivery = bursts.members(job).order_by("pk").last() if isinstance(job, Burst) else job
    if isinstance(delivery, Delivery):
        delivery_failed.notify(delivery, delivery.event)
