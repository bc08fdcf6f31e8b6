"""Blanking the text of errors in bursts that outlive an erased delivery.

This is the one write to jobs and calls that is not in job_writer.py. It changes only text, and
never a state, a due time or a revision, so it needs no claim and interrupts no run.
"""

from collections.abc import Sequence
from typing import Any

from django.db.models import QuerySet

from ...models import Attempt, Burst, Call


def clear_burst_errors(burst_ids: Sequence[int]) -> None:
    """A burst's error may quote any of its deliveries, so its text goes and its outcome stays.

    Call this function inside a transaction.
    """
    Call.objects.filter(burst__in=burst_ids).update(error_message="")
    _clear_tracebacks(Burst.objects.filter(pk__in=burst_ids), "progress")
    _clear_tracebacks(Attempt.objects.filter(burst__in=burst_ids), "results")


def _clear_tracebacks(rows: QuerySet[Any], json_column: str) -> None:
    for pk, stored in rows.select_for_update().values_list("pk", json_column):
        cleared = _without_tracebacks(stored)
        if cleared != stored:
            rows.filter(pk=pk).update(**{json_column: cleared})


def _without_tracebacks(value: Any) -> Any:
    """Search all of the JSON, because releases have kept tracebacks at different depths."""
    if isinstance(value, list):
        return [_without_tracebacks(item) for item in value]
    if isinstance(value, dict):
        return {
            key: "" if key == "traceback" else _without_tracebacks(item)
            for key, item in value.items()
        }
    return value
