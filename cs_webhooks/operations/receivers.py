"""The log by receiver: which there are, how their calls have ended, and with which errors.

Every figure comes from a bounded part of the index `cs_call_receiver`, so a larger log costs no
more. A burst receiver's calls are its bursts, and a `gathered` call on each of their members.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from statistics import median
from typing import Any, NamedTuple

from django.db.models import Count, IntegerField, Q, QuerySet, Subquery

from ..models import Call, CallState, Delivery, Receiver, memberships
from ..processing.peers import PLANNED_BY
from ..processing.transitions import FAILURES
from .health import connected_here, live_processes, paused_receivers

#: Counting stops one past this, and errors are grouped among as many calls in each state.
CAP = 1000
#: Durations are those of this many of the latest tries.
RECENT = 200

# The states in which an error is still open, and the end from which each is read. Of the calls
# that are held up, those that have been tried are the oldest.
_OPEN_ERRORS = {
    CallState.FAILED: "-changed_at",
    CallState.RETRYING: "-changed_at",
    CallState.WAITING: "changed_at",
    CallState.PAUSED: "changed_at",
}
_ERROR = ("outcome", "error_type", "error_place", "error_message")


class UnknownReceiver(LookupError):
    """Its message lists the receivers that may have been meant."""


class Connection(NamedTuple):
    signal: str
    filters: dict[str, Any]


class Failure(NamedTuple):
    receiver: str
    state: str
    outcome: str
    type: str
    place: str
    message: str

    @property
    def error(self) -> str:
        """On one line. A call that crashed or was missing may have nothing but its outcome."""
        return ": ".join(filter(None, (self.type, self.message))) or self.outcome


@dataclass(frozen=True)
class ErrorGroup:
    type: str
    place: str
    #: That of the latest.
    message: str
    count: int
    first: datetime
    last: datetime
    #: Whether there were more calls than were read, so that `count` and `first` may fall short.
    capped: bool


@dataclass(frozen=True)
class Report:
    name: str
    #: Here or in a live process. There are none if only the log still knows the receiver.
    connections: list[Connection]
    paused: Receiver | None
    #: By `CallState`. See `capped`.
    counts: dict[str, int]
    typical: float | None
    slowest: float | None
    last_success: datetime | None
    errors: list[ErrorGroup]


def capped(count: int) -> str:
    return f"{CAP}+" if count > CAP else str(count)


def known_names() -> list[str]:
    """Those connected here or in a live process, those paused, and those with calls in the log."""
    return sorted({*_connections(), *_paused(), *_names_in_log()})


def resolve(name: str) -> str:
    """The stored name that is `name`, or else the only one that ends with it."""
    names = known_names()
    if name in names:
        return name
    wanted = name.strip()
    ending = [each for each in names if wanted and each.endswith(wanted)]
    if len(ending) == 1:
        return ending[0]
    if ending:
        raise UnknownReceiver(f"{name!r} is ambiguous. It may be: {', '.join(ending)}.")
    known = f"The known ones are: {', '.join(names)}." if names else "None is connected."
    raise UnknownReceiver(f"There is no receiver {name!r}. {known}")


def reports(*, count_all: bool = False) -> list[Report]:
    """One for each known receiver. With `count_all`, `counts` are whole, at the cost of a scan."""
    connections, paused, found = _connections(), _paused(), []
    for name in sorted({*connections, *paused, *_names_in_log()}):
        calls = Call.objects.filter(receiver=name)
        counts = _whole_counts(calls) if count_all else _capped_counts(calls)
        successes = _sample(calls.filter(state=CallState.SUCCEEDED), "-changed_at", RECENT)
        held = [state for state in _OPEN_ERRORS if counts[state]]
        failures = [
            call
            for state in held
            for call in _sample(calls.filter(state=state), _OPEN_ERRORS[state], CAP)
            if call.outcome in FAILURES
        ]
        latest = sorted([*successes, *failures], key=lambda call: call.changed_at)[-RECENT:]
        durations = [call.duration for call in latest if call.duration is not None]
        report = Report(
            name,
            connections.get(name, []),
            paused.get(name),
            counts,
            typical=median(durations) if durations else None,
            slowest=max(durations, default=None),
            last_success=successes[0].changed_at if successes else None,
            errors=_groups(failures, any(counts[state] > CAP for state in held)),
        )
        found.append(report)
    return found


def with_calls(
    deliveries: QuerySet[Delivery],
    name: str,
    state: str | Sequence[str] | None = None,
    outcome: str | None = None,
    error: tuple[str, str] | None = None,
) -> QuerySet[Delivery]:
    """Those on which, or on whose burst, the receiver has such a call. `error`: type and place."""
    wanted = Q(outcome=outcome) if outcome else Q()
    if state:
        wanted &= Q(state__in=[state] if isinstance(state, str) else state)
    if error is not None:
        wanted &= Q(state__in=list(_OPEN_ERRORS), outcome__in=FAILURES)
        wanted &= Q(error_type=error[0], error_place=error[1])
    all_calls = Call.objects.filter(receiver=name)
    calls = all_calls.filter(wanted)
    found = Q(pk__in=calls.values("delivery"))
    # An OR keeps the database from joining, so only burst receivers pay for it.
    if wanted and all_calls.filter(state=CallState.GATHERED).exists():
        found |= Q(pk__in=memberships().filter(burst__in=calls.values("burst")).values("delivery"))
    return deliveries.filter(found)


def failing_calls(ids: Sequence[int]) -> dict[int, list[Failure]]:
    """By delivery, the calls whose latest try failed, its bursts' included. It takes one query."""
    failing, columns = Call.objects.filter(outcome__in=FAILURES), ("receiver", "state", *_ERROR)
    own = failing.filter(delivery__in=ids).values_list("delivery", "id", *columns)
    shared = failing.filter(burst__deliveries__in=ids).values_list(
        "burst__deliveries", "id", *columns
    )
    found = defaultdict(list)
    for delivery, _, *values in sorted(own.union(shared, all=True)):
        found[delivery].append(Failure(*values))
    return dict(found)


def _connections() -> dict[str, list[Connection]]:
    found = defaultdict[str, list[Connection]](list)
    for receivers in (connected_here(), *(process.receivers for process in live_processes())):
        for receiver in receivers:
            for options in receiver["options"]:
                filters = {name: value for name, value in options.items() if name not in PLANNED_BY}
                if (each := Connection(receiver["signal"], filters)) not in found[receiver["name"]]:
                    found[receiver["name"]].append(each)
    return found


def _paused() -> dict[str, Receiver]:
    return {row.name: row for row in paused_receivers()}


def _names_in_log() -> Iterator[str]:
    """From one name to the next through the index, where DISTINCT would read all of it."""
    names, name = Call.objects.order_by("receiver").values_list("receiver", flat=True), ""
    while name := names.filter(receiver__gt=name).first() or "":
        yield name


class _CountOf(Subquery):
    template = "(SELECT COUNT(*) FROM (%(subquery)s) counted)"


def _capped_counts(calls: QuerySet[Call]) -> dict[str, int]:
    # The order holds the database to the index, however common it believes the rows to be.
    ordered = calls.order_by("changed_at").values("changed_at")
    each = [
        _CountOf(ordered.filter(state=state)[: CAP + 1], output_field=IntegerField())
        for state in CallState
    ]
    counts = Call.objects.values_list(*each).first() or [0] * len(each)
    return dict(zip(CallState.values, counts, strict=True))


def _whole_counts(calls: QuerySet[Call]) -> dict[str, int]:
    counts = calls.values_list("state").annotate(n=Count("*")).order_by()
    return {**dict.fromkeys(CallState.values, 0), **dict(counts)}


def _sample(calls: QuerySet[Call], order: str, size: int) -> list[Any]:
    rows = calls.order_by(order).values_list("changed_at", "duration", *_ERROR, named=True)
    return list(rows[:size])


def _groups(failures: Iterable[Any], more: bool) -> list[ErrorGroup]:
    alike = defaultdict(list)
    for call in sorted(failures, key=lambda call: call.changed_at):
        alike[call.error_type, call.error_place].append(call)
    groups = [
        ErrorGroup(
            kind,
            place,
            message=calls[-1].error_message,
            count=len(calls),
            first=calls[0].changed_at,
            last=calls[-1].changed_at,
            capped=more,
        )
        for (kind, place), calls in alike.items()
    ]
    return sorted(groups, key=lambda group: (group.count, group.last), reverse=True)
