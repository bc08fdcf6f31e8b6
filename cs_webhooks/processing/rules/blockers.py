"""The reasons for which a run does not make one of its job's calls.

`planning.plans` gathers the facts, and `apply_blockers` turns them into the call's state. A call
whose due time has come, and that has none of these reasons, is `queued`: the run is to make it.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from ...models.choices import BEHIND_STATES, CallState
from .transitions import FAILURES, CallSnapshot, Outcome


@dataclass(frozen=True, slots=True)
class Blockers:
    """What is in the way of a job's calls. Each field holds the keys of the calls it blocks."""

    #: An earlier call of the same line has not finished.
    behind: Collection[str] = ()
    #: A prerequisite has not succeeded yet.
    blocked: Collection[str] = ()
    #: The receiver does not take the call now. The value is the call's state in the queue.
    gates: Mapping[str, CallState] = field(default_factory=dict)
    #: Only another process has the receiver.
    elsewhere: Collection[str] = ()
    #: Another delivery of the resource has to be planned first. These calls get a timed state
    #: whose time has come already, so that the job runs again right after that delivery.
    behind_unplanned: Collection[str] = ()


def apply_blockers(call: CallSnapshot, blockers: Blockers, now: datetime) -> CallSnapshot:
    """Return the call as `queued` if it can run now, and else in the state that says why not."""
    if call.finished:
        return call
    due_at = call.due_at or now
    state = _choose_state(call, blockers, is_due=due_at <= now)
    if state in (CallState.PAUSED, CallState.RECEIVER_DOWN) and call.outcome in FAILURES:
        # These gates open when the receiver has been mended, so the retry need not wait longer.
        due_at = min(due_at, now)
    elif call.state in BEHIND_STATES and state not in BEHIND_STATES:
        # `batch_wait` counts from when the call could first have run.
        due_at = max(due_at, now)
    return replace(call, state=state, due_at=due_at)


def _choose_state(call: CallSnapshot, blockers: Blockers, *, is_due: bool) -> CallState:
    """The first reason that applies wins."""
    key = call.key
    at_gate = blockers.gates.get(key)
    if key in blockers.behind:
        return CallState.WAITING
    if key in blockers.blocked:
        return CallState.BLOCKED
    if at_gate == CallState.PAUSED:
        return at_gate
    if at_gate == CallState.RECEIVER_DOWN and (is_due or call.outcome in FAILURES):
        return at_gate
    if not is_due or key in blockers.behind_unplanned:
        return _choose_timed_state(call)
    if key in blockers.elsewhere:
        return CallState.ELSEWHERE
    return at_gate or CallState.QUEUED


def _choose_timed_state(call: CallSnapshot) -> CallState:
    if call.outcome in FAILURES:
        return CallState.RETRYING
    if call.outcome == Outcome.POSTPONED:
        return CallState.POSTPONED
    return CallState.DELAYED
