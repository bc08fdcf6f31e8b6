"""The options of `connect`: checked when they are given, and tested against each event."""

import inspect
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ..conf import get_config
from ..conf.validation import suggestion
from ..events import Event
from ..events.channels import channels_of, is_channel, triggers
from ..events.lookup import environment_labels
from ..events.types import TYPES, UNKNOWN

# What an event offers to each filter that takes names.
_VALUES: dict[str, Callable[[Event], Sequence[str | None]]] = {
    "types": lambda event: [event.type],
    "content_type": lambda event: [event.content_type],
    "uid": lambda event: [event.uid],
    # These channels are only shown to people. `triggers` does the matching.
    "channel": lambda event: list(islice(channels_of(event), 100)),
    "environment": lambda event: (
        event.environments + environment_labels(event.payload.get("data"), "uid")
    ),
    "locale": lambda event: event.locales,
    "branch": lambda event: [event.branch, *event.branch_aliases],
}
# An event that names none of these passes: dropping a delete silently is the worse fault.
_PASS_WHEN_ABSENT = ("environment", "locale", "branch")

FILTERS = (*(name for name in _VALUES if name != "types"), "endpoint", "from_release", "when")
_CALL_OPTIONS = (
    *("atomic", "retry_delays", "max_wait", "outage_after"),
    *("after", "rate_limit", "timeout", "previous_names"),
)
#: What `connect` takes on an event's signal, and on `burst_settled`.
EVENT_OPTIONS = (
    *FILTERS,
    *_CALL_OPTIONS,
    *("delay", "latest_only", "concurrency", "batch_size", "batch_wait"),
)
BURST_OPTIONS = (*FILTERS, *_CALL_OPTIONS, "types", "quiet")

_PERIOD_SECONDS = {"s": 1, "m": 60, "h": 3600}
_MAX_BATCH_SIZE = 1000


@dataclass(frozen=True)
class Rate:
    """The option `rate_limit`: at most this many starts in a second, minute or hour."""

    starts: int
    unit: str

    @property
    def period_seconds(self) -> int:
        return _PERIOD_SECONDS[self.unit]

    def __str__(self) -> str:
        return f"{self.starts}/{self.unit}"


@dataclass(frozen=True)
class Options:
    """What one `connect` was given. docs/reference/receivers.md explains each option.

    A new option needs a field here, a function in `_READERS`, and its name in `EVENT_OPTIONS`
    or `BURST_OPTIONS`. If planning reads the option, list it in `description.PLANNED_BY` too.
    """

    #: The filters that compare names with the event's, such as `content_type`.
    filters: dict[str, frozenset[str]]
    endpoint: frozenset[str] | None = None
    from_release: bool | None = None
    when: Callable[[Event], object] | None = None
    atomic: bool = False
    delay: float = 0
    latest_only: bool = False
    retry_delays: tuple[float, ...] | None = None
    quiet: float = 30
    max_wait: float | None = None
    outage_after: int | None = None
    concurrency: int | None = None
    #: The prerequisites, as functions or as receivers' names.
    after: tuple[Callable[..., object] | str, ...] = ()
    batch_size: int | None = None
    batch_wait: float = 2
    rate_limit: Rate | None = None
    timeout: float | None = None
    previous_names: tuple[str, ...] = ()

    def matches(self, event: Event | None, endpoint: str | None) -> bool:
        """Whether the filters pass. `when` is the project's code, so it is asked apart."""
        return not any(self.refusing(event, endpoint))

    def refusing(self, event: Event | None, endpoint: str | None) -> Iterator[str]:
        """The names of the filters that do not pass."""
        if self.endpoint is not None and endpoint not in self.endpoint:
            yield "endpoint"
        if event is None:
            return
        if self.from_release not in (None, event.release_uid is not None):
            yield "from_release"
        for name, wanted in self.filters.items():
            if not _passes(name, wanted, event, endpoint):
                yield name

    def describe(self) -> dict[str, Any]:
        """Return the filters as plain data."""
        named = {**self.filters, "endpoint": self.endpoint}
        described: dict[str, Any] = {key: sorted(value) for key, value in named.items() if value}
        if self.from_release is not None:
            described["from_release"] = self.from_release
        return described


def offered(name: str, event: Event) -> list[str]:
    """The event's values that the filter of this name looks at."""
    return list(dict.fromkeys(filter(None, _VALUES[name](event))))


def _passes(name: str, wanted: frozenset[str], event: Event, endpoint: str | None) -> bool:
    if name == "channel":
        return triggers(event, wanted)
    if name in _PASS_WHEN_ABSENT and getattr(event, name) is None:
        return True
    deletes_a_locale = name == "locale" and event.type.endswith("_deleted")
    if deletes_a_locale and get_config().master_locale(endpoint) in event.locales:
        return True
    return not wanted.isdisjoint(_VALUES[name](event))


def read_options(given: dict[str, Any], allowed: Collection[str]) -> Options:
    """Check what `connect` was given. Raises `TypeError` or `ValueError`, naming the option."""
    filters: dict[str, frozenset[str]] = {}
    others: dict[str, Any] = {}
    for name, value in given.items():
        if name not in allowed:
            hint = suggestion(name, allowed) if allowed else "It takes none."
            raise TypeError(f"This signal has no option {name!r}. {hint}")
        if value is None:
            continue
        if name in _READERS:
            others[name] = _READERS[name](name, value)
        else:
            filters[name] = _read_names(name, value)
    if "batch_wait" in others and "batch_size" not in others:
        raise ValueError("batch_wait has no effect without batch_size.")
    return Options(filters, **others)


def check_batches_agree(options: Options, others: Iterable[Options], name: str) -> None:
    """One batch can hold the events of all of a function's connections, so those must agree."""

    def describe(each: Options) -> object:
        return each.batch_size and (each.batch_size, each.batch_wait, each.atomic, each.timeout)

    if any(describe(other) != describe(options) for other in others):
        raise ValueError(
            f"The receiver {name} takes batches, so each of its connections needs the same "
            "batch_size, batch_wait, atomic and timeout."
        )


def _read_flag(option: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{option} must be True or False, not {value!r}.")
    return value


def _read_count(option: str, value: Any) -> int:
    if type(value) is not int or not 1 <= value <= 10_000:
        raise ValueError(f"{option} must be a whole number from 1 to 10000, not {value!r}.")
    return value


def _read_batch_size(option: str, value: Any) -> int:
    if type(value) is not int or not 1 <= value <= _MAX_BATCH_SIZE:
        text = f"{option} must be a whole number from 1 to {_MAX_BATCH_SIZE}, not {value!r}."
        raise ValueError(text)
    return value


def _read_rate(option: str, value: Any) -> Rate:
    found = re.fullmatch(r"([1-9][0-9]{0,6})/([smh])", value) if isinstance(value, str) else None
    if found is None:
        raise ValueError(f'{option} must be like "5/s", "100/m" or "1000/h", not {value!r}.')
    return Rate(int(found[1]), found[2])


def _read_timeout(option: str, value: Any) -> float:
    if type(value) not in (int, float) or not 0 < value <= 365 * 86400:
        raise ValueError(f"{option} must be more than 0 seconds and up to a year, not {value!r}.")
    return float(value)


def _read_receivers(option: str, value: Any) -> tuple[Any, ...]:
    receivers = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(callable(each) or (isinstance(each, str) and each) for each in receivers):
        text = f"{option} must be a function, a receiver's name or a list of those, not {value!r}."
        raise TypeError(text)
    return receivers


def _read_receiver_names(option: str, value: Any) -> tuple[str, ...]:
    is_list = isinstance(value, list | tuple)
    if not is_list or not all(isinstance(name, str) and name for name in value):
        raise TypeError(f"{option} must be a list of receivers' names, not {value!r}.")
    return tuple(value)


def _read_delays(option: str, value: Any) -> tuple[float, ...]:
    if not isinstance(value, list | tuple):
        raise TypeError(f"{option} must be a list of seconds, not {value!r}.")
    return tuple(_read_seconds(f"Each of {option}", each) for each in value)


def _read_function(option: str, value: Any) -> Any:
    if not callable(value) or inspect.iscoroutinefunction(value):
        raise TypeError(f"{option} must be a plain function of the event, not {value!r}.")
    return value


def _read_seconds(option: str, value: Any) -> float:
    if type(value) not in (int, float) or not 0 <= value <= 365 * 86400:
        raise ValueError(f"{option} must be from 0 seconds to a year, not {value!r}.")
    return float(value)


def _read_names(option: str, value: Any) -> frozenset[str]:
    names = list(value) if isinstance(value, list | tuple | set | frozenset) else [value]
    if option == "types":
        # A signal stands for its type.
        names = [getattr(name, "name", name) for name in names]
        names = [UNKNOWN if name == "unknown_event" else name for name in names]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option} must be a string or a list of strings, not {value!r}.")
    if not names or not all(names):
        raise ValueError(f"{option} is empty, so it would match nothing.")
    for name in names:
        _check_name(option, name)
    return frozenset(names)


def _check_name(option: str, name: str) -> None:
    if option == "channel" and not is_channel(name):
        raise ValueError(f"{name!r} is not one of Contentstack's channels.")
    if option == "types" and name not in (*TYPES, UNKNOWN):
        raise ValueError(f"{name!r} is not an event type. {suggestion(name, TYPES)}")


#: The function that checks each option that has a field of its own in `Options`.
_READERS: dict[str, Callable[[str, Any], object]] = {
    "endpoint": _read_names,
    "from_release": _read_flag,
    "when": _read_function,
    "atomic": _read_flag,
    "delay": _read_seconds,
    "latest_only": _read_flag,
    "retry_delays": _read_delays,
    "quiet": _read_seconds,
    "max_wait": _read_seconds,
    "outage_after": _read_count,
    "concurrency": _read_count,
    "after": _read_receivers,
    "batch_size": _read_batch_size,
    "batch_wait": _read_seconds,
    "rate_limit": _read_rate,
    "timeout": _read_timeout,
    "previous_names": _read_receiver_names,
}
