"""What can only be told from all receivers together: their names, limits and prerequisites."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from ..conf import get_config
from ..conf.validation import suggestion
from .description import ReceiverDescription
from .options import Options, Rate
from .registry import ConnectedReceiver, NoticeSignal, all_receivers, find_names

AnyReceiver = ConnectedReceiver | ReceiverDescription


class BadPrerequisite(Exception):
    """A receiver's option `after` can never be met. The message says why."""


@dataclass(frozen=True)
class Limits:
    """The options that concern a whole receiver. The strictest of its connections counts."""

    concurrency: int | None = None
    rate: Rate | None = None
    batch_size: int | None = None
    batch_wait: float = 0
    #: Whether its calls wait while its gate says that it is down.
    has_outages: bool = False

    @property
    def limits_starts(self) -> bool:
        return bool(self.concurrency or self.rate)


class Catalog:
    """The receivers that make calls, in this process and in the other live ones.

    A receiver whose name is in another's `previous_names` is left out. It belongs to a process
    that has yet to be replaced, and the other receiver gets its calls.
    """

    def __init__(self, remote_receivers: Sequence[ReceiverDescription] = ()) -> None:
        local = [each for each in all_receivers() if not isinstance(each.signal, NoticeSignal)]
        remote = [each for each in remote_receivers if not each.is_on_notice_signal]
        self._local_names = {each.name for each in local}
        self._connected_names = self._local_names | {each.name for each in remote}
        next_names = _find_renames(remote, ignoring=()) | _find_renames(local, self._local_names)
        last_names = {name: _follow_renames(name, next_names) for name in next_names}
        #: The present name for each previous one.
        self.renames = {name: last for name, last in last_names.items() if name != last}
        self.remote = [each for each in remote if each.name not in self.renames]
        self._by_name = defaultdict[str, list[AnyReceiver]](list)
        receivers: list[AnyReceiver] = [*local, *self.remote]
        for receiver in receivers:
            if receiver.name not in self.renames:
                self._by_name[receiver.name].append(receiver)

    # Names

    def list_receivers(self) -> list[AnyReceiver]:
        return [receiver for receivers in self._by_name.values() for receiver in receivers]

    def list_local_names(self) -> list[str]:
        """Return the names of the receivers whose calls this process makes."""
        return [name for name in self._by_name if name in self._local_names]

    def is_connected(self, name: str) -> bool:
        """Whether any live process can make the calls that are stored under this name."""
        return self.get_present_name(name) in self._by_name

    def is_only_remote(self, name: str) -> bool:
        return self.is_connected(name) and self.get_present_name(name) not in self._local_names

    def get_present_name(self, name: str) -> str:
        return self.renames.get(name, name)

    def list_names(self, name: str) -> list[str]:
        """Return the receiver's present name, and then its previous ones."""
        present = self.get_present_name(name)
        return [present, *(old for old, new in self.renames.items() if new == present)]

    def list_stored_names(self, receiver: Callable[..., object] | str) -> list[str]:
        """Return every name under which the calls of a function or receiver can be stored."""
        return [stored for name in find_names(receiver) for stored in self.list_names(name)]

    def list_line_names(self, receiver: AnyReceiver) -> list[str]:
        """Return the name that the receiver's lines have now, and then those that they have had.

        While a process with a previous name lives, the lines keep that name. So the order holds
        even before that process has heard of the rename.
        """
        previous = sorted(self.list_names(receiver.name)[1:])
        still_live = [name for name in previous if name in self._connected_names]
        return list(dict.fromkeys([*still_live, receiver.line_name, *previous]))

    # Limits

    def find_limits(self, name: str, line_name: str | None = None) -> Limits:
        """`line_name` chooses one function, where two on different signals have the same name."""
        receivers = self._by_name.get(name, [])
        options = [o for r in receivers if line_name in (None, r.line_name) for o in r.options]
        if not options:
            return Limits()
        rates = [each.rate_limit for each in options if each.rate_limit]
        batched = next((each for each in options if each.batch_size), options[0])
        return Limits(
            concurrency=min((o.concurrency for o in options if o.concurrency), default=None),
            rate=min(rates, key=lambda rate: rate.starts / rate.period_seconds, default=None),
            batch_size=batched.batch_size,
            batch_wait=batched.batch_wait,
            has_outages=bool(get_config().outage_after) or any(o.outage_after for o in options),
        )

    def takes_bursts(self, name: str) -> bool:
        return any(get_signal_name(each) == "burst_settled" for each in self._by_name.get(name, []))

    def list_signals_without_outages(self, name: str) -> list[str]:
        """Two instances of a class have the same name, and only one may have `outage_after`."""
        return [
            get_signal_name(receiver)
            for receiver in self._by_name.get(name, [])
            if not self.find_limits(name, receiver.line_name).has_outages
        ]

    # Prerequisites

    def list_prerequisites(self, name: str, options: Options) -> list[str]:
        """Return the names of the receivers in a connection's `after`. Raises `BadPrerequisite`."""
        prerequisites = self._resolve(options.after)
        for each in prerequisites:
            self._check_prerequisite(name, each)
        return prerequisites

    def is_prerequisite(self, name: str) -> bool:
        return any(name in self._list_all_prerequisites(each) for each in self._by_name)

    def _resolve(self, after: Iterable[Callable[..., object] | str]) -> list[str]:
        names = [self.get_present_name(name) for each in after for name in find_names(each)]
        return list(dict.fromkeys(names))

    def _list_all_prerequisites(self, name: str) -> list[str]:
        options = [each for receiver in self._by_name.get(name, []) for each in receiver.options]
        return self._resolve(prerequisite for each in options for prerequisite in each.after)

    def _check_prerequisite(self, name: str, prerequisite: str) -> None:
        prefix = f"The receiver {name} is to run after {prerequisite}"
        if prerequisite not in self._by_name:
            hint = suggestion(prerequisite, self._by_name)
            raise BadPrerequisite(f"{prefix}, which is connected to no event's signal. {hint}")
        if all(get_signal_name(each) == "burst_settled" for each in self._by_name[prerequisite]):
            raise BadPrerequisite(f"{prefix}, which gets bursts and not single deliveries.")
        cycle = self._find_path(prerequisite, name, seen=set())
        if cycle:
            raise BadPrerequisite(f"{prefix}, which makes a cycle: {' > '.join([name, *cycle])}.")

    def _find_path(self, start: str, goal: str, seen: set[str]) -> list[str]:
        """Return a chain of prerequisites that leads from `start` to `goal`, or an empty list."""
        if start == goal:
            return [goal]
        seen.add(start)
        for name in self._list_all_prerequisites(start):
            if name not in seen and (path := self._find_path(name, goal, seen)):
                return [start, *path]
        return []


def get_signal_name(receiver: AnyReceiver) -> str:
    return receiver.signal if isinstance(receiver.signal, str) else receiver.signal.name


def _follow_renames(name: str, next_names: dict[str, str]) -> str:
    """Return the last name of a receiver that live processes know by several.

    While a rename is being rolled back, each name is the other's previous one. Any of them will do
    then, as long as every process chooses the same.
    """
    passed: list[str] = []
    while name in next_names:
        if name in passed:
            return min(passed[passed.index(name) :])
        passed.append(name)
        name = next_names[name]
    return name


def _find_renames(receivers: Sequence[AnyReceiver], ignoring: Iterable[str]) -> dict[str, str]:
    """A name that is still connected beside its successor is a mistake, which a check reports."""
    return {
        previous: receiver.name
        for receiver in receivers
        for options in receiver.options
        for previous in options.previous_names
        if previous != receiver.name and previous not in ignoring
    }
