"""How a call's state changes: after a try, after a crash, or by an operator's act.

These functions take values and return values. They read no database, clock or setting.
blockers.py decides whether an unfinished call can run now, and `JobWriter` writes the results.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import StrEnum
from typing import NamedTuple

from ...models.choices import FINISHED_STATES, TIMED_STATES, CallState

#: For how long after a delivery's arrival `Postpone` is honoured.
POSTPONE_LIMIT = timedelta(days=1)
#: A call whose last try was spared is made again after this long.
_SPARED_WAIT_SECONDS = 60
#: Calls that are due within this time of each other are brought forward together.
_SAME_DUE_TIME = timedelta(seconds=1)


class Outcome(StrEnum):
    """How a call's latest try ended. The values are stored in calls and attempts."""

    SUCCEEDED = "succeeded"
    #: The delivery joined a burst.
    GATHERED = "gathered"
    #: The receiver raised an exception.
    FAILED = "failed"
    #: The process died during the try.
    CRASHED = "crashed"
    #: The receiver is no longer connected.
    MISSING = "missing"
    POSTPONED = "postponed"
    #: The try was stopped for a reason that is not the receiver's, such as a shutdown.
    INTERRUPTED = "interrupted"
    #: The receiver's `when` declined the event.
    SKIPPED = "skipped"
    #: `latest_only` skipped the call.
    SUPERSEDED = "superseded"
    DISCARDED = "discarded"
    #: The call was not made, because a prerequisite has failed for good or was discarded.
    BLOCKED = "blocked"
    #: In attempts only: the call was not made, because an earlier call was in its line.
    WAITING = "waiting"


FAILURES = (Outcome.CRASHED, Outcome.MISSING, Outcome.FAILED)


@dataclass(frozen=True, slots=True)
class CallSnapshot:
    """The values of one row of `models.Call`, which describes each field."""

    number: int
    signal: str
    receiver: str
    changed_at: datetime
    state: str = CallState.QUEUED
    tries: int = 0
    line: str | None = None
    due_at: datetime | None = None
    planned_at: datetime | None = None
    outcome: str = ""
    duration: float | None = None
    error_type: str = ""
    error_place: str = ""
    error_message: str = ""
    announced: bool | None = None
    run_by: datetime | None = None
    failed_as_probe: bool | None = None
    batch: int | None = None
    prerequisites: list[str] | None = None
    replaced_by: list[int] | None = None
    replaces_prerequisite: bool | None = None
    result: str | None = None

    @property
    def key(self) -> str:
        """What tells the calls of one job apart. It equals the `key` of the call's receiver."""
        return f"{self.signal}:{self.receiver}"

    @property
    def finished(self) -> bool:
        return self.state in FINISHED_STATES


class ErrorSummary(NamedTuple):
    type: str = ""
    #: The file, line number and function where it was raised.
    place: str = ""
    message: str = ""


@dataclass(frozen=True, slots=True)
class TryResult:
    """How a try ended."""

    outcome: str
    duration: float | None = None
    traceback: str = ""
    error: ErrorSummary = ErrorSummary()  # noqa: RUF009
    #: The seconds that the receiver asked to wait, by `RetryAfter` or `Postpone`.
    wait: float | None = None
    #: Whether the receiver raised `DoNotRetry`.
    final: bool = False
    #: Whether the call failed while its receiver was down, as a probe does.
    during_outage: bool = False
    #: Whether the failure must not be the call's last, because it may be the start of an outage.
    spares_last_try: bool = False
    #: The call's `batch` from now on.
    batch: int | None = None
    #: What a prerequisite returned, as JSON.
    value: str | None = None

    @property
    def uses_a_try(self) -> bool:
        is_free_outcome = self.outcome in (Outcome.POSTPONED, Outcome.INTERRUPTED)
        return not (is_free_outcome or self.during_outage)


def choose_next_call(
    calls: Sequence[CallSnapshot], limited: Collection[str] = (), first: str | None = None
) -> CallSnapshot | None:
    """Choose among the queued calls. `limited` has the keys of those whose receiver has a limit.

    The receiver named `first` goes first. A receiver with a limit is slow, so it goes last.
    Otherwise the call with the fewest tries goes first, so that a call that kills the process
    cannot keep the others out.
    """

    def rank(call: CallSnapshot) -> tuple[bool, bool, int, int]:
        return call.receiver != first, call.key in limited, call.tries, call.number

    return min((call for call in calls if call.state == CallState.QUEUED), key=rank, default=None)


def start(call: CallSnapshot, now: datetime, batch: int | None = None) -> CallSnapshot:
    """A try counts from its start, so that a try that kills the process counts too."""
    return replace(
        call,
        state=CallState.RUNNING,
        tries=call.tries + 1,
        changed_at=now,
        announced=None,
        batch=batch,
    )


def conclude(
    call: CallSnapshot, result: TryResult, now: datetime, retry_delays: Sequence[float]
) -> CallSnapshot:
    """Return what a running call becomes when its try has ended with this result."""
    if result.outcome == Outcome.INTERRUPTED:
        tries = call.tries - 1
        return replace(call, state=CallState.QUEUED, tries=tries, due_at=now, batch=result.batch)
    if result.spares_last_try and call.tries > len(retry_delays):
        tries = call.tries - 1
        state, wait_seconds = CallState.RETRYING, result.wait or _SPARED_WAIT_SECONDS
    else:
        tries = call.tries if result.uses_a_try else call.tries - 1
        state, wait_seconds = _choose_state_and_wait(call, result, retry_delays)
    return replace(
        call,
        state=state,
        tries=tries,
        due_at=None if state in FINISHED_STATES else now + timedelta(seconds=wait_seconds),
        changed_at=now,
        outcome=str(result.outcome),
        duration=result.duration,
        error_type=result.error.type,
        error_place=result.error.place,
        error_message=result.error.message,
        failed_as_probe=result.during_outage or None,
        batch=result.batch,
        result=result.value,
    )


def _choose_state_and_wait(
    call: CallSnapshot, result: TryResult, retry_delays: Sequence[float]
) -> tuple[CallState, float]:
    if result.outcome not in FAILURES:
        # Succeeded, gathered, skipped and postponed are states as well as outcomes.
        return CallState(result.outcome), result.wait or 0
    if result.during_outage:
        return CallState.RECEIVER_DOWN, 0
    has_used_all_tries = call.tries > len(retry_delays)
    if result.final or has_used_all_tries:
        return CallState.FAILED, 0
    if result.outcome == Outcome.CRASHED:
        # The call has already waited for its lease to expire.
        return CallState.QUEUED, 0
    if result.wait is not None:
        return CallState.RETRYING, result.wait
    return CallState.RETRYING, retry_delays[call.tries - 1]


def supersede(call: CallSnapshot, replaced_by: list[int] | None = None) -> CallSnapshot:
    if call.finished:
        return call
    outcome = Outcome.SUPERSEDED.value
    return replace(
        call, state=CallState.SKIPPED, outcome=outcome, due_at=None, replaced_by=replaced_by
    )


def inherit_deadline(call: CallSnapshot, skipped: Sequence[CallSnapshot]) -> CallSnapshot:
    """`max_wait` counts from the first of the untried calls that were skipped for this one."""
    has_been_tried = bool(call.outcome)
    if has_been_tried or call.run_by is None or call.due_at is None:
        return call
    untried = [each for each in skipped if each.line == call.line and not each.tries]
    run_by = min([call.run_by, *(each.run_by for each in untried if each.run_by)])
    return replace(call, run_by=run_by, due_at=min(call.due_at, run_by))


def discard(call: CallSnapshot, left_its_burst: bool = False) -> CallSnapshot:
    """Give up a call, unless its work is done. A failed call can be discarded too."""
    is_still_in_a_burst = call.state == CallState.GATHERED and not left_its_burst
    if is_still_in_a_burst or call.state in (CallState.SUCCEEDED, CallState.SKIPPED):
        return call
    if call.outcome == Outcome.BLOCKED:
        # With that outcome, a retry of its prerequisite would take the discard back.
        call = clear_outcome(call)
    return replace(call, state=CallState.DISCARDED, due_at=None)


def clear_outcome(call: CallSnapshot) -> CallSnapshot:
    return replace(call, outcome="", error_type="", error_place="", error_message="")


def retry(call: CallSnapshot) -> CallSnapshot:
    """Queue a call that has not succeeded. It keeps its count of tries, and gets one more."""
    if call.state in (CallState.SUCCEEDED, CallState.GATHERED, CallState.SKIPPED):
        return call
    if call.outcome == Outcome.BLOCKED:
        call = clear_outcome(call)
    return replace(call, state=CallState.QUEUED, due_at=None)


def run_again(
    calls: Sequence[CallSnapshot],
    new_calls: Sequence[CallSnapshot],
    *,
    replay: bool,
    only: str | None = None,
    excluding: Collection[str] = (),
) -> list[CallSnapshot]:
    """Apply a manual retry or replay to a job's calls.

    `new_calls` has an untried call for each receiver that matches the job now. A retry queues the
    calls that have not succeeded. A replay replaces each call by its new one, and so drops the
    call of a receiver that is gone. Both add the calls of receivers that are new to the job.

    `only` and `excluding` name receivers. The calls that they leave out stay as they are.
    """

    def is_chosen(call: CallSnapshot) -> bool:
        return only in (None, call.receiver) and call.receiver not in excluding

    replacements = {call.key: call for call in new_calls if is_chosen(call)}
    result = []
    for call in calls:
        if not is_chosen(call):
            result.append(call)
        elif not replay:
            result.append(retry(call))
        elif call.key in replacements:
            # The calls of earlier deliveries that wait for this one go on doing so.
            waited_for = call.replaces_prerequisite
            new_call = replacements[call.key]
            result.append(replace(new_call, number=call.number, replaces_prerequisite=waited_for))
    return result + list_additions(calls, list(replacements.values()))


def list_additions(
    calls: Sequence[CallSnapshot], new_calls: Sequence[CallSnapshot]
) -> list[CallSnapshot]:
    """Return the `new_calls` that the job does not have yet, numbered after its own `calls`."""
    known_keys = {call.key for call in calls}
    additions = [call for call in new_calls if call.key not in known_keys]
    first_number = max((call.number for call in calls), default=-1) + 1
    return [replace(call, number=number) for number, call in enumerate(additions, first_number)]


def bring_forward(calls: Sequence[CallSnapshot], now: datetime) -> list[CallSnapshot]:
    """Make the soonest calls due, if a job is due although all of its calls wait for a later time.

    That happens when someone sets `Delivery.next_attempt_at` to have the delivery run now.
    """
    due_times = []
    for call in calls:
        if call.state in TIMED_STATES and call.due_at and call.due_at > now:
            due_times.append(call.due_at)
        elif not call.finished:
            return list(calls)
    if not due_times:
        return list(calls)
    cutoff = min(due_times) + _SAME_DUE_TIME
    return [
        replace(call, due_at=now) if call.due_at and call.due_at <= cutoff else call
        for call in calls
    ]


def needs_announcing(calls: Sequence[CallSnapshot]) -> bool:
    """Whether `delivery_failed` is to be sent now for a job with these calls.

    A failure is held back while another call is still using its tries, so that one signal covers
    both. No other call holds it back, because a paused or delayed call can take any time.
    """
    if any(call.state in (CallState.QUEUED, CallState.RETRYING) for call in calls):
        return False
    return any(call.state == CallState.FAILED and not call.announced for call in calls)


def mark_announced(calls: Sequence[CallSnapshot]) -> list[CallSnapshot]:
    return [
        replace(call, announced=True) if call.state == CallState.FAILED else call for call in calls
    ]
