"""Queries about lines. A line is the unfinished calls of one receiver function on one resource.

Only the oldest call of a line may run. The others are `waiting` and give their jobs no due time,
so they cost nothing until the call before them ends and wakes them. For that to give the order,
jobs must also enter their lines in order of arrival, which planning/plans.py sees to.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from django.db.models import QuerySet

from ...common.hashing import hash_name
from ...models import Call, CallState, Delivery, Job
from ..rules import prerequisites
from ..rules.prerequisites import Replacements
from ..rules.transitions import CallSnapshot


def name_line(job: Job, function_name: str, receiver: str | None = None) -> str:
    # A burst's resource is its receiver, which may have had another name when the burst opened.
    resource = hash_name(receiver) if receiver and not isinstance(job, Delivery) else job.resource
    return hash_name(f"{resource}:{function_name}")


def merge_lines(new_lines: Mapping[str, str]) -> None:
    """Move the calls of each line to its new one. The caller must hold their resource."""
    for old, new in new_lines.items():
        Call.objects.filter(line=old).update(line=new)


def scheduled_jobs_of_resource(job: Job) -> QuerySet[Any]:
    """Return the resource's jobs that have a due time: unplanned jobs, and each line's oldest."""
    return type(job).objects.filter(resource=job.resource, next_attempt_at__isnull=False)


def find_calls_behind_others(
    job: Job, calls: Sequence[CallSnapshot], *, lock: bool = False
) -> set[str]:
    """Return the keys of the calls that are not the oldest of their line."""
    rows = Call.objects.select_for_update() if lock else Call.objects.all()
    earlier = rows.filter(position__lt=job.pk).order_by("position").values_list("pk")
    lines = {call.line for call in calls if call.line}
    occupied = {line for line in lines if earlier.filter(line=line).first()}
    return {call.key for call in calls if call.line in occupied}


def find_jobs_now_first(lines: Collection[str]) -> list[int]:
    """Return the ids of the jobs whose call is the oldest of one of the lines, and still waits.

    The oldest calls are locked, always in the same order, until the transaction ends.
    """
    ids = []
    for line in sorted(lines):
        rows = Call.objects.select_for_update().filter(line=line).order_by("position")
        oldest = rows.values_list("position", "state", named=True).first()
        if oldest and oldest.state == CallState.WAITING:
            ids.append(oldest.position)
    return ids


def find_replacements(
    job: Job, calls: Sequence[CallSnapshot], *, lock: bool = False
) -> Replacements:
    """Find the calls that took the place of the skipped prerequisites of the unfinished calls.

    A replacement that is no longer in the log is left out, so that nothing waits for it.
    """
    skipped = {
        each.key: each.replaced_by
        for call in calls
        if call.prerequisites and not call.finished
        for each in prerequisites.list_prerequisites(call, calls)
        if each.replaced_by
    }
    if not skipped:
        return {}
    later_jobs = Delivery.objects.filter(resource=job.resource, pk__gt=job.pk).values("pk")
    rows = Call.objects.filter(delivery__in=later_jobs, replaces_prerequisite=True)
    successors = {
        (pk, number): each
        for pk, number, each in rows.values_list("position", "number", "replaced_by")
    }
    replacements = {}
    for key, (pk, number) in skipped.items():
        # A replacement can have been skipped in its turn.
        while successor := successors.get((pk, number)):
            pk, number = successor
        last = Call.objects.filter(delivery=pk, number=number)
        for state in (last.select_for_update() if lock else last).values_list("state", flat=True):
            replacements[key] = state
    return replacements


def select_blocked_jobs(resource: str | None, before: int) -> QuerySet[Delivery]:
    """Return the earlier deliveries, of one resource or of all, that wait for a prerequisite."""
    blocked = Call.objects.filter(state=CallState.BLOCKED, position__lt=before)
    if resource:
        blocked = blocked.filter(delivery__resource=resource)
    return Delivery.objects.filter(pk__in=list(blocked.values_list("delivery", flat=True)))
