"""What a call waits for at this moment.

A call's state only tells why it joined its receiver's queue, because opening a gate changes no
call. So whatever says why a call still waits has to ask the gate, and does that here.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import Enum, auto
from typing import NamedTuple

from django.db.models import Exists, F, OuterRef, QuerySet, Subquery
from django.utils.translation import gettext_lazy as _

from ..models import Call, CallState, Delivery, Gate
from ..models.choices import FINISHED_STATES, QUEUE_STATES
from ..models.gate_sql import read_gate_rows
from ..processing.host import peers
from ..processing.queues.gates import judge
from ..processing.rules.gates import Verdict
from ..processing.rules.transitions import Outcome
from ..receivers.catalog import Catalog, Limits


class Cause(Enum):
    PAUSE = auto()
    NOT_CONNECTED = auto()
    OUTAGE = auto()
    CONCURRENCY = auto()
    ABANDONED_CALLS = auto()
    #: The receiver has raised `RateLimited`.
    HOLD = auto()
    RATE = auto()
    BATCH = auto()
    #: Nothing but the receiver's older calls, or a free thread.
    TURN = auto()
    PREREQUISITE = auto()


_CLAUSES = {
    Cause.PAUSE: _("%(name)s is paused"),
    Cause.NOT_CONNECTED: _("%(name)s is not connected in any live process"),
    Cause.OUTAGE: _("%(name)s is down"),
    Cause.CONCURRENCY: _("%(name)s is at its concurrency limit"),
    Cause.ABANDONED_CALLS: _("%(name)s has too many abandoned calls"),
    Cause.HOLD: _("%(name)s was told to slow down, as by HTTP 429"),
    Cause.RATE: _("%(name)s keeps to its rate of %(rate)s"),
    Cause.BATCH: _("%(name)s is waiting for its next batch"),
    Cause.TURN: _("%(name)s takes its waiting calls in turn"),
    Cause.PREREQUISITE: _("%(name)s is waiting for %(prerequisites)s"),
}
_STATES = {
    Cause.PAUSE: CallState.PAUSED,
    Cause.OUTAGE: CallState.RECEIVER_DOWN,
    Cause.BATCH: CallState.BATCHING,
    Cause.PREREQUISITE: CallState.BLOCKED,
}


@dataclass(frozen=True)
class Wait:
    cause: Cause
    #: When a hold ends.
    until: datetime | None = None
    rate: str = ""
    #: The receivers that have yet to succeed.
    prerequisites: Sequence[str] = ()

    @property
    def state(self) -> CallState:
        """The state that a call would be given for this wait."""
        return _STATES.get(self.cause, CallState.THROTTLED)

    def describe(self, name: str) -> str:
        """Return a clause whose subject is `name`."""
        values = {"name": name, "rate": self.rate, "prerequisites": ", ".join(self.prerequisites)}
        return str(_CLAUSES[self.cause]) % values


class GateState(NamedTuple):
    gate: Gate
    limits: Limits
    #: Whether a poll would start one of the receiver's calls now.
    is_open: bool
    #: What the calls in the receiver's queue wait for.
    wait: Wait


def select_gates_with_queue() -> QuerySet[Gate]:
    queue = Call.objects.filter(receiver=OuterRef("name"), state__in=QUEUE_STATES)
    return Gate.objects.filter(Exists(queue))


def read_gates(names: Iterable[str], catalog: Catalog) -> dict[str, GateState]:
    """Return the gates of these receivers, by their present names. It takes one query."""
    present_names = sorted({catalog.get_present_name(name) for name in names})
    rows = read_gate_rows([catalog.list_names(name) for name in present_names])
    states = {}
    for name, row in zip(present_names, rows, strict=True):
        limits = catalog.find_limits(name)
        verdict = judge(name, row, limits)
        wait = _explain_verdict(verdict, row.gate, limits, row.running)
        if not row.is_paused and not catalog.is_connected(name):
            wait = Wait(Cause.NOT_CONNECTED)
        states[name] = GateState(row.gate, limits, verdict.state is None, wait)
    return states


def load_waits(delivery_ids: Collection[int]) -> dict[int, dict[str, Wait]]:
    """Return the waits of the calls that are in a queue or blocked, by delivery and receiver.

    The calls of a delivery's bursts count as its own. More ids take no more queries.
    """
    waiting = Call.objects.filter(state__in=(*QUEUE_STATES, CallState.BLOCKED))
    own = waiting.filter(delivery__in=delivery_ids).annotate(member=F("delivery"))
    shared = waiting.filter(burst__deliveries__in=delivery_ids)
    shared = shared.annotate(member=F("burst__deliveries"))
    calls = list(own.union(shared, all=True))
    if not calls:
        return {}
    catalog = peers.read_catalog()
    blocked = [call for call in calls if call.state == CallState.BLOCKED]
    awaited = _find_awaited_receivers([call.member for call in blocked], catalog)
    gates = read_gates((call.receiver for call in calls if call.state in QUEUE_STATES), catalog)
    waits = defaultdict[int, dict[str, Wait]](dict)
    for call in sorted(calls, key=lambda call: call.number):
        name = catalog.get_present_name(call.receiver)
        if call.state in QUEUE_STATES:
            waits[call.member][name] = gates[name].wait
            continue
        prerequisites = map(catalog.get_present_name, call.prerequisites or ())
        pending = [each for each in prerequisites if (call.member, each) in awaited]
        # With none left, the call's job has been woken, and has yet to run.
        cause = Cause.PREREQUISITE if pending else Cause.TURN
        waits[call.member][name] = Wait(cause, prerequisites=pending)
    return dict(waits)


def waits_for(delivery_ids: Collection[int]) -> dict[int, int]:
    """Map each waiting delivery to the first of its line, which is the one to mend or discard."""
    line = Call.objects.filter(line=OuterRef("line")).order_by("position")
    waiting = Call.objects.filter(delivery__in=delivery_ids, state=CallState.WAITING)
    pairs = waiting.values_list("position", Subquery(line.values("position")[:1]))
    return {pk: first for pk, first in pairs.order_by("-number") if first not in (None, pk)}


def find_running_ahead(rows: Collection[Delivery]) -> dict[int, int]:
    """Map each of these deliveries to the one of its resource that is running, if one is."""
    holders = Delivery.objects.filter(held_resource__in={row.resource for row in rows})
    holder_ids = dict(holders.values_list("held_resource", "pk"))
    pairs = ((row.pk, holder_ids.get(row.resource)) for row in rows)
    return {pk: holder for pk, holder in pairs if holder and holder != pk}


def _explain_verdict(verdict: Verdict, gate: Gate, limits: Limits, running: int) -> Wait:
    if verdict.state == CallState.PAUSED:
        return Wait(Cause.PAUSE)
    if verdict.state == CallState.RECEIVER_DOWN or verdict.is_probe:
        return Wait(Cause.OUTAGE)
    if verdict.state and verdict.until is None:
        is_full = limits.concurrency is not None and running >= limits.concurrency
        return Wait(Cause.CONCURRENCY if is_full else Cause.ABANDONED_CALLS)
    if verdict.until and verdict.until == gate.rate_limited_until:
        return Wait(Cause.HOLD, until=verdict.until)
    if limits.batch_size and not verdict.state:
        return Wait(Cause.BATCH)
    return Wait(Cause.RATE, rate=str(limits.rate)) if limits.rate else Wait(Cause.TURN)


def _find_awaited_receivers(ids: Collection[int], catalog: Catalog) -> set[tuple[int, str]]:
    """Pair each delivery's id with each receiver whose call would still block a dependant."""
    calls = Call.objects.filter(delivery__in=ids)
    return {
        (pk, catalog.get_present_name(name))
        for pk, name, state, outcome in calls.values_list(
            "delivery", "receiver", "state", "outcome"
        )
        # The call that took the place of a superseded one is waited for instead.
        if state not in FINISHED_STATES or outcome == Outcome.SUPERSEDED
    }
