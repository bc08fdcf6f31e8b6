"""A receiver as plain data, which is how processes tell each other what they have connected.

`ConnectedReceiver` in registry.py is a function of this process. All that only talks about a
receiver, such as planning for another process, the status and the admin, uses its
`ReceiverDescription`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypedDict

from ..events import Event
from .options import BURST_OPTIONS, EVENT_OPTIONS, Options, read_options
from .registry import SIGNALS, ConnectedReceiver, NoticeSignal, all_receivers, find_names

#: The options that a process needs, beside the filters, to plan the calls of another.
PLANNED_BY = (
    *("delay", "max_wait", "latest_only", "retry_delays", "concurrency", "outage_after"),
    *("after", "batch_size", "batch_wait", "rate_limit", "timeout", "previous_names"),
)

#: Arguments of one `connect` call, by name, with values that JSON can hold.
PlainOptions = dict[str, object]


class StoredReceiver(TypedDict):
    """An item of `Process.receivers`. Other releases read it too, so no key may change."""

    signal: str
    name: str
    line: str
    options: list[PlainOptions]


@dataclass(frozen=True)
class ReceiverDescription:
    """One function on one signal, in this process or in another."""

    signal: str
    name: str
    #: See `ConnectedReceiver.line_name`.
    line_name: str
    #: For each time that it was connected, its filters and its options in `PLANNED_BY`.
    plain_options: list[PlainOptions]

    @classmethod
    def from_receiver(cls, receiver: ConnectedReceiver) -> Self:
        plain_options = [_describe_options(options) for options in receiver.options]
        return cls(receiver.signal.name, receiver.name, receiver.line_name, plain_options)

    @classmethod
    def from_stored(cls, stored: StoredReceiver) -> Self:
        return cls(stored["signal"], stored["name"], stored["line"], stored["options"])

    def to_stored(self) -> StoredReceiver:
        return StoredReceiver(
            signal=self.signal, name=self.name, line=self.line_name, options=self.plain_options
        )

    @property
    def key(self) -> str:
        """See `ConnectedReceiver.key`."""
        return f"{self.signal}:{self.name}"

    @property
    def is_on_notice_signal(self) -> bool:
        return isinstance(SIGNALS.get(self.signal), NoticeSignal)

    @property
    def filters(self) -> list[PlainOptions]:
        """The filters alone, for each time that it was connected."""
        return [
            {name: value for name, value in options.items() if name not in PLANNED_BY}
            for options in self.plain_options
        ]

    @cached_property
    def options(self) -> list[Options]:
        return [_parse_options(options) for options in self.plain_options]

    def options_for(self, event: Event, endpoint: str) -> Options | None:
        """Return the first options that let the event in. Only its own process can ask `when`."""
        return next((each for each in self.options if each.matches(event, endpoint)), None)


def describe_connected() -> list[ReceiverDescription]:
    """Describe every receiver of this process."""
    return [ReceiverDescription.from_receiver(receiver) for receiver in all_receivers()]


def describe_callable(sender: type) -> list[ReceiverDescription]:
    """Describe this process's receivers, without those that wait for another sender."""
    receivers = [receiver for receiver in all_receivers() if receiver.sender in (None, sender)]
    return [ReceiverDescription.from_receiver(receiver) for receiver in receivers]


def describe_stored(stored: Iterable[StoredReceiver]) -> list[ReceiverDescription]:
    """Describe the receivers of a process, from its row's `receivers`."""
    return [ReceiverDescription.from_stored(receiver) for receiver in stored]


def _describe_options(options: Options) -> PlainOptions:
    planned_by = {name: getattr(options, name) for name in PLANNED_BY}
    planned_by["after"] = [name for each in options.after for name in find_names(each)]
    planned_by["rate_limit"] = options.rate_limit and str(options.rate_limit)
    planned_by["batch_wait"] = options.batch_size and options.batch_wait
    return {**options.describe(), **planned_by}


def _parse_options(plain: PlainOptions) -> Options:
    # A later release may have options that this one lacks.
    known = {name: value for name, value in plain.items() if name in EVENT_OPTIONS + BURST_OPTIONS}
    try:
        return read_options(known, allowed=known)
    except (TypeError, ValueError):
        # Another release has written a value that this one refuses.
        # In doubt the receiver gets a call.
        return Options({})
