"""Turns the rules' decisions into guarded writes. Nothing else changes a call."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import fields, replace
from datetime import datetime, timedelta
from typing import Any

from django.db.models import F, Q, QuerySet
from django.db.models.signals import post_delete
from django.dispatch import receiver
from django.utils import timezone

from .. import models
from ..common.hashing import short_hash
from ..conf import get_config
from ..models import UNFINISHED, Attempt, Burst, Delivery, Job, Status, Trigger, memberships, sql
from ..models.locks import short_transaction
from . import bursts, formats, transitions
from .transitions import CallSnapshot

_FIELDS = [field.name for field in fields(CallSnapshot)]
UNSUCCESSFUL = (Status.FAILED, Status.RETRYING)


class LeaseLost(Exception):
    """Someone else has written to the job since it was read, or is doing so now."""


def expiry() -> datetime:
    return timezone.now() + timedelta(seconds=get_config().lease_seconds)


def key_of(name: str) -> str:
    return short_hash(name.encode(errors="surrogatepass"))


class JobWriter:
    """A job and its calls, as this process last read or wrote them."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.rows: Sequence[CallSnapshot] = ()

    def load(self) -> list[CallSnapshot]:
        """Read the calls. Do it with the job locked."""
        mine = models.Call.objects.filter(**{sql.owner(self.job): self.job.pk}).order_by("number")
        self.rows = [CallSnapshot(*row) for row in mine.values_list(*_FIELDS)]
        if not formats.is_old(self.job.progress):
            return list(self.rows)
        if self.job.reason != transitions.WAITING:
            # Those that 1.0.0 made wait behind it are in no line until they have had a turn.
            waiting = due_jobs(self.job).filter(reason=transitions.WAITING)
            wake(waiting.filter(next_attempt_at__gt=timezone.now()))
        return formats.converted(self.job, self.rows, timezone.now())

    def write(
        self,
        calls: Sequence[CallSnapshot] | None = None,
        *,
        claim: sql.Claim | None = None,
        record: Attempt | None = None,
        **values: Any,
    ) -> None:
        """Change the row, the instance and the calls, unless the job has changed hands."""
        job, calls = self.job, self.rows if calls is None else calls
        before = {row.number: row for row in self.rows}
        new_rows: list[Any] = [(Attempt, vars(record))] if record else []
        changed = {}
        for call in calls:
            old = before.pop(call.number, None)
            row = {name: getattr(call, name) for name in _FIELDS}
            if old is None:
                new_rows.append((models.Call, {**row, sql.owner(job): job.pk, "position": job.pk}))
            elif old != call:
                changed[call.number] = {k: v for k, v in row.items() if v != getattr(old, k)}
        values["revision"] = job.revision + 1
        if not sql.update(job, values, claim, new_rows, changed):
            raise LeaseLost
        if before:
            models.Call.objects.filter(**{sql.owner(job): job.pk}, number__in=before).delete()
        vars(job).update(values)
        self.rows = calls

    def close(self, calls: Sequence[CallSnapshot], *, alone: bool = False, **values: Any) -> None:
        """Let go of the job. If it has been `alone` since its claim, nothing can wait behind it."""
        ended = set() if alone else {call.line for call in calls if call.finished and call.line}
        parked = [call for call in calls if call.state in transitions.PARKED]
        calls = [replace(call, line=None) if call.finished else call for call in calls]
        values = {**transitions.summarise(calls)._asdict(), "held_resource": None, **values}
        in_burst = any(call.signal == "burst_settled" for call in calls)
        # Usually there is one statement, which needs no transaction around it.
        with self.transaction() if ended or parked or in_burst else nullcontext():
            self.write(calls, **values)
            _release(type(self.job), ended)
            # An operator may have cleared the way meanwhile, and could not wake a held job.
            # The locks make one who does so now wait, and then find this job.
            if parked and not _still_parked(self.job, parked):
                wake(type(self.job).objects.filter(pk=self.job.pk))
                self.job.next_attempt_at = timezone.now()
            if in_burst:
                bursts.follow(self.job)

    @contextmanager
    def transaction(self, atomic: AbstractContextManager[Any] | None = None) -> Iterator[None]:
        """A transaction that rolls this object back together with the rows."""
        job, rows = vars(self.job).copy(), self.rows
        try:
            with atomic or short_transaction():
                yield
        except BaseException:
            vars(self.job).update(job)
            self.rows = rows
            raise


def due_jobs(job: Job) -> QuerySet[Any]:
    """The jobs of its resource that have a time: the first of each line, and the unplanned."""
    return type(job).objects.filter(resource=job.resource, next_attempt_at__isnull=False)


def behind(job: Job, calls: Sequence[CallSnapshot], *, lock: bool = False) -> set[str]:
    """The keys of the calls that are not the first of their line."""
    rows = models.Call.objects.select_for_update() if lock else models.Call.objects.all()
    earlier = rows.filter(position__lt=job.pk).order_by("position").values_list("pk")
    blocked = {line for line in {c.line for c in calls if c.line} if earlier.filter(line=line)[:1]}
    return {call.key for call in calls if call.line in blocked}


def paused(calls: Sequence[CallSnapshot], *, lock: bool = False) -> set[str]:
    """The keys of the calls whose receiver is paused."""
    rows = models.Receiver.objects.select_for_update() if lock else models.Receiver.objects.all()
    keys = set(
        rows.filter(key__in={key_of(c.receiver) for c in calls}).values_list("key", flat=True)
    )
    return {call.key for call in calls if key_of(call.receiver) in keys}


def wake(jobs: QuerySet[Any]) -> None:
    """Have these jobs looked at. One that is held looks for itself when it is closed."""
    free = jobs.filter(held_resource__isnull=True, status__in=UNFINISHED)
    free.update(next_attempt_at=timezone.now())


def amend(
    model: type[Job],
    pk: int,
    change: Callable[[CallSnapshot], CallSnapshot],
    *only_if: Q,
    afresh: bool = False,
    **values: Any,
) -> Job | None:
    """Change a job's calls outside any turn. Whoever holds it loses it.

    With `afresh` its calls are not read from a `progress` that may be damaged. Run it in `brief`.
    """
    if not model.objects.filter(*only_if, pk=pk).update(revision=F("revision") + 1):
        return None
    job: Job = model.objects.get(pk=pk)
    if afresh:
        job.progress = None
    writer = JobWriter(job)
    old = writer.load()
    calls = [change(call) for call in old]
    if attempt := (job.progress or {}).get("attempt"):
        for call in (call for call in old if call.state == transitions.RUNNING):
            attempt = formats.with_result(
                attempt, call, transitions.TryResult(transitions.DISCARDED)
            )
        values["record"] = formats.record(job, attempt)
    if job.progress is not None or afresh:
        values["progress"] = formats.stored(None)
    if job.request and "request" not in values:
        values.update(status=Status.PENDING.value, reason="", next_attempt_at=timezone.now())
    if not all(call.finished or call.line for call in calls):
        # Those that 1.0.0 left get their line at their next turn.
        values["next_attempt_at"] = timezone.now()
    writer.close(calls, **values)
    return job


def request_run(deliveries: QuerySet[Delivery], request: dict[str, Any]) -> int:
    """Make these due for a retry or replay, with their unsuccessful bursts, in a transaction.

    The mark is in the row, so any runner can act on it. Returns how many there were.
    """
    due = {"status": Status.PENDING, "reason": "", "next_attempt_at": timezone.now()}
    theirs = memberships().filter(delivery__in=deliveries.values("pk")).values("burst")
    failed = Burst.objects.filter(pk__in=theirs, status__in=UNSUCCESSFUL)
    if name := request.get("receiver"):
        failed = failed.filter(resource=key_of(name))
    retry = {**request, "trigger": Trigger.RETRY.value}
    failed.update(request=retry, revision=F("revision") + 1, **due)
    # Testing that in the UPDATE makes a second request a no-op while the first waits.
    unasked = deliveries.filter(request__isnull=True)
    return unasked.update(request=request, revision=F("revision") + 1, **due)


@receiver(post_delete, sender=models.Call)
def _on_delete(instance: models.Call, **_: Any) -> None:
    """By a replay, or because the project has deleted an unfinished delivery."""
    if instance.line:
        _release(Delivery if instance.delivery_id else Burst, [instance.line])


def _release(model: type[Job], lines: Collection[str]) -> None:
    """Wake whichever job is now the first of each line."""
    for line in sorted(lines):
        rows = models.Call.objects.select_for_update().filter(line=line).order_by("position")
        for position, state in rows.values_list("position", "state")[:1]:
            if state == transitions.WAITING:
                wake(model.objects.filter(pk=position))


def _still_parked(job: Job, calls: Sequence[CallSnapshot]) -> bool:
    waiting = [call for call in calls if call.state == transitions.WAITING]
    others = [call for call in calls if call.state == transitions.PAUSED]
    held_up = behind(job, waiting, lock=True) | paused(others, lock=True)
    return all(call.line and call.key in held_up for call in calls)
