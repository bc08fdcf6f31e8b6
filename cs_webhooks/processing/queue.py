"""Choosing which job is next: in one resource's line, or among all that are due."""

import logging
import threading
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from datetime import datetime, timedelta
from itertools import chain, islice
from typing import Any

from django.db import connections
from django.db.models import Exists, OuterRef, Q
from django.utils import timezone

from ..common.text import printable
from ..conf import get_config
from ..models import Burst, Call, CallState, Delivery, Job, Notice, Status, database
from ..models.batches import load_small_bodies, with_small_bodies
from ..models.choices import PARKED_STATES
from ..models.locks import DATABASE_TROUBLE, short_transaction
from . import notices
from .context import RunContext
from .due_times import read_due_times
from .project_code import load_project_code
from .run_job import RunResult, run_job

logger = logging.getLogger("cs_webhooks")

BATCH = 50
_RESERVED_SECONDS = 2
_SUSPECT_SECONDS = 60
# For how long a resource is left alone when someone else has it, and when it gave an error.
_BUSY_SECONDS, _TROUBLE_SECONDS = 0.5, 10

#: Due jobs of one resource, oldest first.
Group = list[Job]


def run_resource(
    model: type[Job], resource: str, context: RunContext, skip: set[int] | None = None
) -> Iterator[RunResult]:
    """Run one resource's jobs until none is ready, or until someone else holds the resource.

    Whoever holds it looks for more afterwards, so nothing is left behind. A job that stalls is
    added to `skip`, and is not taken again by the same call.
    """
    skip, missed = set() if skip is None else skip, None
    while not context.is_over() and (job := _next_in_line(model, resource, skip)):
        if turn := run_job(job, context):
            if turn.stalled:
                skip.add(turn.job.pk)
            yield turn
        elif missed == (job.pk, job.revision):
            return
        else:
            missed = (job.pk, job.revision)


def run_deliveries(ids: Iterable[int], context: RunContext | None = None) -> Iterator[RunResult]:
    """Run the lines that these deliveries are in."""
    context = context or RunContext()
    skip: set[int] = set()
    for pk in ids:
        unfinished = Delivery.objects.filter(pk=pk, next_attempt_at__isnull=False)
        for resource in unfinished.values_list("resource", flat=True):
            yield from run_resource(Delivery, resource, context, skip)


def run_queued(ids: Sequence[int], context: RunContext | None = None) -> Iterator[RunResult]:
    """Run these deliveries, and then the bursts that were asked for with them."""
    context = context or RunContext()
    yield from run_deliveries(ids, context)
    for burst in Burst.objects.filter(next_attempt_at__isnull=False, request__isnull=False):
        yield from run_resource(Burst, burst.resource, context)


class Backlog:
    """What is due in one place. A batch is only read together: each job is claimed in its turn.

    So a slow or deadly receiver holds up no other job, and costs no other job a try.
    """

    def __init__(
        self,
        context: RunContext,
        models: Sequence[type[Job]] = (Burst, Delivery),
        *,
        reserving: bool = False,
        skip: Collection[int] = (),
    ) -> None:
        self.context, self._models, self._skip = context, models, skip
        features = connections[database()].features
        self._reserving = reserving and features.has_select_for_update_skip_locked
        self._suspects = threading.Lock()
        self._left_until: dict[str, float] = {}
        #: When the first job that the last `take` knew of is due.
        self.soonest: datetime | None = None

    def drain(self) -> Iterator[RunResult]:
        """Run whatever is due, until nothing is or the shift is over."""
        while not self.context.is_over() and (groups := self.take(BATCH)):
            for group in groups:
                yield from self.run(group)
            if self.context.is_over():
                self.hand_back(chain.from_iterable(groups))

    def take(self, size: int, busy: Collection[str] = ()) -> list[Group]:
        if not load_project_code():
            # No job could be run, so none is reserved.
            return []
        groups: dict[str, Group] = {}
        now = time.monotonic()
        for resource, until in list(self._left_until.items()):
            if until < now:
                del self._left_until[resource]
        due_times = read_due_times()
        if Notice in due_times and due_times[Notice] <= timezone.now():
            notices.send_due_notices()
        for model in self._models:
            soonest = due_times.get(model)
            if soonest and soonest <= timezone.now():
                for job in self._read(model, size, [*busy, *list(self._left_until)]):
                    groups.setdefault(job.resource, []).append(job)
        self.soonest = min(due_times.values(), default=None)
        return list(groups.values())

    def run(self, group: Group) -> Iterator[RunResult]:
        """An error in it concerns this resource alone, unless the database itself is gone."""
        resource, progressed = group[0].resource, False
        try:
            for turn in self._turns(group):
                progressed |= not turn.spinning
                yield turn
        except self.context.interruptions:
            raise
        except Exception as error:
            self._left_until[resource] = time.monotonic() + min(
                _TROUBLE_SECONDS, get_config().lease_seconds
            )
            if not isinstance(error, DATABASE_TROUBLE):
                logger.exception("Could not process %s", group[0])
                return
            logger.warning("The database is unavailable for %s: %s", group[0], printable(error))
            if not connections[database()].in_atomic_block:
                connections[database()].close()
        else:
            if not progressed:
                self._left_until[resource] = time.monotonic() + _BUSY_SECONDS

    def hand_back(self, jobs: Iterable[Job]) -> None:
        if self._reserving and (ids := _unplanned(jobs)):
            rows = Delivery.objects.filter(pk__in=ids, progress__isnull=True)
            later = rows.filter(next_attempt_at__gt=timezone.now()).select_for_update(
                skip_locked=True
            )
            with short_transaction():
                _reserve(list(later.values_list("pk", flat=True)), 0)

    def _turns(self, group: Group) -> Iterator[RunResult]:
        for done, job in enumerate(group):
            if self.context.is_over():
                return
            with self._apart_if_suspect(job):
                turn = run_job(job, self.context)
            if turn:
                yield turn
            if not turn or turn.job.pk != job.pk:
                # What was read is out of date, or out of order.
                self.hand_back(group[done:])
                line = run_resource(type(job), job.resource, self.context, set(self._skip))
                yield from islice(line, len(group) - done)
                return

    @contextmanager
    def _apart_if_suspect(self, job: Job) -> Iterator[None]:
        """Jobs that keep dying together run one by one, so that only the guilty one fails."""
        suspect = job.status == Status.PROCESSING and job.attempt_count > 1
        apart = suspect and self._suspects.acquire(timeout=_SUSPECT_SECONDS)
        try:
            yield
        finally:
            if apart:
                self._suspects.release()

    def _read(self, model: type[Job], size: int, busy: list[str]) -> Sequence[Job]:
        now = timezone.now()
        # As a filter, the time could lead the database through every job that is due later.
        held = model.objects.filter(held_resource__isnull=False).exclude(next_attempt_at__lte=now)
        due = model.objects.filter(next_attempt_at__lte=now).order_by("next_attempt_at", "pk")
        due = due.exclude(resource__in=held.values("held_resource")).exclude(resource__in=busy)
        if names := {each.name for each in self.context.absent()}:
            due = due.exclude(_only_for_others(model, names, now))
        if model is not Delivery:
            return list(due[:size])
        due = with_small_bodies(due.exclude(pk__in=list(self._skip)))
        with short_transaction() if self._reserving else nullcontext():
            jobs = list(
                (due.select_for_update(skip_locked=True) if self._reserving else due)[:size]
            )
            if self._reserving and len(jobs) > 1:
                _reserve(_unplanned(jobs), min(_RESERVED_SECONDS, get_config().lease_seconds))
        load_small_bodies(jobs)
        return jobs


def _unplanned(jobs: Iterable[Job]) -> list[int]:
    return [job.pk for job in jobs if isinstance(job, Delivery) and job.progress is None]


def _reserve(ids: list[int], seconds: float) -> None:
    """Keep other processes from reading the same batch. It is no lock, and it lapses by itself."""
    until = timezone.now() + timedelta(seconds=seconds)
    Delivery.objects.filter(pk__in=ids).update(next_attempt_at=until)


def _only_for_others(model: type[Job], absent: Collection[str], now: datetime) -> Q:
    calls: Any = Call.objects.filter(**{str(model._meta.model_name): OuterRef("pk")})
    theirs = calls.filter(state=CallState.ELSEWHERE, receiver__in=absent)
    ours = (
        calls.filter(due_at__lte=now).exclude(state__in=PARKED_STATES).exclude(receiver__in=absent)
    )
    return Q(Exists(theirs), ~Exists(ours), request__isnull=True)


def _next_in_line(model: type[Job], resource: str, skip: Collection[int]) -> Job | None:
    now = timezone.now()
    holder: Job
    for holder in model.objects.filter(held_resource=resource):
        return holder if (holder.next_attempt_at or now) <= now else None
    ready = Q(next_attempt_at__lte=now) & ~Q(pk__in=skip)
    # These are ready at once, whatever the clock of the machine that stored them said.
    ready |= Q(request__isnull=False)
    if model is Delivery:
        ready |= Q(progress__isnull=True)
    line = model.objects.filter(ready, resource=resource, next_attempt_at__isnull=False)
    job: Job | None = line.order_by("pk").first()
    return job
