"""What each receiver has done with a delivery."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypedDict

from django.db.models import F

from ...models import Attempt, Call, CallState, Delivery, Status, memberships
from ...models.choices import TIMED_STATES
from ...processing.rules.transitions import FAILURES
from ...receivers.catalog import Catalog
from ...receivers.explain import explain
from ..error_text import find_heading, mask_error
from ..receivers import FailingCall
from .bodies import read_event

#: A receiver's signal and its name. One function can have a call on each of several signals.
ReceiverKey = tuple[str, str]

_BURST_SIGNAL = "burst_settled"
#: A call is skipped in favour of a later one, so nothing is left for it to do.
_HANDLED_STATES = (CallState.SUCCEEDED, CallState.SKIPPED)


class Outcome(TypedDict):
    """An item of `Delivery.get_outcomes()`. Every key is public."""

    #: Its present name, even if it had another when it was called.
    receiver: str
    #: A value of `CallState`.
    state: str
    tries: int
    #: None unless the call waits for a certain time.
    next_try_at: datetime | None
    #: The type and message of the latest try's error. None unless that try, or the call, failed.
    error: str | None


@dataclass(frozen=True)
class Handling:
    """Whether every receiver has handled a delivery."""

    is_complete: bool
    #: The receivers that have had the delivery, and have not succeeded.
    unfinished: list[Outcome]
    #: The receivers of this process that match the delivery now, and have never had it.
    never_called: list[str]


def load_outcomes(ids: Sequence[int]) -> dict[int, dict[ReceiverKey, Outcome]]:
    """Return the outcomes of these deliveries, by id. More ids take no more queries."""
    own = _read_jobs("delivery", ids)
    outcomes = {pk: dict(own[pk]) for pk in ids}
    in_bursts = [pk for pk in ids if any(signal == _BURST_SIGNAL for signal, _ in own[pk])]
    members = memberships().filter(delivery__in=in_bursts).order_by("burst")
    joined = list(
        members.annotate(receiver=F("burst__receiver"), due_at=F("burst__next_attempt_at"))
    )
    of_bursts = _read_jobs("burst", sorted({member.burst_id for member in joined}))
    present_name = Catalog().get_present_name
    for member in joined:
        member.receiver = present_name(member.receiver)
        key = (_BURST_SIGNAL, member.receiver)
        joining = own[member.delivery_id].get(key)
        # In any other state, a replay has yet to put the delivery into a new burst.
        if joining and joining["state"] in (CallState.GATHERED, CallState.SUCCEEDED):
            not_run = _build_outcome(member.receiver, CallState.GATHERED, next_try_at=member.due_at)
            outcomes[member.delivery_id][key] = of_bursts[member.burst_id].get(key, not_run)
    return outcomes


def judge_handling(delivery: Delivery, outcomes: dict[ReceiverKey, Outcome]) -> Handling:
    """Compare the outcomes with the receivers that match now. That calls `when` functions."""
    unfinished = [each for each in outcomes.values() if each["state"] not in _HANDLED_STATES]
    verdicts = explain(delivery) if read_event(delivery) else []
    matching = (verdict.name for verdict in verdicts if verdict.matches)
    never_called = list_never_called(delivery, [name for _signal, name in outcomes], matching)
    has_succeeded = delivery.status == Status.SUCCEEDED
    return Handling(has_succeeded and not unfinished and not never_called, unfinished, never_called)


def list_never_called(
    delivery: Delivery, called: Collection[str], matching: Iterable[str]
) -> list[str]:
    """Name the `matching` receivers that the delivery's run has passed by, as it does a new one."""
    has_run = bool(called) or delivery.status == Status.UNHANDLED
    if not has_run or delivery.only_receiver:
        return []
    return [name for name in dict.fromkeys(matching) if name not in called]


def _read_jobs(kind: str, ids: Sequence[int]) -> dict[int, dict[ReceiverKey, Outcome]]:
    """Return the outcomes of deliveries or of bursts. `kind` is the foreign key to those."""
    found: dict[int, dict[ReceiverKey, Outcome]] = defaultdict(dict)
    present_name = Catalog().get_present_name
    for call in Call.objects.filter(**{f"{kind}__in": ids}).order_by("number"):
        call.receiver = present_name(call.receiver)
        found[getattr(call, f"{kind}_id")][call.signal, call.receiver] = _read_call(call)
    # A job that succeeded under 1.0.0 has attempts, but no calls.
    without_calls = [pk for pk in ids if pk not in found]
    attempts = Attempt.objects.filter(**{f"{kind}__in": without_calls})
    for pk, results in attempts.values_list(kind, "results"):
        for result in results:
            result["receiver"] = present_name(result["receiver"])
            key = (result.get("signal", ""), result["receiver"])
            found[pk][key] = _read_result(result, found[pk].get(key))
    return found


def _read_call(call: Call) -> Outcome:
    error = None
    # A call fails without a try if its prerequisite does.
    if call.outcome in FAILURES or call.state == CallState.FAILED:
        details = (call.error_type, call.error_place, mask_error(call.error_message))
        error = FailingCall(call.receiver, call.state, call.outcome, *details).error
    next_try_at = call.due_at if call.state in TIMED_STATES else None
    return _build_outcome(call.receiver, call.state, call.tries, next_try_at, error)


def _read_result(result: dict[str, Any], earlier: Outcome | None) -> Outcome:
    tries = earlier["tries"] + 1 if earlier else 1
    if result["outcome"] not in FAILURES:
        return _build_outcome(result["receiver"], result["outcome"], tries)
    error = find_heading(result.get("traceback") or "") or result["outcome"]
    return _build_outcome(result["receiver"], CallState.FAILED, tries, error=error)


def _build_outcome(
    receiver: str,
    state: str,
    tries: int = 0,
    next_try_at: datetime | None = None,
    error: str | None = None,
) -> Outcome:
    return Outcome(
        receiver=receiver, state=str(state), tries=tries, next_try_at=next_try_at, error=error
    )
