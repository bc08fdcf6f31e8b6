"""All that reads the rows which earlier releases stored in another form.

1.0.0 has no table of calls. It keeps each receiver's state in `Job.progress`:

    {"receivers": {"<signal>:<name>": {"state": ..., "tries": ..., "due": ..., "outcome": ...}}}

Such a job is converted whenever this release next writes to it.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import NotRequired, TypedDict

from django.db.models import QuerySet
from django.utils import timezone

from ...conf.clock import moment
from ...models import CallState, Delivery, Job, Status
from ..rules import transitions
from ..rules.transitions import CallSnapshot
from . import lines


class _ReceiverProgress(TypedDict):
    state: str
    tries: int
    #: In Unix seconds.
    due: NotRequired[float]
    outcome: NotRequired[str]


def is_from_1_0_0(job: Job) -> bool:
    """Whether 1.0.0 was the last to write the job's progress."""
    return job.progress is not None and isinstance(job.progress.get("receivers", {}), dict)


def upgrade_calls(job: Job, stored_calls: Sequence[CallSnapshot]) -> list[CallSnapshot]:
    """Return the job's calls as this release would have stored them."""
    calls = list(stored_calls)
    if is_from_1_0_0(job):
        calls = read_calls_of_1_0_0(job, calls)
    # Earlier releases announced a failure when the job's last call ended, and did not mark it.
    if job.status != Status.PROCESSING and all(call.finished for call in calls):
        calls = transitions.mark_announced(calls)
    return calls


def read_calls_of_1_0_0(job: Job, stored_calls: Sequence[CallSnapshot] = ()) -> list[CallSnapshot]:
    """`stored_calls` were made by a migration. They may be stale, so only their errors are kept."""
    stored = {call.key: call for call in stored_calls}
    entries: dict[str, _ReceiverProgress] = (job.progress or {}).get("receivers", {})
    now = timezone.now()
    return [
        _convert_entry(job, key, number, entry, stored.get(key), now)
        for number, (key, entry) in enumerate(entries.items())
    ]


def find_jobs_to_wake(job: Job) -> QuerySet[Job] | None:
    """Return the jobs that 1.0.0 made wait behind this one, which is about to be converted.

    They are in no line until they have had a run, so the end of this job would not wake them.
    """
    if not is_from_1_0_0(job) or job.reason == CallState.WAITING:
        return None
    waiting = lines.scheduled_jobs_of_resource(job).filter(reason=CallState.WAITING)
    return waiting.filter(next_attempt_at__gt=timezone.now())


def lack_their_lines(calls: Sequence[CallSnapshot]) -> bool:
    """Whether any unfinished call came from 1.0.0. The job's next run gives each call its line."""
    return any(not call.finished and not call.line for call in calls)


def _convert_entry(
    job: Job,
    key: str,
    number: int,
    entry: _ReceiverProgress,
    stored: CallSnapshot | None,
    now: datetime,
) -> CallSnapshot:
    signal, _, receiver = key.partition(":")
    has_succeeded = entry["state"] == CallState.SUCCEEDED
    has_joined_a_burst = has_succeeded and signal == "burst_settled" and isinstance(job, Delivery)
    if stored is None or has_succeeded:
        stored = CallSnapshot(number, signal, receiver, now)
    return replace(
        stored,
        number=number,
        state=CallState.GATHERED if has_joined_a_burst else entry["state"],
        tries=entry["tries"],
        due_at=moment(entry["due"]) if "due" in entry else None,
        outcome=entry.get("outcome", ""),
    )
