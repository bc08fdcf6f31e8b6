"""A job's status, reason and due time, which are a summary of its calls. No database is read."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from ...models.choices import PARKED_STATES, QUEUE_STATES, CallState, Status
from .transitions import CallSnapshot, Outcome

#: The reason of a delivery whose own receivers have succeeded, and whose bursts have not yet.
IN_BURST = "in_burst"

#: A job with a call in one of these states is pending, and the first such state is its reason.
_PENDING_REASONS = (
    CallState.WAITING,
    *QUEUE_STATES,
    CallState.ELSEWHERE,
    CallState.POSTPONED,
    CallState.DELAYED,
    # What the prerequisite itself waits for says more.
    CallState.BLOCKED,
)


class Summary(NamedTuple):
    status: str
    reason: str
    next_attempt_at: datetime | None


def summarise(calls: Sequence[CallSnapshot]) -> Summary:
    """Summarise the calls of a job that is not running."""
    if all(call.finished for call in calls):
        status, reason = _summarise_finished(calls)
        return Summary(status.value, reason, None)
    status, reason = _summarise_unfinished(calls)
    due_times = [call.due_at for call in calls if call.due_at and call.state not in PARKED_STATES]
    return Summary(status.value, reason, min(due_times, default=None))


def name_failure(calls: Sequence[CallSnapshot]) -> str:
    """Return the reason code for a job that has retrying or failed calls."""
    failing = (CallState.RETRYING, CallState.FAILED)
    outcomes = {call.outcome for call in calls if call.state in failing}
    if Outcome.MISSING in outcomes:
        return "receiver_missing"
    if Outcome.CRASHED in outcomes:
        return "receiver_crashed"
    if outcomes == {Outcome.BLOCKED}:
        return "prerequisite_failed"
    return "receiver_failed"


def _summarise_unfinished(calls: Sequence[CallSnapshot]) -> tuple[Status, str]:
    states = {call.state for call in calls}
    if CallState.RETRYING in states:
        is_waiting = CallState.WAITING in states
        return Status.RETRYING, CallState.WAITING.value if is_waiting else name_failure(calls)
    for state in _PENDING_REASONS:
        if state in states:
            return Status.PENDING, state.value
    return Status.PENDING, ""


def _summarise_finished(calls: Sequence[CallSnapshot]) -> tuple[Status, str]:
    states = {call.state for call in calls}
    if CallState.FAILED in states:
        return Status.FAILED, name_failure(calls)
    if CallState.DISCARDED in states:
        return Status.DISCARDED, ""
    if CallState.GATHERED in states:
        return Status.PENDING, IN_BURST
    if CallState.SUCCEEDED in states:
        return Status.SUCCEEDED, ""
    if any(call.outcome == Outcome.SUPERSEDED for call in calls):
        return Status.SKIPPED, "superseded"
    return Status.UNHANDLED, "filtered_out"
