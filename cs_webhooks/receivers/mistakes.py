"""What is wrong with the connected receivers, as far as that is known before any event."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from itertools import product, starmap
from typing import Any

from django.apps import apps

from ..conf import Config, Problem
from ..conf.validation import suggestion
from ..events.channels import can_trigger
from ..events.types import MODULES_WITH_CONTENT_TYPE, TYPES, UNKNOWN
from .catalog import BadPrerequisite, Catalog
from .explain import explain_collected, explain_wrong_sender
from .functions import list_required_arguments, yields
from .options import Options
from .registry import (
    SIGNALS,
    BurstSignal,
    ConnectedReceiver,
    NoticeSignal,
    all_receivers,
    signals_for,
)

_DELETES = ("entry_deleted", "entry_variant_deleted", "asset_deleted")
#: What a receiver of one event gets, and what one of a batch or a burst gets instead.
_SINGLE_ARGUMENTS = ("event", "delivery")
_LIST_ARGUMENTS = ("events", "deliveries")

#: One call of `connect`.
_Connection = tuple[ConnectedReceiver, Options]


def mistakes(config: Config) -> Iterator[Problem]:
    yield from _check_prerequisites()
    yield from _check_previous_names()
    for receiver in all_receivers():
        who = _describe(receiver)
        if yields(receiver.function()):
            hint = "Calling it does not run its body, so every call fails. Remove the `yield`."
            yield Problem("W007", f"{who} contains `yield`.", hint)
        accepts_our_sender = receiver.sender in (None, apps.get_model("cs_webhooks", "delivery"))
        if not accepts_our_sender and not isinstance(receiver.signal, NoticeSignal):
            yield Problem("W008", f"{who} is never called.", explain_wrong_sender(receiver.sender))
        for options in receiver.options:
            yield from _check_endpoints(receiver, options, config)
            yield from _check_filters_can_match(receiver, options)
            yield from _check_locale_spelling(receiver, options)
            yield from _check_master_locale(receiver, options, config)
            yield from _check_max_wait(receiver, options)
            yield from _check_signature(receiver, options)
    for signal in SIGNALS.values():
        for receiver in list(signal.collected.values()):
            # A receiver that was connected later, as in a test, may be meant to be short-lived.
            if receiver.connected_at_startup:
                yield Problem("W011", f"{_describe(receiver)} is gone.", explain_collected())


def _check_endpoints(
    receiver: ConnectedReceiver, options: Options, config: Config
) -> Iterator[Problem]:
    for name in sorted((options.endpoint or frozenset()) - config.endpoints.keys()):
        message = f"{_describe(receiver)} has endpoint={name!r}, which is not configured."
        yield Problem("W009", message, suggestion(name, config.endpoints))


def _check_filters_can_match(receiver: ConnectedReceiver, options: Options) -> Iterator[Problem]:
    event_types = _list_event_types(receiver, options)
    for name, (can_match, hint) in _TESTS_OF_FILTERS.items():
        wanted = options.describe().get(name)
        if wanted and not any(can_match(event_type, wanted) for event_type in event_types):
            message = f"{_describe(receiver)} has {name}={wanted!r}, which cannot match."
            yield Problem("W020", message, hint)


def _list_event_types(receiver: ConnectedReceiver, options: Options) -> Collection[str]:
    """Return the types of the events that the receiver's other filters get to see."""
    every_type = [*TYPES, UNKNOWN]
    if isinstance(receiver.signal, NoticeSignal):
        return every_type
    sent = [each for each in every_type if receiver.signal.name in signals_for(each)]
    return options.filters.get("types", sent)


def _can_have_content_type(event_type: str, wanted: object) -> bool:
    return event_type == UNKNOWN or TYPES[event_type][0] in MODULES_WITH_CONTENT_TYPE


def _can_be_release_item(event_type: str, wanted: object) -> bool:
    return event_type == UNKNOWN or TYPES[event_type][1] in ("publish", "unpublish")


def _can_trigger_any(event_type: str, channels: Collection[str]) -> bool:
    return any(can_trigger(event_type, channel) for channel in channels)


#: The filters that some event types never pass, each with its test and a hint. The others pass an
#: event that lacks their value, or compare a value that every event has.
_TESTS_OF_FILTERS: dict[str, tuple[Callable[[str, Any], bool], str]] = {
    "content_type": (
        _can_have_content_type,
        "Only events about an entry or a content type have one. Connect this signal without the "
        "filter. To choose assets by their MIME type, use when=.",
    ),
    "from_release": (
        _can_be_release_item,
        "A release only publishes and unpublishes. Connect this signal without the filter.",
    ),
    "channel": (
        _can_trigger_any,
        "That channel's events are sent on another signal. Connect to that, or to event_received.",
    ),
}


def _check_locale_spelling(receiver: ConnectedReceiver, options: Options) -> Iterator[Problem]:
    locales = options.filters.get("locale", frozenset())
    for code in sorted(locales):
        usual = usual_locale(code)
        # Whoever lists both spellings has seen bodies with both.
        if usual not in locales:
            hint = f"Contentstack writes it as {usual!r}, and filters compare exactly."
            yield Problem("W010", f"{_describe(receiver)} has locale={code!r}.", hint)


def _check_master_locale(
    receiver: ConnectedReceiver, options: Options, config: Config
) -> Iterator[Problem]:
    if not options.filters.get("locale"):
        return
    unset = [
        repr(name)
        for name, endpoint in config.endpoints.items()
        if not endpoint.master_locale and name in (options.endpoint or [name])
    ]
    gets_deletes = any(
        receiver.signal.name in signals_for(kind) and kind in options.filters.get("types", [kind])
        for kind in _DELETES
    )
    if unset and gets_deletes:
        yield Problem(
            "W004",
            f"{_describe(receiver)} filters deletes by locale, but MASTER_LOCALE is not set.",
            "Deleting the master entry deletes every locale, and its event names only the master. "
            f"Set MASTER_LOCALE for the endpoint {', '.join(unset)}.",
        )


def _check_prerequisites() -> Iterator[Problem]:
    catalog = Catalog()
    connections = defaultdict[str, list[_Connection]](list)
    for receiver in all_receivers():
        connections[receiver.name] += [(receiver, options) for options in receiver.options]
    for name, own in connections.items():
        dependants = defaultdict[str, list[_Connection]](list)
        for receiver, options in own:
            try:
                for prerequisite in catalog.list_prerequisites(name, options):
                    dependants[prerequisite].append((receiver, options))
            except BadPrerequisite as error:
                hint = "Mend its option `after`. Until then each of its calls fails."
                yield Problem("W021", str(error).strip(), hint)
        for prerequisite, waiting in dependants.items():
            if not any(starmap(_can_share_an_event, product(waiting, connections[prerequisite]))):
                message = f"The receiver {name} has after={prerequisite}, which has no effect."
                hint = "No event reaches both of them. Compare their signals and their filters."
                yield Problem("W024", message, hint)


def _can_share_an_event(first: _Connection, second: _Connection) -> bool:
    if set(_list_event_types(*first)).isdisjoint(_list_event_types(*second)):
        return False
    ones, others = first[1].describe(), second[1].describe()
    # An event has only one value for each of these filters.
    shared = {"content_type", "uid", "endpoint"}.intersection(ones, others)
    return all(set(ones[name]).intersection(others[name]) for name in shared)


def _check_previous_names() -> Iterator[Problem]:
    receivers = [each for each in all_receivers() if not isinstance(each.signal, NoticeSignal)]
    claimants = defaultdict[str, set[str]](set)
    for receiver in receivers:
        for options in receiver.options:
            for previous in options.previous_names:
                claimants[previous].add(receiver.name)
    for previous, names in claimants.items():
        who = " and ".join(sorted(names))
        if any(receiver.name == previous for receiver in receivers):
            message = f"{previous} is in the previous_names of {who}, and is still connected."
            hint = "Its calls are not taken over. Disconnect it, or take its name out of the list."
            yield Problem("W023", message, hint)
        elif len(names) > 1:
            message = f"{previous} is in the previous_names of several receivers: {who}."
            hint = "Only one of them gets its calls. Keep the name in one list."
            yield Problem("W023", message, hint)


def _check_max_wait(receiver: ConnectedReceiver, options: Options) -> Iterator[Problem]:
    if options.max_wait is None or isinstance(receiver.signal, BurstSignal):
        return
    can_end_a_delay = options.delay and (options.latest_only or options.max_wait < options.delay)
    if not can_end_a_delay:
        hint = "It ends a delay that later events keep renewing, so it needs delay and latest_only."
        yield Problem("W024", f"{_describe(receiver)} has a max_wait, which has no effect.", hint)


def _check_signature(receiver: ConnectedReceiver, options: Options) -> Iterator[Problem]:
    if isinstance(receiver.signal, NoticeSignal):
        return
    if options.batch_size or isinstance(receiver.signal, BurstSignal):
        missing = _SINGLE_ARGUMENTS
        hint = "For a batch or a burst, it gets `events` and `deliveries`. Take those instead."
    else:
        missing = _LIST_ARGUMENTS
        hint = "Without batch_size, it gets `event` and `delivery`. Take those, or set that option."
    for name in sorted(list_required_arguments(receiver.function()).intersection(missing)):
        message = f"{_describe(receiver)} needs the argument `{name}`, so every call fails."
        yield Problem("W025", message, hint)


def usual_locale(code: str) -> str:
    return code.strip().lower().replace("_", "-")


def _describe(receiver: ConnectedReceiver) -> str:
    return f"The {receiver.signal.name} receiver {receiver.name}"
