"""An item of the Sync API as a change, and which of an entry's changes still count."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from django.utils import timezone

from ...conf.clock import moment
from ...events.lookup import dig, first_dict, first_text, integer, several
from ...events.parsing import parse_time
from ..states import DELETED, TYPES, State

_DAY = 86400
#: Stands for a time that cannot be read.
UNDATED = 2 * _DAY


@dataclass(slots=True)
class Change(State):
    """Its `received_at` is when it happened, and its `pk` is its number in the listing."""

    environment_uid: str | None = None

    @property
    def time(self) -> float:
        return self.received_at.timestamp()


def read_change(item: Any, number: int, endpoint: str, environment: str) -> Change:
    """Raises `ValueError` with the cause if the item cannot be used."""
    kind, data = first_text(dig(item, "type")), first_dict(dig(item, "data")) or {}
    if kind not in TYPES:
        raise ValueError(f"its type is {kind!r:.50}")
    content_type = None if kind.startswith("asset") else first_text(item.get("content_type_uid"))
    uid = content_type if kind.startswith("content_type") else first_text(data.get("uid"))
    if not uid or (kind.startswith("entry") and not content_type):
        raise ValueError(f"this {kind} has no uid or no content_type_uid")
    details = first_dict(*several(data.get("publish_details"))) or {}
    times = (item.get("event_at"), data.get("deleted_at"), details.get("time"))
    # A time far ahead would wait for ever, and the token with it.
    tomorrow = timezone.now().timestamp() + _DAY
    seconds = (time.timestamp() for time in map(parse_time, times) if time)
    # A delete is of the entry's own locale, and all else is of the one that it is published to.
    deleted = kind.endswith(DELETED)
    locale = first_text(None if deleted else details.get("locale"), data.get("locale"))
    return Change(
        endpoint=endpoint,
        resource="",
        received_at=moment(next((each for each in seconds if UNDATED < each < tomorrow), UNDATED)),
        event_type=kind,
        uid=uid,
        content_type=content_type or "",
        environment="" if deleted else environment,
        locale=locale or "",
        version=integer(data.get("_version")),
        pk=number,
        environment_uid=first_text(details.get("environment")),
    )


def overlap(one: State, other: State) -> bool:
    """Whether they have a locale in common."""
    return not one.locales or any(other.concerns(None, locale) for locale in one.locales)


def includes(one: State, other: State) -> bool:
    """Whether `one` concerns every locale that `other` does."""
    return not one.locales or (bool(other.locales) and set(other.locales) <= set(one.locales))


def newest(changes: Sequence[Change], is_true: Callable[[Change], bool | None]) -> list[Change]:
    """Those of one entry's changes that no later one has replaced, oldest first.

    The listing's order is not documented and its times have ties, so `is_true` settles those.
    """
    if len(changes) < 2:
        return list(changes)
    dated = [
        replace(each, received_at=max(c.received_at for c in changes if overlap(c, each)))
        if each.time == UNDATED
        else each
        for each in changes
    ]
    standing = [
        each for each in dated if not any(c.time > each.time and includes(c, each) for c in dated)
    ]

    def rank(change: Change) -> tuple[float, int, bool, bool, int]:
        tied = (c for c in standing if c.time == change.time and overlap(c, change))
        doubtful = change.online and not all(c.says(True, change.version) for c in tied)
        verdict = {True: 1, None: 0, False: -1}[is_true(change) if doubtful else None]
        # A first sync lists the newest first.
        return change.time, verdict, not change.locales, change.deleted, -(change.pk or 0)

    ranked = sorted(standing, key=rank)
    return [
        each
        for place, each in enumerate(ranked, 1)
        if not any(includes(later, each) for later in ranked[place:])
    ]
