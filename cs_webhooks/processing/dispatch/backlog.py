"""Choosing which job runs next.

`run_resource` is the one loop that runs jobs. Everything else here only chooses resources for it:
those of given deliveries (`run_deliveries`, `run_queued`), or all that have a due job (`Backlog`).
"""

import logging
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import chain
from math import inf
from time import monotonic
from typing import Any

from django.db import connections
from django.db.models import Exists, Model, OuterRef, Q, QuerySet
from django.utils import timezone

from ...common.text import printable
from ...conf import get_config
from ...models import Burst, Call, CallState, Delivery, Gate, Job, Notice, Status, database
from ...models.batches import load_small_bodies, with_small_bodies
from ...models.choices import PARKED_STATES
from ...models.locks import DATABASE_TROUBLE, short_transaction
from ..host.context import RunContext
from ..host.project_code import load_project_code
from ..queues import gate_checks
from ..run.steps import RunResult, run_job
from ..storage import notices
from .due_times import read_due_times

logger = logging.getLogger("cs_webhooks")

#: The most jobs that are read from the backlog at once.
BATCH_SIZE = 50
_RESERVATION_SECONDS = 2
_SUSPECT_WAIT_SECONDS = 60
# For how long a resource is passed over when another process has it, and after it gave an error.
_BUSY_SECONDS = 0.5
_ERROR_SECONDS = 10

#: Due jobs of one resource, oldest first.
Group = list[Job]


def run_resource(
    model: type[Job],
    resource: str,
    context: RunContext,
    skip: set[int] | None = None,
    *,
    already_read: Sequence[Job] = (),
    on_outdated: Callable[[Iterable[Job]], None] | None = None,
    limit: float = inf,
) -> Iterator[RunResult]:
    """Run one resource's jobs until none is ready, another process holds it, or `limit` have run.

    Whoever holds the resource polls for more afterwards, so nothing is left behind. A job that
    needs a later run is added to `skip`, and is not run again here.

    The jobs in `already_read` are run without reading them again. If they prove to be out of date
    or out of order, the rest of them go to `on_outdated`, and the database says what is next.
    """
    skip = set() if skip is None else skip
    jobs = _ResourceJobs(model, resource, skip, deque(already_read), on_outdated)
    while jobs.run_count < limit and not context.is_over():
        job = jobs.find_next()
        if job is None:
            return
        with _one_at_a_time_if_suspect(job, context):
            result = run_job(job, context)
        jobs.note_result(job, result)
        if result:
            yield result


@dataclass
class _ResourceJobs:
    """Tells `run_resource` which job is next, given how the runs so far have gone."""

    model: type[Job]
    resource: str
    skip: set[int]
    already_read: deque[Job]
    on_outdated: Callable[[Iterable[Job]], None] | None
    run_count: int = 0
    #: The id and revision of the last job whose claim failed.
    last_refused: tuple[int, int] | None = None
    is_refused_for_good: bool = False

    def find_next(self) -> Job | None:
        if self.is_refused_for_good:
            return None
        if self.already_read:
            return self.already_read[0]
        return _find_ready_job(self.model, self.resource, self.skip)

    def note_result(self, job: Job, result: RunResult | None) -> None:
        if result and result.needs_later_run:
            self.skip.add(result.job.pk)
        if self.already_read:
            self._note_result_of_read_job(job, result)
        elif result:
            self.run_count += 1
        else:
            # If the job has not changed since its claim last failed, a third try would fail too.
            self.is_refused_for_good = self.last_refused == (job.pk, job.revision)
            self.last_refused = (job.pk, job.revision)

    def _note_result_of_read_job(self, job: Job, result: RunResult | None) -> None:
        if result and result.job.pk == job.pk:
            self.already_read.popleft()
            self.run_count += 1
            return
        if self.on_outdated:
            self.on_outdated(self.already_read)
        self.already_read.clear()


def run_deliveries(ids: Iterable[int], context: RunContext | None = None) -> Iterator[RunResult]:
    """Run what is ready on the resources of these deliveries."""
    context = context or RunContext()
    skip: set[int] = set()
    for pk in ids:
        if context.is_over() or not load_project_code():
            return
        unfinished = Delivery.objects.filter(pk=pk, next_attempt_at__isnull=False)
        for resource in unfinished.values_list("resource", flat=True):
            yield from run_resource(Delivery, resource, context, skip)


def run_queued(ids: Sequence[int], context: RunContext | None = None) -> Iterator[RunResult]:
    """Run these deliveries, and then the bursts that an operator has asked for with them."""
    context = context or RunContext()
    yield from run_deliveries(ids, context)
    for burst in Burst.objects.filter(next_attempt_at__isnull=False, request__isnull=False):
        yield from run_resource(Burst, burst.resource, context)


def run_due(
    ids: Sequence[int], context: RunContext, *, reserving: bool = False
) -> Iterator[RunResult]:
    """Run these deliveries, and then whatever else is due."""
    yield from run_queued(ids, context)
    yield from Backlog(context, reserving=reserving).drain()


def finish(results: Iterable[RunResult]) -> None:
    """Run the jobs behind one of this module's iterators, without keeping them in memory."""
    for _ in results:
        pass


def is_anything_due() -> bool:
    return any(time <= timezone.now() for time in read_due_times().values())


def _attend_to_gates_and_notices() -> dict[type[Model], datetime]:
    """Check the gates and send the notices that are due. Return the due times after that."""
    due_times = read_due_times()
    now = timezone.now()
    due_models = {model for model, time in due_times.items() if time <= now}
    if Notice in due_models:
        notices.send_due_notices()
    if Gate in due_models:
        gate_checks.check_due_gates()
    return read_due_times() if due_models & {Notice, Gate} else due_times


class Backlog:
    """The due jobs of one database target.

    Jobs are read in batches, and each is claimed only when it is about to run. So a receiver that
    is slow, or that kills its process, holds up no other job and costs no other job a try.
    """

    def __init__(
        self,
        context: RunContext,
        models: Sequence[type[Job]] = (Burst, Delivery),
        *,
        reserving: bool = False,
        skip: Collection[int] = (),
    ) -> None:
        """With `reserving`, other processes pass over a batch. `skip` holds ids of deliveries."""
        self.context = context
        self._models = models
        self._skip = skip
        can_reserve = connections[database()].features.has_select_for_update_skip_locked
        self._reserving = reserving and can_reserve
        self._passed_over_until: dict[str, float] = {}
        #: When the first job that the last `take` knew of is due.
        self.soonest: datetime | None = None

    def drain(self) -> Iterator[RunResult]:
        """Run whatever is due, until nothing is or the context is over."""
        while not self.context.is_over():
            groups = self.take(BATCH_SIZE)
            if not groups:
                return
            yield from self._run_batch(groups)
            if self.context.is_over():
                self.hand_back(chain.from_iterable(groups))

    def take(self, size: int, busy: Collection[str] = ()) -> list[Group]:
        """Read up to `size` due jobs of each model, leaving out the `busy` resources."""
        if not load_project_code():
            # No job could be run, so none is reserved.
            return []
        left_out = [*busy, *self._list_passed_over()]
        groups: dict[str, Group] = {}
        due_times = _attend_to_gates_and_notices()
        if Gate in due_times:
            self.context.may_need_gate_check = True
        now = timezone.now()
        due_models = {model for model, time in due_times.items() if time <= now}
        for model in self._models:
            if model in due_models:
                for job in self._read_batch(model, size, left_out):
                    groups.setdefault(job.resource, []).append(job)
        self.soonest = min(due_times.values(), default=None)
        return list(groups.values())

    def run(self, group: Group) -> Iterator[RunResult]:
        """Run a group. An error concerns its resource alone, unless the database itself is gone."""
        first = group[0]
        results = run_resource(
            type(first),
            first.resource,
            self.context,
            set(self._skip if isinstance(first, Delivery) else ()),
            already_read=group,
            on_outdated=self.hand_back,
            limit=len(group),
        )
        has_progressed = False
        try:
            for result in results:
                if not result.is_due_again_at_once:
                    has_progressed = True
                yield result
        except self.context.interruptions:
            raise
        except Exception as error:
            self._pass_over(first.resource, min(_ERROR_SECONDS, get_config().lease_seconds))
            _report_error(first, error)
        else:
            if not has_progressed:
                self._pass_over(first.resource, _BUSY_SECONDS)

    def hand_back(self, jobs: Iterable[Job]) -> None:
        """End the reservation of jobs that were read and will not be run."""
        ids = _list_unplanned(jobs) if self._reserving else []
        if not ids:
            return
        reserved = Delivery.objects.filter(
            pk__in=ids, progress__isnull=True, next_attempt_at__gt=timezone.now()
        ).select_for_update(skip_locked=True)
        with short_transaction():
            _reserve(list(reserved.values_list("pk", flat=True)), 0)

    def _run_batch(self, groups: list[Group]) -> Iterator[RunResult]:
        waiting = deque(groups)
        self.context.waiting_work = waiting
        try:
            while waiting:
                yield from self.run(waiting.popleft())
        finally:
            self.context.waiting_work = ()

    def _pass_over(self, resource: str, seconds: float) -> None:
        self._passed_over_until[resource] = monotonic() + seconds

    def _list_passed_over(self) -> list[str]:
        now = monotonic()
        for resource, until in list(self._passed_over_until.items()):
            if until < now:
                del self._passed_over_until[resource]
        return list(self._passed_over_until)

    def _read_batch(self, model: type[Job], size: int, left_out: list[str]) -> Sequence[Job]:
        due = self._select_due(model, left_out)
        if model is not Delivery:
            return list(due[:size])
        deliveries = with_small_bodies(due.exclude(pk__in=list(self._skip)))
        jobs = _read_and_reserve(deliveries, size) if self._reserving else list(deliveries[:size])
        load_small_bodies(jobs)
        return jobs

    def _select_due(self, model: type[Job], left_out: list[str]) -> QuerySet[Any]:
        now = timezone.now()
        # As a filter, the time could lead the database through every job that is due later.
        held = model.objects.filter(held_resource__isnull=False).exclude(next_attempt_at__lte=now)
        due = model.objects.filter(next_attempt_at__lte=now).order_by("next_attempt_at", "pk")
        due = due.exclude(resource__in=held.values("held_resource")).exclude(resource__in=left_out)
        remote_names = {receiver.name for receiver in self.context.remote_receivers()}
        if remote_names:
            due = due.exclude(_has_only_remote_calls(model, remote_names, now))
        return due


def _find_ready_job(model: type[Job], resource: str, skip: Collection[int]) -> Job | None:
    """Return the resource's next job. A job that holds it is next once its lease has expired."""
    now = timezone.now()
    # The column is unique, and `first()` would have the database sort.
    holders: list[Job] = list(model.objects.filter(held_resource=resource))
    if holders:
        holder = holders[0]
        has_live_lease = holder.lease_expires_at is not None and holder.lease_expires_at > now
        return None if has_live_lease else holder
    ready = Q(next_attempt_at__lte=now) & ~Q(pk__in=skip)
    # Requested and unplanned jobs are ready at once, whatever the clock that stored them said.
    ready |= Q(request__isnull=False)
    if model is Delivery:
        ready |= Q(progress__isnull=True)
    unfinished = model.objects.filter(resource=resource, next_attempt_at__isnull=False)
    job: Job | None = unfinished.filter(ready).order_by("pk").first()
    return job


@contextmanager
def _one_at_a_time_if_suspect(job: Job, context: RunContext) -> Iterator[None]:
    """Jobs that keep dying together run one by one, so that only the one that kills fails."""
    is_suspect = job.status == Status.PROCESSING and job.attempt_count > 1
    has_lock = is_suspect and context.suspect_lock.acquire(timeout=_SUSPECT_WAIT_SECONDS)
    try:
        yield
    finally:
        if has_lock:
            context.suspect_lock.release()


def _report_error(job: Job, error: Exception) -> None:
    if not isinstance(error, DATABASE_TROUBLE):
        logger.error("Could not process %s", job, exc_info=error)
        return
    logger.warning("The database is unavailable for %s: %s", job, printable(error))
    connection = connections[database()]
    if not connection.in_atomic_block:
        connection.close()


def _read_and_reserve(due: QuerySet[Delivery], size: int) -> list[Delivery]:
    with short_transaction():
        jobs = list(due.select_for_update(skip_locked=True)[:size])
        if len(jobs) > 1:
            _reserve(_list_unplanned(jobs), min(_RESERVATION_SECONDS, get_config().lease_seconds))
    return jobs


def _list_unplanned(jobs: Iterable[Job]) -> list[int]:
    return [job.pk for job in jobs if isinstance(job, Delivery) and job.progress is None]


def _reserve(ids: list[int], seconds: float) -> None:
    """Keep other processes from reading the same batch. A reservation is no lock, and it lapses."""
    until = timezone.now() + timedelta(seconds=seconds)
    Delivery.objects.filter(pk__in=ids).update(next_attempt_at=until)


def _has_only_remote_calls(model: type[Job], remote_names: Collection[str], now: datetime) -> Q:
    """Match the jobs that are due only for receivers which this process lacks."""
    calls: Any = Call.objects.filter(**{str(model._meta.model_name): OuterRef("pk")})
    remote = calls.filter(state=CallState.ELSEWHERE, receiver__in=remote_names)
    local = (
        calls.filter(due_at__lte=now)
        .exclude(state__in=PARKED_STATES)
        .exclude(receiver__in=remote_names)
    )
    return Q(Exists(remote), ~Exists(local), request__isnull=True)
