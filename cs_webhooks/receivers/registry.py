"""Signals whose receivers have filters and lasting names, and can be called one at a time."""

import inspect
import logging
import weakref
from asyncio import CancelledError
from collections.abc import Callable, Collection, Hashable
from functools import partial
from itertools import chain, count
from typing import Any

from django.apps import apps
from django.dispatch import Signal

from ..common.text import storable
from ..events import Event
from ..events.types import UNKNOWN
from .calling.awaiting import is_celery_time_limit
from .calling.connections import connections_restored
from .calling.event_loop import CouldNotStart, event_loops
from .calling.host_exits import is_host_exit
from .calling.isolation import run_isolated
from .calling.run import ask_when, run_to_completion
from .functions import accepts_keywords, identity, is_async, is_unrun_body, lasting_name
from .options import (
    BURST_OPTIONS,
    EVENT_OPTIONS,
    FILTERS,
    Options,
    check_batches_agree,
    read_options,
)

logger = logging.getLogger("cs_webhooks")

Function = Callable[..., Any]

_MAX_NAME_CHARS = 200

#: Filled as `cs_webhooks.signals` is imported. Before that, nothing can have been connected.
SIGNALS: dict[str, "EventSignal"] = {}


class ConnectedReceiver:
    """A function on a signal. Connecting the function again with other filters adds `options`."""

    def __init__(
        self, signal: "EventSignal", function: Function, name: str, sender: object, weak: bool
    ) -> None:
        self.signal = signal
        self.sender = sender
        self.name = name
        # Django's send_robust logs a failure under __qualname__.
        self.__qualname__ = name
        #: Identifies the receiver's call within a job. The key is the same in every process.
        self.key = f"{signal.name}:{name}"
        #: Equal for all the receivers of one function, whatever their signals.
        self.identity = identity(function)
        #: Names the function's lines. The receivers of one function share the name, so that the
        #: function gets the events of all its signals in order.
        self.line_name = _choose_line_name(self.identity, name)
        self.options: list[Options] = []
        self.connected_at_startup = not apps.ready
        reference = weakref.WeakMethod if inspect.ismethod(function) else weakref.ref
        self.function: Callable[[], Function | None] = (
            reference(function) if weak else lambda: function
        )

    def options_for(self, event: Event | None, endpoint: str | None) -> Options | None:
        """Return the first options that let the event in. Whatever a `when` raises is raised."""
        for options in self.options:
            if not options.matches(event, endpoint):
                continue
            if event is None or options.when is None or ask_when(options.when, event):
                return options
        return None

    def call(self, **arguments: Any) -> Any:
        """Make one call, in a clean context. An async function is awaited."""
        return run_isolated(partial(self._run_function, arguments))

    def _run_function(self, arguments: dict[str, Any]) -> Any:
        function = self.function()
        if function is None:
            raise ReferenceError(f"{self.name} has been garbage-collected.")
        result = run_to_completion(partial(function, signal=self.signal, **arguments))
        if is_unrun_body(result):
            raise TypeError(
                f"{result.__qualname__} contains `yield`, so its body did not run. Remove the "
                f"`yield`, or loop over the generator in the receiver {self.name}."
            )
        return result

    def __call__(self, signal: Signal, **arguments: Any) -> Any:
        """The way in for Django's own `send`, which honours the filters and shares its context."""
        endpoint = getattr(arguments.get("delivery"), "endpoint", None)
        options = self.function() is not None and self.options_for(arguments.get("event"), endpoint)
        if not options:
            return None
        if options.batch_size:
            arguments["events"] = [arguments.pop("event", None)]
            arguments["deliveries"] = [arguments.pop("delivery", None)]
        return self._run_function(arguments)


class EventSignal(Signal):
    def __init__(self, name: str, options: tuple[str, ...] = EVENT_OPTIONS) -> None:
        super().__init__()
        self.name = name
        self._options = options
        # Django refers to each ConnectedReceiver weakly, so this is what keeps it alive.
        self._connected: dict[Hashable, ConnectedReceiver] = {}
        #: The receivers that were garbage collected, by name, to explain their absence.
        self.collected: dict[str, ConnectedReceiver] = {}
        SIGNALS[name] = self

    def __repr__(self) -> str:
        return f"<signal {self.name}>"

    def connect(
        self,
        receiver: Function,
        sender: object = None,
        weak: bool = True,
        dispatch_uid: Hashable | None = None,
        **options: Any,
    ) -> None:
        """Django's `connect`, with filters. An option that is not understood raises."""
        checked_options = read_options(options, self._options)
        if not accepts_keywords(receiver):
            raise ValueError(f"The receiver {lasting_name(receiver)} must accept **kwargs.")
        if is_async(receiver):
            event_loops.note_async_receiver()
        taken_names = {each.name for each in self.connected()}
        lookup = _make_lookup_key(receiver, sender, dispatch_uid)
        siblings = [each for each in all_receivers() if each.identity == identity(receiver)]
        if self._options is EVENT_OPTIONS:
            others = [o for s in siblings if s.signal._options is EVENT_OPTIONS for o in s.options]
            check_batches_agree(checked_options, others, lasting_name(receiver))
        if lookup not in self._connected:
            name = lasting_name(dispatch_uid or receiver) or lasting_name(receiver)
            name = _make_unique(storable(name, _MAX_NAME_CHARS), taken_names)
            self.collected.pop(name, None)
            self._connected[lookup] = ConnectedReceiver(self, receiver, name, sender, weak)
            super().connect(self._connected[lookup], sender)
        entry = self._connected[lookup]
        # As in Django, a second function with the same `dispatch_uid` is ignored.
        is_same_function = entry.identity == identity(receiver)
        if is_same_function and checked_options not in entry.options:
            entry.options.append(checked_options)

    def disconnect(
        self,
        receiver: Function | None = None,
        sender: object = None,
        dispatch_uid: Hashable | None = None,
    ) -> bool:
        entry = self._connected.pop(_make_lookup_key(receiver, sender, dispatch_uid), None)
        return entry is not None and super().disconnect(entry, sender)

    def has_listeners(self, sender: object = None) -> bool:
        return any(each.sender in (None, sender) for each in self.connected())

    def connected(self) -> list[ConnectedReceiver]:
        """Return the receivers in the order of connection. Drop any whose function has gone."""
        for lookup, entry in list(self._connected.items()):
            if entry.function() is None:
                self._connected.pop(lookup, None)
                super().disconnect(entry, entry.sender)
                self.collected[entry.name] = entry
        return list(self._connected.values())


class BurstSignal(EventSignal):
    def __init__(self, name: str) -> None:
        super().__init__(name, BURST_OPTIONS)


class NoticeSignal(EventSignal):
    def __init__(self, name: str, filters: tuple[str, ...] = FILTERS) -> None:
        super().__init__(name, filters)

    def notify(self, delivery: Any, event: Event | None = None) -> bool:
        """Tell the receivers whose filters let the delivery in. See `_call_each`."""
        return self._call_each(event, delivery.endpoint, {"delivery": delivery})

    def _call_each(
        self, event: Event | None, endpoint: str | None, arguments: dict[str, Any]
    ) -> bool:
        """Call each receiver once. An error is logged and goes no further.

        Return False if the process's shutdown or a time limit cut a receiver off.
        """
        sender = apps.get_model("cs_webhooks", "Delivery")
        reached_all = True
        for receiver in self.connected():
            try:
                with connections_restored():
                    if receiver.options_for(event, endpoint):
                        receiver.call(sender=sender, **arguments)
            except CouldNotStart as error:
                logger.warning(
                    "The %s receiver %s was cut off: %s", self.name, receiver.name, error
                )
                reached_all = False
            except (Exception, CancelledError, SystemExit) as error:
                if is_host_exit(error):
                    raise
                logger.exception("The %s receiver %s failed", self.name, receiver.name)
                if is_celery_time_limit(error):
                    reached_all = False
        return reached_all


class OutageSignal(NoticeSignal):
    """A notice about a receiver. No delivery is concerned, so there are no filters."""

    def __init__(self, name: str) -> None:
        super().__init__(name, filters=())

    def announce(self, **arguments: Any) -> bool:
        return self._call_each(None, None, arguments)


def all_receivers() -> list[ConnectedReceiver]:
    return [receiver for signal in SIGNALS.values() for receiver in signal.connected()]


def find_names(receiver: Function | str) -> list[str]:
    """Return the names under which a function is connected. A name stands for itself."""
    if isinstance(receiver, str):
        return [receiver]
    names = [each.name for each in all_receivers() if each.identity == identity(receiver)]
    # Another process may have the function connected.
    return list(dict.fromkeys(names)) or [lasting_name(receiver)]


def signals_for(event_type: str) -> tuple[str, ...]:
    """Return the names of the signals that an event of this type is sent on."""
    own_signal = "unknown_event" if event_type == UNKNOWN else event_type
    return (own_signal, "event_received", "burst_settled")


def receivers_for(delivery: Any) -> list[ConnectedReceiver]:
    """Return the receivers of the delivery's event type, whatever their other filters say."""
    event_type = delivery.event_type
    signals = [SIGNALS[name] for name in signals_for(event_type) if name in SIGNALS]
    return [
        receiver
        for signal in signals
        for receiver in signal.connected()
        if receiver.sender in (None, type(delivery)) and _accepts_type(receiver, event_type)
    ]


def _accepts_type(receiver: ConnectedReceiver, event_type: str) -> bool:
    """A receiver without a `types` filter accepts every type."""
    return any(event_type in each.filters.get("types", [event_type]) for each in receiver.options)


def _choose_line_name(function_identity: Hashable, name: str) -> str:
    """Return the line name that the function has on another signal, or else a new one."""
    line_names = {each.identity: each.line_name for each in all_receivers()}
    return line_names.get(function_identity) or _make_unique(name, line_names.values())


def _make_unique(name: str, taken: Collection[str]) -> str:
    """Lambdas and closures share names, so the later ones become `name#2`, `name#3` and so on."""
    numbered = (f"{name}#{number}" for number in count(2))
    return next(each for each in chain([name], numbered) if each not in taken)


def _make_lookup_key(function: object, sender: object, dispatch_uid: Hashable | None) -> Hashable:
    """Return what tells one connection from another, as Django's own `Signal` does."""
    return dispatch_uid or identity(function), id(sender)
