"""When a scheduled task is due, and every write to its row."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from django.db.models import F, QuerySet
from django.utils import timezone

from ...common.text import printable, storable
from ...conf import get_config
from ...models import ScheduledTask, TaskOutcome
from ..storage.job_writer import lease_expiry

TaskStarter = Literal["schedule", "command"]

#: In `TaskRecord.redone`, the start of every error.
EVERYTHING = ""

_LONGEST_TEXT = 2000
#: The clocks of two hosts may differ by this much.
_CLOCK_TOLERANCE = timedelta(minutes=1)


@dataclass(frozen=True)
class TaskClaim:
    """The right to run a task. Every write under it names the revision that it expects."""

    name: str
    revision: int
    #: How many runs in a row had lost their lease before this one.
    crashes: int

    def select_row(self) -> QuerySet[ScheduledTask]:
        return ScheduledTask.objects.filter(name=self.name, revision=self.revision)


@dataclass(frozen=True, kw_only=True)
class TaskRecord:
    """What is stored about a run that has ended."""

    started_at: datetime
    started_by: TaskStarter
    outcome: TaskOutcome
    found: str = ""
    errors: Collection[str] = ()
    #: The earlier errors that begin with one of these are over, because the run did their work.
    redone: tuple[str, ...] = ()
    #: When the interval until the next run begins. None leaves the task's due time as it is.
    interval_started_at: datetime | None = None
    #: None leaves the stored time as it is.
    read_until: datetime | None = None


def load_task(name: str) -> ScheduledTask:
    """Return the task's row, which is made when it is first needed."""
    row, _ = ScheduledTask.objects.get_or_create(name=name, defaults={"created_at": timezone.now()})
    return correct_future_times(row)


def correct_future_times(row: ScheduledTask) -> ScheduledTask:
    """Undo what a clock that was ahead has stored, which would otherwise put off the task."""
    now = timezone.now()
    corrections: dict[str, datetime | None] = {}
    for column in ("created_at", "running_since", "last_success_at"):
        if _is_after(getattr(row, column), now):
            corrections[column] = now
    if _is_after(row.lease_until, lease_expiry()):
        corrections["lease_until"] = now
    if _is_after(row.read_until, now):
        corrections["read_until"] = None
    if _is_after(row.interval_started_at, now):
        # Nobody knows when the last run really was, so the task is due like a new one.
        corrections.update(interval_started_at=None, created_at=now)
    if corrections:
        ScheduledTask.objects.filter(name=row.name, revision=row.revision).update(**corrections)
        row.refresh_from_db()
    return row


def is_running(row: ScheduledTask, now: datetime) -> bool:
    return row.lease_until is not None and row.lease_until > now


def get_due_time(row: ScheduledTask, interval_seconds: float) -> datetime:
    """Return when the next run is due. A run that is killed leaves this time as it was."""
    if row.interval_started_at is None:
        return row.created_at
    return row.interval_started_at + timedelta(seconds=interval_seconds)


def claim_task(row: ScheduledTask, started_by: TaskStarter) -> TaskClaim | None:
    """Return None if another run holds the task, or has touched it since `row` was read."""
    now = timezone.now()
    if is_running(row, now):
        return None
    is_takeover = row.lease_until is not None
    claim = TaskClaim(row.name, row.revision + 1, row.crashes + 1 if is_takeover else 0)
    unchanged = ScheduledTask.objects.filter(
        name=row.name,
        revision=row.revision,
        # A renewal, and the result of a run that had no claim, make no new revision.
        lease_until=row.lease_until,
        interval_started_at=row.interval_started_at,
    )
    was_claimed = unchanged.update(
        revision=claim.revision,
        crashes=claim.crashes,
        running_since=now,
        running_by=started_by,
        lease_until=lease_expiry(),
        **(_describe_crash(row) if is_takeover else {}),
    )
    return claim if was_claimed else None


def renew_claim(claim: TaskClaim) -> bool:
    """Return False if the claim has been taken over or given up."""
    return bool(claim.select_row().update(lease_until=lease_expiry()))


def release_claim(claim: TaskClaim, record: TaskRecord) -> bool:
    """Store the run's record and free the task. Return False if the claim was lost."""
    was_held = claim.select_row().update(
        revision=F("revision") + 1,
        crashes=0,
        running_since=None,
        running_by="",
        lease_until=None,
        **_list_columns(claim.name, record),
    )
    return bool(was_held)


def store_record(name: str, record: TaskRecord) -> None:
    """Store the record of a command that ran beside the claim's holder."""
    ScheduledTask.objects.filter(name=name).update(**_list_columns(name, record))


def _is_after(stored: datetime | None, limit: datetime) -> bool:
    return stored is not None and stored > limit + _CLOCK_TOLERANCE


def _describe_crash(row: ScheduledTask) -> dict[str, object]:
    """Return the columns that the former holder could not write."""
    return {
        "started_at": row.running_since,
        "started_by": row.running_by,
        "ended_at": None,
        "outcome": TaskOutcome.CRASHED.value,
        "found": "",
    }


def _list_open_errors(name: str, record: TaskRecord) -> list[str]:
    """Return a line for each of the run's errors, and for each earlier one that it leaves open."""
    stored = ScheduledTask.objects.filter(name=name).values_list("error", flat=True).first() or ""
    still_open = [line for line in stored.splitlines() if not line.startswith(record.redone)]
    if len(stored) == _LONGEST_TEXT and EVERYTHING not in record.redone:
        still_open.append("There were more errors than can be stored.")
    mask = get_config().secrets.mask_within
    new = [printable(mask(error)) for error in record.errors]
    return list(dict.fromkeys([*new, *still_open]))


def _list_columns(name: str, record: TaskRecord) -> dict[str, object]:
    now = timezone.now()
    mask = get_config().secrets.mask
    open_errors = _list_open_errors(name, record)
    columns: dict[str, object] = {
        "started_at": record.started_at,
        "started_by": record.started_by,
        "ended_at": now,
        "outcome": record.outcome.value,
        "found": storable(mask(record.found), _LONGEST_TEXT),
        "error": storable("\n".join(open_errors), _LONGEST_TEXT),
    }
    if record.outcome is TaskOutcome.SUCCEEDED and not open_errors:
        columns["last_success_at"] = now
    if record.interval_started_at:
        columns["interval_started_at"] = record.interval_started_at
    if record.read_until:
        columns["read_until"] = record.read_until
    return columns
