"""Running the due jobs of one resource, one after another."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf

from django.db.models import Q
from django.utils import timezone

from ...models import Delivery, Job, Status
from ..host.context import RunContext
from ..run.steps import RunResult, run_job

_SUSPECT_WAIT_SECONDS = 60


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
