"""What follows each thing that can happen to a call. Plain values in and out, and no Django.

A call is one receiver's work on one delivery or burst. A line is the unfinished calls of one
function on one resource, of which only the first may run.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import NamedTuple

QUEUED, RUNNING = "queued", "running"
#: Until its `due_at`.
RESTING = DELAYED, POSTPONED, RETRYING = "delayed", "postponed", "retrying"
#: Until whatever is in its way has gone. Meanwhile it has no due time, and costs nothing.
PARKED = WAITING, PAUSED = "waiting", "paused"
#: Due, but only another process has its receiver.
ELSEWHERE = "elsewhere"
SUCCEEDED, GATHERED, FAILED = "succeeded", "gathered", "failed"
SKIPPED, DISCARDED = "skipped", "discarded"
FINISHED = (SUCCEEDED, GATHERED, FAILED, SKIPPED, DISCARDED)

# A try's outcome is one of these, or POSTPONED, or a finished state.
CRASHED, MISSING, INTERRUPTED, SUPERSEDED = "crashed", "missing", "interrupted", "superseded"
FAILURES = (CRASHED, MISSING, FAILED)
#: These use no try, and leave no attempt behind.
FREE = (POSTPONED, INTERRUPTED)

PATIENCE = timedelta(days=1)


@dataclass(frozen=True, slots=True)
class CallSnapshot:
    number: int
    signal: str
    receiver: str
    changed_at: datetime
    state: str = QUEUED
    tries: int = 0
    line: str | None = None
    due_at: datetime | None = None
    planned_at: datetime | None = None
    outcome: str = ""
    duration: float | None = None
    error_type: str = ""
    error_place: str = ""
    error_message: str = ""

    @property
    def key(self) -> str:
        return f"{self.signal}:{self.receiver}"

    @property
    def finished(self) -> bool:
        return self.state in FINISHED


@dataclass(frozen=True, slots=True)
class TryResult:
    """How a try ended."""

    outcome: str
    duration: float | None = None
    traceback: str = ""
    #: The type, place and message of the error.
    error: tuple[str, str, str] = ("", "", "")
    #: The seconds that the receiver asked to wait.
    wait: float | None = None
    #: Whether it asked not to be tried again.
    final: bool = False


@dataclass(frozen=True, slots=True)
class Blockers:
    """The keys of the calls that cannot run now, by cause."""

    behind: Collection[str] = ()
    paused: Collection[str] = ()
    elsewhere: Collection[str] = ()
    #: Those that let another delivery of the resource have its turn first.
    yielding: Collection[str] = ()


class Summary(NamedTuple):
    status: str
    reason: str
    next_attempt_at: datetime | None


def run_again(
    calls: Sequence[CallSnapshot],
    wanted: Sequence[CallSnapshot],
    *,
    replay: bool,
    only: str | None = None,
) -> list[CallSnapshot]:
    """A retry takes what has not succeeded, and a replay starts afresh. Both add what is `wanted`.

    With `only`, the calls of every other receiver stay as they are.
    """
    fresh = {call.key: call for call in wanted if only in (None, call.receiver)}
    result = []
    for call in calls:
        new = fresh.pop(call.key, None)
        if only not in (None, call.receiver):
            result.append(call)
        elif replay:
            result += [replace(new, number=call.number)] if new else []
        else:
            done = call.state in (SUCCEEDED, GATHERED, SKIPPED)
            result.append(call if done else replace(call, state=QUEUED, due_at=None))
    first = max((call.number for call in calls), default=-1) + 1
    return result + [replace(new, number=n) for n, new in enumerate(fresh.values(), first)]


def bring_forward(calls: Sequence[CallSnapshot], now: datetime) -> list[CallSnapshot]:
    """A job is due although none of its calls is: someone wants the soonest of them run now."""
    unfinished = [call for call in calls if not call.finished]
    times = [call.due_at for call in unfinished if call.state in RESTING and call.due_at]
    if not times or len(times) < len(unfinished) or min(times) <= now:
        return list(calls)
    cutoff = min(times) + timedelta(seconds=1)
    return [replace(c, due_at=now) if c.due_at and c.due_at <= cutoff else c for c in calls]


def arrange(call: CallSnapshot, obstacles: Blockers, now: datetime) -> CallSnapshot:
    """Where a call stands. It does not depend on why it is asked, so asking again does no harm."""
    if call.finished:
        return call
    due = call.due_at or now
    if call.key in obstacles.behind:
        state = WAITING
    elif call.key in obstacles.paused:
        # Whoever resumes has mended the receiver, so its retry need not wait any longer.
        state, due = PAUSED, min(due, now) if call.outcome in FAILURES else due
    elif due > now or call.key in obstacles.yielding:
        resting = POSTPONED if call.outcome == POSTPONED else DELAYED
        state = RETRYING if call.outcome in FAILURES else resting
    else:
        state = ELSEWHERE if call.key in obstacles.elsewhere else QUEUED
    return replace(call, state=state, due_at=due)


def next_call(calls: Sequence[CallSnapshot]) -> CallSnapshot | None:
    """Fewest tries first, so that one which kills the process cannot keep the others out."""
    queued = (call for call in calls if call.state == QUEUED)
    return min(queued, key=lambda call: (call.tries, call.number), default=None)


def start(call: CallSnapshot, now: datetime) -> CallSnapshot:
    """A try counts from its start, so that one which kills the process counts too."""
    return replace(call, state=RUNNING, tries=call.tries + 1, changed_at=now)


def may_postpone(arrived_at: datetime, now: datetime) -> bool:
    return now - arrived_at < PATIENCE


def conclude(
    call: CallSnapshot, report: TryResult, now: datetime, delays: Sequence[float]
) -> CallSnapshot:
    """What is next for a running call, given the `delays` between its tries."""
    outcome, wait = report.outcome, report.wait
    if outcome == INTERRUPTED:
        return replace(call, state=QUEUED, tries=call.tries - 1, due_at=now)
    if outcome not in FAILURES:
        state = outcome
    elif report.final or call.tries > len(delays):
        state = FAILED
    elif outcome == CRASHED:
        # It has already waited for the lease to expire.
        state, wait = QUEUED, 0
    else:
        state, wait = RETRYING, delays[call.tries - 1] if wait is None else wait
    error_type, error_place, error_message = report.error
    return replace(
        call,
        state=state,
        tries=call.tries - (outcome == POSTPONED),
        due_at=None if state in FINISHED else now + timedelta(seconds=wait or 0),
        changed_at=now,
        outcome=outcome,
        duration=report.duration,
        error_type=error_type,
        error_place=error_place,
        error_message=error_message,
    )


def supersede(call: CallSnapshot) -> CallSnapshot:
    return call if call.finished else replace(call, state=SKIPPED, outcome=SUPERSEDED, due_at=None)


def discard(call: CallSnapshot, left_its_burst: bool = False) -> CallSnapshot:
    done = call.state in (SUCCEEDED, SKIPPED) or (call.state == GATHERED and not left_its_burst)
    return call if done else replace(call, state=DISCARDED, due_at=None)


def had_failed_before(calls: Sequence[CallSnapshot]) -> bool:
    """Whether all that failed had ended by the time that an operator added the newest calls."""
    added = max((call.planned_at for call in calls if call.planned_at), default=None)
    if added is None or any(c.state == FAILED and c.planned_at == added for c in calls):
        return False
    return all(call.planned_at == added or call.changed_at < added for call in calls)


def summarise(calls: Sequence[CallSnapshot]) -> Summary:
    """The job's public columns, when none of its calls is running."""
    states = {call.state for call in calls}
    times = (call.due_at for call in calls if call.due_at and call.state not in PARKED)
    due = min(times, default=None)
    outcomes = {call.outcome for call in calls if call.state in (RETRYING, FAILED)}
    trouble = next(
        (f"receiver_{o}" for o in (MISSING, CRASHED) if o in outcomes), "receiver_failed"
    )
    if RETRYING in states:
        return Summary("retrying", WAITING if WAITING in states else trouble, due)
    for state in (WAITING, PAUSED, ELSEWHERE, POSTPONED, DELAYED, QUEUED):
        if state in states:
            return Summary("pending", "" if state == QUEUED else state, due)
    for state, status, reason in (
        (FAILED, "failed", trouble),
        (DISCARDED, "discarded", ""),
        (GATHERED, "pending", "in_burst"),
        (SUCCEEDED, "succeeded", ""),
    ):
        if state in states:
            return Summary(status, reason, None)
    if any(call.outcome == SUPERSEDED for call in calls):
        return Summary("skipped", SUPERSEDED, None)
    return Summary("unhandled", "filtered_out", None)
