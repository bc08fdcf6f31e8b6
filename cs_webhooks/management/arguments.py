"""Arguments that mean the same in every command."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Collection
from datetime import date, datetime, timedelta
from typing import Any

from django.core.management import CommandError
from django.db.models import QuerySet
from django.utils import timezone

from ..conf import Endpoint, get_config
from ..conf.clock import moment
from ..conf.validation import suggestion
from ..events.types import TYPES, UNKNOWN
from ..models import Delivery, Status

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_AGE = re.compile(r"([0-9]{1,9}(?:\.[0-9]+)?) ?([smhdw]?)")
_FILTERS = ("ids", "status", "type", "endpoint", "since", "until")


def seconds(text: str) -> float:
    if not (age := _AGE.fullmatch(text.strip())):
        raise ArgumentTypeError(f"{text!r} is not a length of time such as 90s, 15m, 2h or 7d.")
    return float(age[1]) * _UNITS[age[2]]


def time_range(options: dict[str, Any]) -> tuple[datetime | None, datetime | None]:
    since, until = _moment("since", options["since"]), _moment("until", options["until"])
    if since and until and since > until:
        raise CommandError("--since is later than --until.")
    return since, until


def _moment(option: str, value: object) -> datetime | None:
    """An age, or an ISO time, in the project's zone unless it names one. A date is a whole day."""
    if value is None:
        return None
    text = str(value).strip()
    try:
        if _AGE.fullmatch(text) and text[-1].isalpha():
            return timezone.now() - timedelta(seconds=seconds(text))
        time = datetime.fromisoformat(text)
        if option == "until" and len(text) <= len("2026-01-31"):
            time = datetime.combine(date.fromisoformat(text), datetime.max.time())
        return moment((time if time.tzinfo else timezone.make_aware(time)).timestamp())
    except (ValueError, OverflowError, OSError):
        raise CommandError(
            f"--{option} {text!r} is not a date (2026-01-31), a time (2026-01-31T14:00) or an age "
            "(2h, 7d)."
        ) from None


def add_time_range(parser: ArgumentParser) -> None:
    parser.add_argument("--since", help="An ISO date or time, or an age such as 2h or 7d.")
    parser.add_argument("--until", help="Likewise. A date includes that whole day.")


def add_filters(parser: ArgumentParser) -> None:
    parser.add_argument("ids", nargs="*", type=int, help="Delivery ids.")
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
    return " ".join(f"{name}={options[name]}" for name in _FILTERS if options[name])


def endpoint_named(name: str) -> Endpoint:
    endpoints = get_config().endpoints
    if name not in endpoints:
        raise CommandError(f"There is no endpoint {name!r}. {suggestion(name, endpoints)}")
    return endpoints[name]


def endpoints_with_api() -> list[Endpoint]:
    """Those meant for the Management API. With none, the first, whose error says what it lacks."""
    endpoints = list(get_config().endpoints.values())
    meant = [each for each in endpoints if each.webhook_uid or each.management_token]
    return meant or endpoints[:1]


def _one_of(known: Collection[str]) -> Callable[[str], str]:
    def check(text: str) -> str:
        if text not in known:
            raise ArgumentTypeError(f"{text!r} is not known. {suggestion(text, known)}")
        return text

    return check
