"""Call Details by receiver: what each has done with the delivery, or what kept it out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from ..models import Attempt, Burst, Call, CallState, Delivery, Status, Trigger
from ..operations.reruns import ELIGIBLE
from ..receivers.explain import explain
from ..receivers.registry import signals_for

_RETRY, _RUN = (Trigger.RETRY, _("Retry")), (Trigger.RETRY, _("Run"))
_AGAIN, _DISCARD = (Trigger.REPLAY, _("Run again")), ("discard", _("Discard"))
# What can be asked for in each state of a call, if not just Discard. The empty one is of no call.
_OFFERS: dict[str, Sequence[tuple[str, object]]] = {
    "": [_RUN],
    CallState.DELAYED: [_RUN, _DISCARD],
    CallState.POSTPONED: [_RUN, _DISCARD],
    CallState.SUCCEEDED: [_AGAIN],
    CallState.GATHERED: [_AGAIN],
    CallState.SKIPPED: [_AGAIN],
    CallState.FAILED: [_RETRY, _DISCARD],
    CallState.RETRYING: [_RETRY, _DISCARD],
    CallState.DISCARDED: [_RETRY],
}


@dataclass
class ReceiverRow:
    name: str
    signal: str
    #: Empty if it has not had the delivery.
    state: str = ""
    due_at: datetime | None = None
    #: Whether it would get the delivery as it is connected now, and if not, why not.
    matches: bool = False
    why: str = ""
    buttons: list[tuple[object, str]] = field(default_factory=list)


def receivers_of(
    row: Delivery, attempts: Sequence[Attempt], bursts: Sequence[Burst], urls: dict[str, str]
) -> dict[str, list[ReceiverRow]]:
    """Those on the event's signals as "near", and the rest as "far". `urls` are by action."""
    if row.status == Status.REJECTED:
        return {}
    lines = {(line.signal, line.name): line for line in _had(row, attempts, bursts)}
    for verdict in explain(row):
        line = lines.setdefault(
            (verdict.signal, verdict.name), ReceiverRow(verdict.name, verdict.signal)
        )
        line.matches, line.why = verdict.matches, "" if verdict.matches else verdict.why
    signals = signals_for(row.event_type)
    near = [line for line in lines.values() if line.state or line.signal in signals]
    for line in near:
        if line.state or line.matches:
            offers = _OFFERS.get(line.state, [_DISCARD])
            line.buttons = [(label, urls[a]) for a, label in offers if a in urls and _open(row, a)]
    near.sort(key=lambda line: (not line.state, not line.matches))
    names = {line.name for line in near}
    return {"near": near, "far": [line for line in lines.values() if line.name not in names]}


def _had(row: Delivery, attempts: Sequence[Attempt], bursts: Sequence[Burst]) -> list[ReceiverRow]:
    """Oldest news first. A delivery that succeeded under 1.0.0 has attempts, but no calls."""
    gone = gettext("It is not connected in this process.")
    results: list[dict[str, Any]] = [result for each in attempts for result in each.results]
    calls = [
        *Call.objects.filter(delivery=row.pk).order_by("number"),
        *Call.objects.filter(burst__in=[burst.pk for burst in bursts]).order_by("burst"),
    ]
    return [
        *(ReceiverRow(r["receiver"], r.get("signal", ""), r["outcome"], why=gone) for r in results),
        *(
            ReceiverRow(call.receiver, call.signal, call.state, _due(call), why=gone)
            for call in calls
        ),
    ]


def _due(call: Call) -> datetime | None:
    """In other states the call waits for something else than its time."""
    timed = (CallState.RETRYING, CallState.DELAYED, CallState.POSTPONED)
    return call.due_at if call.state in timed else None


def _open(row: Delivery, action: str) -> bool:
    """What the other receivers have done, or wait for, is no reason to leave one out."""
    held_up = row.status == Status.PENDING and bool(row.reason)
    return action == "discard" or held_up or row.status in (*ELIGIBLE[action], Status.SUCCEEDED)
