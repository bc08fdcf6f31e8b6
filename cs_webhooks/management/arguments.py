"""Arguments that mean the same in every command."""

from argparse import ArgumentParser
from datetime import UTC, datetime
from typing import Any

from django.core.management import CommandError

from ..common.text import printable
from ..conf import Endpoint, get_config
from ..conf.clock import moment
from ..conf.validation import suggestion
from ..operations import receivers
from ..operations.times import Ambiguous, read_time
from ..operations.times import seconds as seconds


def add_time_range(parser: ArgumentParser) -> None:
    parser.add_argument("--since", help="A date, a time or an age: yesterday, 14:00, 1h30m.")
    parser.add_argument("--until", help="Likewise. A date includes that whole day.")


def time_range(options: dict[str, Any]) -> tuple[datetime | None, datetime | None]:
    """Read --since and --until, as times that the project's database columns take."""
    since = _read_time_option("since", options["since"], None)
    until = _read_time_option("until", options["until"], since)
    if since and until and since > until:
        raise CommandError("--since is later than --until.")
    return since and moment(since.timestamp()), until and moment(until.timestamp())


def add_receiver_name(parser: ArgumentParser) -> None:
    parser.add_argument("name", help="The receiver's name, or an unambiguous end of it.")


def receiver_named(name: str) -> str:
    """Return the whole name of the receiver whose name is `name` or ends with it."""
    try:
        return receivers.resolve(name)
    except receivers.UnknownReceiver as error:
        raise CommandError(printable(error)) from None


def endpoint_named(name: str) -> Endpoint:
    endpoints = get_config().endpoints
    if name not in endpoints:
        raise CommandError(f"There is no endpoint {name!r}. {suggestion(name, endpoints)}")
    return endpoints[name]


def _read_time_option(option: str, value: object, after: datetime | None) -> datetime | None:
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
