"""The option `after`: a call runs only when its prerequisites have succeeded.

A prerequisite is a call on the same delivery. If `latest_only` has skipped it, the call that took
its place on a later delivery counts instead.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from types import MappingProxyType

from ...models.choices import FINISHED_STATES, CallState
from . import transitions
from .transitions import CallSnapshot, Outcome

#: For the key of each skipped prerequisite, the state of the call that took its place.
Replacements = Mapping[str, str]

_NO_REPLACEMENTS: Replacements = MappingProxyType({})
_REASONS_NOT_TO_RUN = {
    CallState.FAILED: ("Prerequisite failed", "It runs after {name}, which has failed."),
    CallState.DISCARDED: ("Prerequisite discarded", "It runs after {name}, which was discarded."),
}


def list_prerequisites(call: CallSnapshot, calls: Sequence[CallSnapshot]) -> list[CallSnapshot]:
    """A receiver that does not match the delivery has no call, and so is not waited for."""
    return [each for each in calls if each.receiver in (call.prerequisites or ())]


def find_blocked(calls: Sequence[CallSnapshot], replacements: Replacements) -> set[str]:
    """Return the keys of the calls that have an unfinished prerequisite."""
    return {
        call.key
        for call in calls
        if call.prerequisites
        for each in list_prerequisites(call, calls)
        if replacements.get(each.key, each.state) not in FINISHED_STATES
    }


def end_dependants(
    calls: Sequence[CallSnapshot], now: datetime, replacements: Replacements = _NO_REPLACEMENTS
) -> list[CallSnapshot]:
    """Fail or discard each waiting call whose prerequisite has failed or was discarded."""

    def end_if_hopeless(call: CallSnapshot) -> CallSnapshot:
        is_waiting = not call.finished and call.state != CallState.RUNNING
        # Such a call follows its prerequisite, if an operator discards that.
        has_failed_with_it = call.state == CallState.FAILED and call.outcome == Outcome.BLOCKED
        if not call.prerequisites or not (is_waiting or has_failed_with_it):
            return call
        for state, (error_type, message) in _REASONS_NOT_TO_RUN.items():
            for each in list_prerequisites(call, calls):
                if replacements.get(each.key, each.state) == state:
                    text = message.format(name=each.receiver)
                    return call if call.state == state else _end(call, state, error_type, text, now)
        return call

    ended = [end_if_hopeless(call) for call in calls]
    # A call that has just ended may be the prerequisite of another.
    return ended if ended == list(calls) else end_dependants(ended, now, replacements)


def revive_dependants(
    calls: Sequence[CallSnapshot], excluding: Collection[str] = ()
) -> list[CallSnapshot]:
    """Queue each call that `end_dependants` has ended, and whose prerequisite is to run again."""

    def revive_if_hopeful(call: CallSnapshot) -> CallSnapshot:
        was_ended = call.finished and call.outcome == Outcome.BLOCKED
        if not was_ended or call.receiver in excluding:
            return call
        has_hope = any(not each.finished for each in list_prerequisites(call, calls))
        return transitions.retry(call) if has_hope else call

    revived = [revive_if_hopeful(call) for call in calls]
    return revived if revived == list(calls) else revive_dependants(revived, excluding)


def _end(
    call: CallSnapshot, state: CallState, error_type: str, message: str, now: datetime
) -> CallSnapshot:
    return replace(
        call,
        state=state,
        due_at=None,
        changed_at=now,
        outcome=Outcome.BLOCKED.value,
        error_type=error_type,
        error_place="",
        error_message=message,
        # The prerequisite's own failure is announced.
        announced=True,
    )
