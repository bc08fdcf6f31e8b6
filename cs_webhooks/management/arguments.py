"""Arguments that mean the same in every command."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Collection
from datetime import UTC, datetime
from typing import Any

from django.core.management import CommandError
from django.db.models import QuerySet

from ..common.text import printable
from ..conf import Endpoint, get_config
from ..conf.clock import moment
from ..conf.validation import suggestion
from ..events.types import TYPES, UNKNOWN
from ..models import Delivery, Status
from ..operations import receivers
from .times import Ambiguous, read_time
from .times import seconds as seconds

_FILTERS = ("ids", "status", "type", "endpoint", "since", "until", "receiver")


def time_range(options: dict[str, Any]) -> tuple[datetime | None, datetime | None]:
    since = _moment("since", options["since"], None)
    until = _moment("until", options["until"], since)
    if since and until and since > until:
        raise CommandError("--since is later than --until.")
    return since and moment(since.timestamp()), until and moment(until.timestamp())


def _moment(option: str, value: object, after: datetime | None) -> datetime | None:
    if value is None:
        return None
    text = str(value).strip()
    try:
        return read_time(text, end=option == "until", after=after).astimezone(UTC)
    except Ambiguous as error:
        raise CommandError(f"--{option} {text!r} is ambiguous. {error}") from None
    except (ValueError, OverflowError, OSError):
        raise CommandError(
            f"--{option} {text!r} is not a date (2026-01-31, yesterday), a time (14:00, "
            "2026-01-31 14:00 UTC) or an age (30min, 1h30m, 3 days)."
        ) from None


def add_time_range(parser: ArgumentParser) -> None:
    parser.add_argument("--since", help="A date, a time or an age: yesterday, 14:00, 1h30m.")
    parser.add_argument("--until", help="Likewise. A date includes that whole day.")


def add_filters(parser: ArgumentParser) -> None:
    parser.add_argument("ids", nargs="*", type=_delivery_id, help="Delivery ids.")
    for name, kind in (("status", _one_of(Status.values)), ("type", _one_of([*TYPES, UNKNOWN]))):
        parser.add_argument(f"--{name}", action="append", type=kind, help="May be repeated.")
    parser.add_argument("--endpoint", action="append", help="May be repeated.")
    add_time_range(parser)


def filtered(options: dict[str, Any]) -> QuerySet[Delivery]:
    since, until = time_range(options)
    lookups: dict[str, Any] = {"received_at__gte": since, "received_at__lte": until}
    columns = {"ids": "pk", "status": "status", "type": "event_type", "endpoint": "endpoint"}
    for option, column in columns.items():
        # call_command passes a single value as it is.
        value = options[option]
        lookups[f"{column}__in"] = [value] if isinstance(value, str) else value
    found = Delivery.objects.filter(pk__in=options["ids"]).values_list("pk", flat=True)
    if missing := sorted(set(options["ids"]) - set(found)):
        raise CommandError(f"There is no delivery with the id {', '.join(map(str, missing))}.")
    for name in lookups["endpoint__in"] or ():
        # The log may hold rows of an endpoint that has since been removed.
        if not Delivery.objects.filter(endpoint=name).exists():
            endpoint_named(name)
    return Delivery.objects.filter(**{key: value for key, value in lookups.items() if value})


def describe_filters(options: dict[str, Any]) -> str:
    return " ".join(f"{name}={options[name]}" for name in _FILTERS if options.get(name))


def add_receiver(parser: ArgumentParser, purpose: str) -> None:
    text = f"A receiver's name, or an unambiguous end of it. {purpose}"
    parser.add_argument("--receiver", metavar="NAME", help=text)


def with_receiver(options: dict[str, Any]) -> dict[str, Any]:
    """With the receiver's whole name. An empty one is an error, and does not stand for all."""
    name = options["receiver"]
    return options if name is None else {**options, "receiver": receiver_named(name)}


def receiver_named(name: str) -> str:
    try:
        return receivers.resolve(name)
    except receivers.UnknownReceiver as error:
        raise CommandError(printable(error)) from None


def endpoint_named(name: str) -> Endpoint:
    endpoints = get_config().endpoints
    if name not in endpoints:
        raise CommandError(f"There is no endpoint {name!r}. {suggestion(name, endpoints)}")
    return endpoints[name]


def _delivery_id(text: str) -> int:
    """Also as the log shows it, with a # in front."""
    digits = text.strip().removeprefix("#")
    if not (digits.isdecimal() and len(digits) < 19):
        raise ArgumentTypeError(f"{text!r} is not a delivery's id, such as 26.")
    return int(digits)


def _one_of(known: Collection[str]) -> Callable[[str], str]:
    def check(text: str) -> str:
        if text not in known:
            raise ArgumentTypeError(f"{text!r} is not known. {suggestion(text, known)}")
        return text

    return check
