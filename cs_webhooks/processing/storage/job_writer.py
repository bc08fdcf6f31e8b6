"""Writing a job together with its calls. Every change of a call's state is written here.

A run's writes name the revision of the job, or the try of the call, that they expect, and raise
`ClaimLost` if the row has another. So a process that has lost a job to a takeover or a discard can
no longer change it. Waking a job needs no such check, because it only moves a due time.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import fields, replace
from datetime import datetime, timedelta
from typing import Any, TypedDict

from django.db.models import F, Q, QuerySet
from django.db.models.signals import post_delete
from django.dispatch import receiver
from django.utils import timezone

from ...conf import get_config
from ...models import UNFINISHED, Attempt, Burst, Call, CallState, Delivery, Job, Notice, Status
from ...models.choices import BEHIND_STATES
from ...models.job_sql import ClaimConditions, NewRow, update_job
from ...models.transactions import short_transaction
from ..rules import prerequisites, transitions
from ..rules.formats import Progress, RunRequest, build_progress
from ..rules.summary import name_failure, summarise
from ..rules.transitions import CallSnapshot, Outcome, TryResult
from . import attempts, bursts, lines, notices, old_rows

#: The reason of a job that failed because its own row could not be understood.
UNREADABLE = "unreadable"

_CALL_FIELDS = [field.name for field in fields(CallSnapshot)]


class ClaimLost(Exception):
    """Someone else has written to the job since it was read, or is doing so now.

    A claim that comes too late raises this too.
    """


class JobChanges(TypedDict, total=False):
    """New values for the columns of a delivery or burst."""

    status: str
    reason: str
    attempt_count: int
    next_attempt_at: datetime | None
    held_resource: str | None
    progress: Progress
    request: RunRequest | None
    # Of a delivery only.
    fingerprint: str
    digest: str
    first_of_fingerprint: bool | None
    duplicate_of_id: int | None
    # Of a burst only.
    open_resource: None


def lease_expiry() -> datetime:
    return timezone.now() + timedelta(seconds=get_config().lease_seconds)


def take_lease(job: Job) -> JobChanges:
    """Return the changes that lock the job's resource until the lease expires."""
    return JobChanges(
        status=Status.PROCESSING.value, held_resource=job.resource, next_attempt_at=lease_expiry()
    )


class JobWriter:
    """Writes one job. It remembers the stored calls, so that only differences are written."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.stored_calls: Sequence[CallSnapshot] = ()
        #: Whether `close` has stored a `delivery_failed` notice, which is yet to be sent.
        self.has_stored_notice = False

    def load_calls(self, *, lock: bool = False) -> list[CallSnapshot]:
        """Read the job's calls. The caller must have locked the job's row.

        Pass `lock` for a job that another process holds: `write_success` could be under way.
        """
        rows = self._call_rows().order_by("number")
        if lock:
            rows = rows.select_for_update()
        self.stored_calls = [CallSnapshot(*row) for row in rows.values_list(*_CALL_FIELDS)]
        waiting_jobs = old_rows.find_jobs_to_wake(self.job)
        if waiting_jobs is not None:
            wake(waiting_jobs)
        return old_rows.upgrade_calls(self.job, self.stored_calls)

    def write(
        self,
        calls: Sequence[CallSnapshot],
        changes: JobChanges,
        *,
        claim: ClaimConditions | None = None,
        also_insert: Sequence[Attempt | Notice] = (),
        wait_for_disk: bool = True,
    ) -> None:
        """Change the job's row, its instance and its calls, unless the job has changed hands."""
        job = self.job
        stored = {call.number: call for call in self.stored_calls}
        new_rows = [NewRow(type(row), vars(row)) for row in also_insert]
        changed_calls = {}
        for call in calls:
            before = stored.pop(call.number, None)
            if before is None:
                new_rows.append(self._build_new_call(call))
            elif before != call:
                changed_calls[call.number] = _list_differences(before, call)
        values = {**changes, "revision": job.revision + 1}
        if not update_job(job, values, claim, new_rows, changed_calls, wait_for_disk=wait_for_disk):
            raise ClaimLost
        if stored:
            # A replay drops the calls of receivers that are gone.
            self._call_rows().filter(number__in=stored).delete()
        vars(job).update(values)
        self.stored_calls = calls

    def close(
        self,
        calls: Sequence[CallSnapshot],
        changes: JobChanges,
        *,
        attempt: Attempt | None = None,
        claim: ClaimConditions | None = None,
        had_resource_to_itself: bool = False,
        wait_for_disk: bool = True,
    ) -> None:
        """Write the calls and their summary, release the job, and wake the jobs behind it.

        `changes` override the summary. `had_resource_to_itself` says that the claim found the job's
        lines empty. No job can then be waiting behind this one, which saves the search.
        """
        calls = prerequisites.end_dependants(calls, timezone.now())
        status, reason, next_attempt_at = summarise(calls)
        summary = JobChanges(status=status, reason=reason, next_attempt_at=next_attempt_at)
        changes = {**summary, "held_resource": None, **changes}
        new_rows: list[Attempt | Notice] = [attempt] if attempt else []
        notice = self._build_failure_notice(calls, changes)
        if notice:
            new_rows.append(notice)
            calls = transitions.mark_announced(calls)
        freed_lines = set() if had_resource_to_itself else _list_freed_lines(calls)
        frees_dependants = any(map(_frees_earlier_dependants, calls))
        calls = _remove_finished_from_lines(calls)
        is_behind = any(call.state in BEHIND_STATES for call in calls)
        concerns_a_burst = any(call.signal == "burst_settled" for call in calls)

        # The usual delivery needs one statement, and so no transaction.
        needs_transaction = freed_lines or is_behind or concerns_a_burst
        with self.transaction() if needs_transaction else nullcontext():
            self.write(
                calls, changes, claim=claim, also_insert=new_rows, wait_for_disk=wait_for_disk
            )
            _wake_next_in_lines(type(self.job), freed_lines)
            if frees_dependants:
                wake(lines.select_blocked_jobs(self.job.resource, before=self.job.pk))
            if is_behind:
                self._wake_if_unblocked(calls)
            if concerns_a_burst:
                bursts.update_status_of_members(self.job)
        self.has_stored_notice = notice is not None

    def check_still_running(self, call: CallSnapshot) -> None:
        """Raise `ClaimLost` unless this try is still the call's latest. The check is a write."""
        if not self._row_of(call).update(tries=call.tries):
            raise ClaimLost

    def write_success(self, running: CallSnapshot, succeeded: CallSnapshot) -> None:
        """Record an atomic call's success, inside the receiver's transaction.

        Only the call's row is written. The heartbeat keeps changing the job's row, so at REPEATABLE
        READ a write to that row would fail every long call. A takeover or a discard changes the
        call's row too, so a former holder is still shut out.
        """
        if not self._row_of(running).update(**_list_differences(running, succeeded)):
            raise ClaimLost

    def is_stored(self, call: CallSnapshot) -> bool:
        return self._row_of(call).exists()

    def note_stored(self, call: CallSnapshot) -> None:
        """Remember what `write_success` wrote, once its transaction has been committed."""
        self.stored_calls = [
            call if each.number == call.number else each for each in self.stored_calls
        ]

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """A short transaction that rolls this object and its job back together with the rows."""
        job_attributes = vars(self.job).copy()
        stored_calls = self.stored_calls
        try:
            with short_transaction():
                yield
        except BaseException:
            vars(self.job).update(job_attributes)
            self.stored_calls = stored_calls
            raise

    def _call_rows(self) -> QuerySet[Call]:
        return Call.objects.filter(**{self.job.foreign_key: self.job.pk})

    def _row_of(self, call: CallSnapshot) -> QuerySet[Call]:
        """The call's row, if that is in the same state of the same try."""
        return self._call_rows().filter(
            number=call.number, state=call.state, tries=call.tries, changed_at=call.changed_at
        )

    def _build_new_call(self, call: CallSnapshot) -> NewRow:
        values = {name: getattr(call, name) for name in _CALL_FIELDS}
        values[self.job.foreign_key] = self.job.pk
        values["position"] = self.job.pk
        return NewRow(Call, values)

    def _build_failure_notice(
        self, calls: Sequence[CallSnapshot], changes: JobChanges
    ) -> Notice | None:
        # An unreadable job may have failed before it had any call.
        if changes["reason"] == UNREADABLE:
            return notices.build_failure_notice(self.job, UNREADABLE)
        if transitions.needs_announcing(calls):
            return notices.build_failure_notice(self.job, name_failure(calls))
        return None

    def _wake_if_unblocked(self, calls: Sequence[CallSnapshot]) -> None:
        """Make the job due if a call that one of its own waits for has ended during the run.

        Whoever ended that call could not wake a job that was held. The locks make anyone who ends
        it from now on wait for this transaction, and then find the job released.
        """
        waiting = [call for call in calls if call.state == CallState.WAITING]
        blocked = [call for call in calls if call.state == CallState.BLOCKED]
        still_waiting = lines.find_calls_behind_others(self.job, waiting, lock=True)
        replacements = lines.find_replacements(self.job, calls, lock=True)
        still_blocked = prerequisites.find_blocked(calls, replacements)
        if (
            old_rows.lack_their_lines(waiting)
            or any(call.key not in still_waiting for call in waiting)
            or any(call.key not in still_blocked for call in blocked)
        ):
            wake(type(self.job).objects.filter(pk=self.job.pk))
            self.job.next_attempt_at = timezone.now()


def wake(jobs: QuerySet[Any]) -> None:
    """Make these jobs due. A job that is held is left out: its run checks again as it ends."""
    released = jobs.filter(held_resource__isnull=True, status__in=UNFINISHED)
    released.update(next_attempt_at=timezone.now())


def lock_job(model: type[Job], pk: int, *only_if: Q) -> Job | None:
    """Lock a job for `amend`, in a transaction. A process that is running the job loses it."""
    if not model.objects.filter(*only_if, pk=pk).update(revision=F("revision") + 1):
        return None
    job: Job = model.objects.get(pk=pk)
    return job


def amend(
    job: Job,
    change: Callable[[CallSnapshot], CallSnapshot],
    changes: JobChanges | None = None,
    *,
    add_calls: Sequence[CallSnapshot] = (),
    attempt: Attempt | None = None,
) -> None:
    """Apply `change` to each call of a job that `lock_job` has returned, outside any run.

    If that ends the job with a failure, a notice is stored. The caller sends it after the commit.
    """
    writer = JobWriter(job)
    calls = writer.load_calls(lock=job.status == Status.PROCESSING)
    stopped_run = attempts.build_row_for_unfinished_run(job, calls, TryResult(Outcome.DISCARDED))
    calls += transitions.list_additions(calls, add_calls)
    calls = [change(call) for call in calls]

    changes = JobChanges(**(changes or {}))
    if job.progress is not None:
        changes["progress"] = build_progress()
    is_unplanned = job.progress is None and "progress" not in changes
    if is_unplanned or changes.get("request", job.request):
        # The run that the job is waiting for has still to come.
        changes.update({"status": Status.PENDING.value, "reason": ""})
        changes["next_attempt_at"] = timezone.now()
    if old_rows.lack_their_lines(calls):
        changes["next_attempt_at"] = timezone.now()
    writer.close(calls, changes, attempt=stopped_run or attempt)


@receiver(post_delete, sender=Call)
def _free_line_of_deleted_call(instance: Call, **kwargs: Any) -> None:
    """A replay can delete an unfinished call, and so can a project that deletes a delivery."""
    if instance.line:
        _wake_next_in_lines(Delivery if instance.delivery_id else Burst, [instance.line])
    if instance.line and instance.replaces_prerequisite:
        wake(lines.select_blocked_jobs(resource=None, before=instance.position))


def _frees_earlier_dependants(call: CallSnapshot) -> bool:
    """Whether the call has just ended, and calls of earlier deliveries have been waiting for it."""
    has_just_ended = call.finished and call.line and call.outcome != Outcome.SUPERSEDED
    return bool(has_just_ended and call.replaces_prerequisite)


def _remove_finished_from_lines(calls: Sequence[CallSnapshot]) -> list[CallSnapshot]:
    return [replace(call, line=None) if call.finished else call for call in calls]


def _list_freed_lines(calls: Sequence[CallSnapshot]) -> set[str]:
    return {call.line for call in calls if call.finished and call.line}


def _wake_next_in_lines(model: type[Job], freed_lines: Collection[str]) -> None:
    for pk in lines.find_jobs_now_first(freed_lines):
        wake(model.objects.filter(pk=pk))


def _list_differences(before: CallSnapshot, after: CallSnapshot) -> dict[str, object]:
    return {
        name: getattr(after, name)
        for name in _CALL_FIELDS
        if getattr(after, name) != getattr(before, name)
    }
