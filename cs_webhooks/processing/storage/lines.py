"""Queries about lines. A line is the unfinished calls of one receiver function on one resource.

Only the oldest call of a line may run. The others are `waiting` and give their jobs no due time,
so they cost nothing until the call before them ends and wakes them.
"""

from collections.abc import Collection, Sequence
from typing import Any

from django.db.models import QuerySet

from ...common.hashing import hash_name
from ...models import Call, CallState, Job
from ..rules.transitions import CallSnapshot


def name_line(job: Job, function_name: str) -> str:
    return hash_name(f"{job.resource}:{function_name}")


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
