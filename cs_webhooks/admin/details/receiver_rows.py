"""The Receivers section of Call Details: what each did with the delivery, or what kept it out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from ...models import Call, CallState, Delivery, Status, Trigger
from ...models.choices import PARKED_STATES, QUEUE_STATES
from ...operations.answers.outcomes import Outcome, ReceiverKey
from ...operations.reruns import ELIGIBLE
from ...operations.waits import Wait, load_waits
from ...processing.rules import transitions
from ...receivers.catalog import Catalog
from ...receivers.explain import explain
from ...receivers.registry import signals_for
from ..shared.reasons import describe_wait


class _Offer(NamedTuple):
    action: str
    label: object


_RETRY = _Offer(Trigger.RETRY, _("Retry"))
_TRY_NOW = _Offer(Trigger.RETRY, _("Try now"))
_RUN = _Offer(Trigger.RETRY, _("Run"))
_RUN_AGAIN = _Offer(Trigger.REPLAY, _("Run again"))
_DISCARD = _Offer("discard", _("Discard"))

#: The buttons for a call in each state. Any other state has Discard alone. None means no call.
_OFFERS_BY_STATE: dict[str | None, Sequence[_Offer]] = {
    None: [_RUN],
    CallState.DELAYED: [_RUN, _DISCARD],
    CallState.POSTPONED: [_RUN, _DISCARD],
    CallState.BATCHING: [_RUN, _DISCARD],
    CallState.RECEIVER_DOWN: [_TRY_NOW, _DISCARD],
    CallState.SUCCEEDED: [_RUN_AGAIN],
    CallState.GATHERED: [_RUN_AGAIN],
    CallState.SKIPPED: [_RUN_AGAIN],
    CallState.FAILED: [_RETRY, _DISCARD],
    CallState.RETRYING: [_RETRY, _DISCARD],
    CallState.DISCARDED: [_RETRY],
}


class Button(NamedTuple):
    label: object
    url: str


@dataclass
class ReceiverRow:
    name: str
    signal: str
    #: The state of the receiver's call, or None if the receiver has not had the delivery.
    state: str | None = None
    due_at: datetime | None = None
    tries: int = 0
    #: If a prerequisite has ended the call, the sentence that says so.
    stopped_by: str = ""
    #: What the call waits for, if it is in its receiver's queue or is blocked.
    wait: Wait | None = None
    #: Whether the receiver would get the delivery, as it is connected now.
    matches: bool = False
    why_not: str = ""
    buttons: list[Button] = field(default_factory=list)

    @property
    def note(self) -> str:
        if self.wait:
            return describe_wait(self.wait, gettext("It")) + "."
        return self.stopped_by


class ReceiverRows(NamedTuple):
    #: The receivers that have had the delivery, or that are connected to one of its signals.
    concerned: list[ReceiverRow]
    on_other_signals: list[ReceiverRow]


def build_receiver_rows(
    delivery: Delivery,
    outcomes: dict[ReceiverKey, Outcome],
    action_urls: dict[str, str],
) -> ReceiverRows:
    """List every receiver. `action_urls` has the actions that the user is allowed."""
    if delivery.status == Status.REJECTED:
        return ReceiverRows([], [])
    not_connected = gettext("It is not connected in this process.")
    is_parked = any(each["state"] in PARKED_STATES for each in outcomes.values())
    waits = load_waits([delivery.pk]).get(delivery.pk, {}) if is_parked else {}
    stopped_by = _read_failed_prerequisites(delivery)
    rows = {}
    for (signal, name), outcome in outcomes.items():
        row = ReceiverRow(name, signal, outcome["state"], outcome["next_try_at"], outcome["tries"])
        row.why_not = not_connected
        row.stopped_by = stopped_by.get((signal, name), "")
        if name in waits and row.state in (*QUEUE_STATES, CallState.BLOCKED):
            row.wait = waits[name]
            row.state = row.wait.state
        rows[signal, name] = row
    for verdict in explain(delivery):
        not_called = ReceiverRow(verdict.name, verdict.signal)
        row = rows.setdefault((verdict.signal, verdict.name), not_called)
        row.matches = verdict.matches
        row.why_not = "" if verdict.matches else verdict.why

    signals = signals_for(delivery.event_type)
    concerned = [row for row in rows.values() if row.state or row.signal in signals]
    concerned.sort(key=lambda row: (not row.state, not row.matches))
    for row in concerned:
        row.buttons = _choose_buttons(row, delivery, action_urls)
    concerned_names = {row.name for row in concerned}
    others = [row for row in rows.values() if row.name not in concerned_names]
    return ReceiverRows(concerned, others)


def _read_failed_prerequisites(delivery: Delivery) -> dict[ReceiverKey, str]:
    """Return the message of each call that was not made because of its prerequisite."""
    if delivery.status == Status.SUCCEEDED:
        return {}
    catalog = Catalog()
    calls = Call.objects.filter(delivery=delivery, outcome=transitions.Outcome.BLOCKED)
    return {
        (call.signal, catalog.get_present_name(call.receiver)): call.error_message for call in calls
    }


def _choose_buttons(
    row: ReceiverRow, delivery: Delivery, action_urls: dict[str, str]
) -> list[Button]:
    if not row.state and not row.matches:
        return []
    return [
        Button(offer.label, action_urls[offer.action])
        for offer in _OFFERS_BY_STATE.get(row.state, [_DISCARD])
        if offer.action in action_urls and _status_allows(delivery, offer.action)
    ]


def _status_allows(delivery: Delivery, action: str) -> bool:
    """What the other receivers have done, or wait for, is no reason to leave one out."""
    if action == "discard":
        return True
    is_waiting = delivery.status == Status.PENDING and bool(delivery.reason)
    return is_waiting or delivery.status in (*ELIGIBLE[action], Status.SUCCEEDED)
