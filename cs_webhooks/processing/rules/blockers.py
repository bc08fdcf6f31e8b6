"""The reasons for which a run does not make one of its job's calls. No database is read here.

`planning.plan_run` gathers the facts from lines.py and gates.py, and
`apply_blockers` turns them into the call's state.

A call whose due time has come, and that has none of these reasons, is `queued`. It waits only for a
run of its job. queue.py begins no run while another job holds the resource, no thread is free, or
the project's code fails to import.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime

from ...models.choices import CallState
from .transitions import FAILURES, CallSnapshot, Outcome


@dataclass(frozen=True, slots=True)
class Blockers:
    """What is in the way of a job's calls. Each field holds the keys of the calls it blocks."""

    #: An earlier call of the same line has not finished.
    behind: Collection[str] = ()
    #: An operator has paused the receiver.
    paused: Collection[str] = ()
    #: The receiver is down, and the call is not its probe.
    down: Collection[str] = ()
    #: The receiver has reached its `concurrency` limit.
    throttled: Collection[str] = ()
    #: Only another process has the receiver.
    elsewhere: Collection[str] = ()
    #: Another delivery of the resource has to be planned first. These calls get a timed state
    #: whose time has come already, so that the job runs again right after that delivery.
    behind_unplanned: Collection[str] = ()


def apply_blockers(call: CallSnapshot, blockers: Blockers, now: datetime) -> CallSnapshot:
    """Return the call as `queued` if it can run now, and otherwise in the state that says why not.

    The call's present state plays no part, so applying the same blockers twice changes nothing.
    """
    if call.finished:
        return call
    due_at = call.due_at or now
    state = _choose_state(call, blockers, is_due=due_at <= now)
    if state in (CallState.PAUSED, CallState.RECEIVER_DOWN) and call.outcome in FAILURES:
        # These gates open when the receiver has been mended, so the retry need not wait longer.
        due_at = min(due_at, now)
    return replace(call, state=state, due_at=due_at)


def _choose_state(call: CallSnapshot, blockers: Blockers, *, is_due: bool) -> CallState:
    """The first reason that applies wins."""
    key = call.key
    if key in blockers.behind:
        return CallState.WAITING
    if key in blockers.paused:
        return CallState.PAUSED
    if key in blockers.down and (is_due or call.outcome in FAILURES):
        return CallState.RECEIVER_DOWN
    if not is_due or key in blockers.behind_unplanned:
        return _choose_timed_state(call)
    if key in blockers.elsewhere:
        return CallState.ELSEWHERE
    if key in blockers.throttled:
        return CallState.THROTTLED
    return CallState.QUEUED


def _choose_timed_state(call: CallSnapshot) -> CallState:
    if call.outcome in FAILURES:
        return CallState.RETRYING
    if call.outcome == Outcome.POSTPONED:
        return CallState.POSTPONED
    return CallState.DELAYED
