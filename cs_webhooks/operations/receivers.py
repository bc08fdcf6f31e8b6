"""The log by receiver: which there are, how their calls have ended, and with which errors.

Every figure comes from a bounded part of the index `cs_call_receiver`, so a larger log costs no
more. A burst receiver's calls are its bursts, and a `gathered` call on each of their members.
The calls that are stored under a receiver's `previous_names` count as its own.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from statistics import median
from typing import NamedTuple

from django.db.models import Count, IntegerField, OuterRef, Q, QuerySet, Subquery
from django.db.models.functions import Coalesce

from ..models import Call, CallState, Delivery, Receiver, memberships
from ..processing.host import peers
from ..processing.rules.transitions import FAILURES, Outcome
from ..receivers.catalog import Catalog
from ..receivers.description import PlainOptions, describe_connected, describe_stored
from .error_text import mask_error
from .health import live_processes, paused_receivers

#: Counting stops one past this, and errors are grouped among as many calls in each state.
MAX_COUNTED_CALLS = 1000
#: A receiver's durations are those of this many of its latest tries.
TIMED_TRIES = 200

# The states in which an error is still open, and the end from which each is read. Of the calls
# that are held up, the oldest are the ones that have been tried.
_ORDER_BY_ERROR_STATE = {
    CallState.FAILED: "-changed_at",
    CallState.RETRYING: "-changed_at",
    CallState.WAITING: "changed_at",
    CallState.PAUSED: "changed_at",
    CallState.RECEIVER_DOWN: "changed_at",
    CallState.THROTTLED: "changed_at",
    CallState.BATCHING: "changed_at",
    CallState.BLOCKED: "changed_at",
}
#: A call that its prerequisite has ended has an error too, which names that receiver.
ERROR_OUTCOMES = (*FAILURES, Outcome.BLOCKED)
_ERROR_COLUMNS = ("outcome", "error_type", "error_place", "error_message")


class UnknownReceiver(LookupError):
    """No one receiver has this name. The message lists the receivers that may have been meant."""


class SignalConnection(NamedTuple):
    """A signal that a receiver is connected to, with the filters of that `connect` call."""

    signal: str
    filters: PlainOptions


class FailingCall(NamedTuple):
    """A call whose latest try failed."""

    receiver: str
    state: str
    outcome: str
    type: str
    place: str
    message: str

    @property
    def error(self) -> str:
        """The error in short. A call that crashed or was missing may have only its outcome."""
        return ": ".join(filter(None, (self.type, self.message))) or self.outcome


@dataclass(frozen=True)
class ErrorGroup:
    """A receiver's open errors of one type, raised in one place."""

    type: str
    place: str
    #: The message of the latest error.
    message: str
    count: int
    #: When the oldest of the deliveries arrived. Unlike a failure's time, no retry moves this.
    first: datetime
    #: When the newest of them arrived.
    last_received: datetime
    #: When the latest error happened.
    last: datetime
    #: Whether there were more calls than were read, so that `count` and `first` may fall short.
    capped: bool


@dataclass(frozen=True)
class ReceiverSummary:
    """What the log and the live processes know of the receiver with this name."""

    name: str
    #: Its connections here or in a live process. There are none if only the log still knows it.
    connections: list[SignalConnection]
    #: The row that pauses it.
    paused: Receiver | None
    #: Its calls by `CallState`. See `capped`.
    counts: dict[str, int]
    #: The median and the longest duration of its latest tries, in seconds.
    typical: float | None
    slowest: float | None
    last_success: datetime | None
    errors: list[ErrorGroup]


class _LatestTry(NamedTuple):
    """The columns of a call that tell how its latest try went."""

    changed_at: datetime
    duration: float | None
    outcome: str
    error_type: str
    error_place: str
    error_message: str
    #: When the delivery arrived, or the last one of the burst.
    received_at: datetime


def capped(count: int) -> str:
    """Write a count so that it shows where counting has stopped."""
    return f"{MAX_COUNTED_CALLS}+" if count > MAX_COUNTED_CALLS else str(count)


def list_names(name: str) -> list[str]:
    """Return a receiver's present name, and then the previous ones that its calls may have."""
    return peers.read_catalog().list_names(name)


def find_names_in_log() -> Iterator[str]:
    """Step from one name to the next through the index, where DISTINCT would read all of it."""
    names = Call.objects.order_by("receiver").values_list("receiver", flat=True)
    name = names.filter(receiver__gt="").first()
    while name:
        yield name
        name = names.filter(receiver__gt=name).first()


def known_names() -> list[str]:
    """Name each receiver that is connected here or in a live process, is paused or has calls."""
    catalog = peers.read_catalog()
    names = {*_find_connections(), *_find_paused(catalog), *find_names_in_log()}
    return sorted(set(map(catalog.get_present_name, names)))


def resolve(name: str) -> str:
    """Return the present name of the receiver `name`, or else of the only one that ends with it."""
    names = known_names()
    present_name = list_names(name)[0]
    if present_name in names:
        return present_name
    wanted = name.strip()
    ending = [each for each in names if wanted and each.endswith(wanted)]
    if len(ending) == 1:
        return ending[0]
    if ending:
        raise UnknownReceiver(f"{name!r} is ambiguous. It may be: {', '.join(ending)}.")
    known = f"The known ones are: {', '.join(names)}." if names else "None is connected."
    raise UnknownReceiver(f"There is no receiver {name!r}. {known}")


def reports(catalog: Catalog | None = None, *, count_all: bool = False) -> list[ReceiverSummary]:
    """Summarise each known receiver. With `count_all` the counts are whole, which takes a scan."""
    catalog = catalog or peers.read_catalog()
    connections = _find_connections()
    paused = _find_paused(catalog)
    names = map(catalog.get_present_name, {*connections, *paused, *find_names_in_log()})
    return [
        _summarise(catalog.list_names(name), connections.get(name, []), paused.get(name), count_all)
        for name in sorted(set(names))
    ]


def with_calls(
    deliveries: QuerySet[Delivery],
    name: str,
    state: str | Sequence[str] | None = None,
    outcome: str | None = None,
    error: tuple[str, str] | None = None,
) -> QuerySet[Delivery]:
    """Keep the deliveries on which, or on whose burst, the receiver has such a call.

    `error` is an error's type and place.
    """
    wanted = Q(outcome=outcome) if outcome else Q()
    if state:
        wanted &= Q(state__in=[state] if isinstance(state, str) else state)
    if error is not None:
        wanted &= Q(state__in=list(_ORDER_BY_ERROR_STATE), outcome__in=ERROR_OUTCOMES)
        error_type, error_place = error
        wanted &= Q(error_type=error_type, error_place=error_place)
    all_calls = Call.objects.filter(receiver__in=list_names(name))
    calls = all_calls.filter(wanted)
    found = Q(pk__in=calls.values("delivery"))
    # An OR keeps the database from joining, so only burst receivers pay for it.
    if wanted and all_calls.filter(state=CallState.GATHERED).exists():
        found |= Q(pk__in=memberships().filter(burst__in=calls.values("burst")).values("delivery"))
    return deliveries.filter(found)


def failing_calls(ids: Sequence[int]) -> dict[int, list[FailingCall]]:
    """Return each delivery's failing calls, with those of its bursts. It takes one query."""
    failing = Call.objects.filter(outcome__in=ERROR_OUTCOMES)
    columns = ("id", "receiver", "state", *_ERROR_COLUMNS)
    own = failing.filter(delivery__in=ids).values_list("delivery", *columns)
    shared = failing.filter(burst__deliveries__in=ids).values_list("burst__deliveries", *columns)
    found = defaultdict(list)
    for delivery_id, _call_id, *values, message in sorted(own.union(shared, all=True)):
        found[delivery_id].append(FailingCall._make([*values, mask_error(message)]))
    return dict(found)


def _summarise(
    names: list[str], connections: list[SignalConnection], paused: Receiver | None, count_all: bool
) -> ReceiverSummary:
    counts = dict.fromkeys(CallState.values, 0)
    successes: list[_LatestTry] = []
    failures: list[_LatestTry] = []
    # One name at a time, because the index is in order of time only within a name.
    for name in names:
        calls = Call.objects.filter(receiver=name)
        own_counts = _count_all(calls) if count_all else count_up_to_cap(calls)
        counts = {state: count + own_counts[state] for state, count in counts.items()}
        successes += _read_tries(
            calls.filter(state=CallState.SUCCEEDED), "-changed_at", TIMED_TRIES
        )
        failures += _read_open_failures(calls, own_counts)
    if not count_all:
        counts = {state: min(count, MAX_COUNTED_CALLS + 1) for state, count in counts.items()}
    has_unread_failures = any(counts[state] > MAX_COUNTED_CALLS for state in _ORDER_BY_ERROR_STATE)
    durations = _get_latest_durations([*successes, *failures])
    return ReceiverSummary(
        names[0],
        connections,
        paused,
        counts,
        typical=median(durations) if durations else None,
        slowest=max(durations, default=None),
        last_success=max((each.changed_at for each in successes), default=None),
        errors=_group_errors(failures, has_unread_failures),
    )


def _find_connections() -> dict[str, list[SignalConnection]]:
    """Return the distinct connections here and in the live processes, by receiver name."""
    receivers = describe_connected()
    for process in live_processes():
        receivers += describe_stored(process.receivers)
    found = defaultdict[str, list[SignalConnection]](list)
    for receiver in receivers:
        for filters in receiver.filters:
            connection = SignalConnection(receiver.signal, filters)
            if connection not in found[receiver.name]:
                found[receiver.name].append(connection)
    return found


def _find_paused(catalog: Catalog) -> dict[str, Receiver]:
    return {catalog.get_present_name(row.name): row for row in paused_receivers()}


class _CountOf(Subquery):
    template = "(SELECT COUNT(*) FROM (%(subquery)s) counted)"


def count_up_to_cap(calls: QuerySet[Call]) -> dict[str, int]:
    """Count some of one receiver's calls by state, in one query."""
    # The order holds the database to the index, however common it believes the rows to be.
    ordered = calls.order_by("changed_at").values("changed_at")
    subqueries = [
        _CountOf(ordered.filter(state=state)[: MAX_COUNTED_CALLS + 1], output_field=IntegerField())
        for state in CallState
    ]
    counts = Call.objects.values_list(*subqueries).first()
    if counts is None:
        return dict.fromkeys(CallState.values, 0)
    return dict(zip(CallState.values, counts, strict=True))


def _count_all(calls: QuerySet[Call]) -> dict[str, int]:
    counts = calls.values_list("state").annotate(n=Count("*")).order_by()
    return {**dict.fromkeys(CallState.values, 0), **dict(counts)}


def _read_tries(calls: QuerySet[Call], order: str, limit: int) -> list[_LatestTry]:
    members = memberships().filter(burst=OuterRef("burst")).order_by("-delivery")
    last_arrival = Subquery(members.values("delivery__received_at")[:1])
    dated = calls.annotate(
        received_at=Coalesce("delivery__received_at", last_arrival, "changed_at")
    )
    rows = dated.order_by(order).values_list(*_LatestTry._fields)
    return [_LatestTry(*row) for row in rows[:limit]]


def _read_open_failures(calls: QuerySet[Call], counts: dict[str, int]) -> list[_LatestTry]:
    tries = []
    for state, order in _ORDER_BY_ERROR_STATE.items():
        if counts[state]:
            tries += _read_tries(calls.filter(state=state), order, MAX_COUNTED_CALLS)
    return [each for each in tries if each.outcome in ERROR_OUTCOMES]


def _get_latest_durations(tries: Iterable[_LatestTry]) -> list[float]:
    latest = sorted(tries, key=lambda each: each.changed_at)[-TIMED_TRIES:]
    return [each.duration for each in latest if each.duration is not None]


def _group_errors(failures: Iterable[_LatestTry], has_unread_failures: bool) -> list[ErrorGroup]:
    """Group the failures by error type and place, with the most frequent first."""
    alike = defaultdict(list)
    for failure in sorted(failures, key=lambda each: each.changed_at):
        alike[failure.error_type, failure.error_place].append(failure)
    groups = [
        ErrorGroup(
            error_type,
            place,
            message=mask_error(tries[-1].error_message),
            count=len(tries),
            first=min(each.received_at for each in tries),
            last_received=max(each.received_at for each in tries),
            last=tries[-1].changed_at,
            capped=has_unread_failures,
        )
        for (error_type, place), tries in alike.items()
    ]
    return sorted(groups, key=lambda group: (group.count, group.last), reverse=True)
