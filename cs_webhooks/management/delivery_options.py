"""The arguments by which retry, discard and export choose deliveries."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Collection
from typing import Any

from django.core.management import CommandError

from ..common.text import printable, storable
from ..conf.validation import suggestion
from ..models import Delivery
from ..operations.choosing import COLUMN_OPTIONS, ChosenDeliveries, ColumnOption
from .arguments import add_time_range, endpoint_named, receiver_named, time_range

_UID_OPTIONS = ("uid", "release")
_LONGEST_UID_CHARACTERS = 255
#: A longer number may not fit the id column.
_LONGEST_ID_DIGITS = 18


def add_delivery_options(parser: ArgumentParser) -> None:
    parser.add_argument("ids", nargs="*", type=_read_delivery_id, help="Delivery ids.")
    for option in COLUMN_OPTIONS:
        parser.add_argument(
            f"--{option.name}",
            action="append",
            type=_one_of(option.choices) if option.choices else str,
            help=f"{option.help} May be repeated.",
        )
    add_time_range(parser)


def add_receiver_option(parser: ArgumentParser, purpose: str) -> None:
    text = f"A receiver's name, or an unambiguous end of it. {purpose}"
    parser.add_argument("--receiver", metavar="NAME", help=text)


def read_delivery_options(options: dict[str, Any], warn: Callable[[str], None]) -> ChosenDeliveries:
    """Raise `CommandError` for an unknown id, endpoint or receiver. `warn` of an unknown uid."""
    # An empty name is an error like any unknown one, and does not stand for all receivers.
    name = options.get("receiver")
    receiver = None if name is None else receiver_named(name)
    since, until = time_range(options)
    _check_ids_exist(options["ids"])
    values = {}
    for option in COLUMN_OPTIONS:
        given = _list_values(options[option.name])
        if option.name == "endpoint":
            _check_endpoints_exist(given)
        elif option.name in _UID_OPTIONS:
            given = [_read_uid(option, text, warn) for text in given]
        if given:
            values[option] = given
    return ChosenDeliveries(list(options["ids"]), values, since, until, receiver)


def require_a_condition(chosen: ChosenDeliveries) -> None:
    """Keep a command that changes rows from acting on the whole log by accident."""
    if not chosen.has_a_condition:
        raise CommandError("Give delivery ids, or a filter such as --status failed.")


def _list_values(value: Any) -> list[str]:
    # call_command passes a single value as it is.
    if isinstance(value, str):
        return [value]
    return list(value or ())


def _check_ids_exist(ids: Collection[int]) -> None:
    found = Delivery.objects.filter(pk__in=ids).values_list("pk", flat=True)
    missing = sorted(set(ids) - set(found))
    if missing:
        raise CommandError(f"There is no delivery with the id {', '.join(map(str, missing))}.")


def _check_endpoints_exist(names: list[str]) -> None:
    for name in names:
        # The log may hold rows of an endpoint that has since been removed.
        if not Delivery.objects.filter(endpoint=name).exists():
            endpoint_named(name)


def _read_uid(option: ColumnOption, text: str, warn: Callable[[str], None]) -> str:
    uid = storable(text.strip(), _LONGEST_UID_CHARACTERS)
    if not uid:
        # An empty shell variable would otherwise choose every row that has no such uid.
        raise CommandError(f"--{option.name} cannot be empty.")
    if not Delivery.objects.filter(**{option.column: uid}).exists():
        warn(printable(f"No delivery has the {option.name} {uid}."))
    return uid


def _read_delivery_id(text: str) -> int:
    """Read an id, also as the log shows it, with a # in front."""
    digits = text.strip().removeprefix("#")
    if not digits.isdecimal() or len(digits) > _LONGEST_ID_DIGITS:
        raise ArgumentTypeError(f"{text!r} is not a delivery's id, such as 26.")
    return int(digits)


def _one_of(known: Collection[str]) -> Callable[[str], str]:
    def check(text: str) -> str:
        if text not in known:
            raise ArgumentTypeError(f"{text!r} is not known. {suggestion(text, known)}")
        return text

    return check
