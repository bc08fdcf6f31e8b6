"""An item of the Sync API as a change, and which of an entry's changes still count."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from django.utils import timezone

from ...conf.clock import moment
from ...events.lookup import dig, first_dict, first_text, integer, several
from ...events.parsing import parse_time
from ..content_marks import mark_content
from ..states import CHANGE_TYPES, State

_DAY_SECONDS = 86400
#: Stands for a time that cannot be read. It is before every real time, and valid in every zone.
UNDATED = 2 * _DAY_SECONDS


@dataclass(slots=True, kw_only=True)
class Change(State):
    """A state that the Sync API lists. Its `received_at` is when the change happened."""

    #: The item's position in the listing, from 1. None for a change that reconcile has inferred.
    number: int | None = None
    environment_uid: str | None = None
    #: True for a publish that was listed without `publish_details`, and so may not be online.
    is_unconfirmed: bool = False
    #: True for an unpublish that follows from the delete of a content type.
    sends_no_webhook: bool = False
    #: True for a publish whose listed data has been replaced by the Delivery API's.
    is_fetched: bool = False


#: Asks the Delivery API whether a change is what it has now. None if the API gives no answer.
IsCurrent = Callable[[Change], bool | None]


def read_change(item: Any, number: int, endpoint: str, environment: str) -> Change:
    """Read one listed item. Raises `ValueError` with the cause if it cannot be used."""
    event_type = first_text(dig(item, "type"))
    if event_type is None or event_type not in CHANGE_TYPES:
        raise ValueError(f"its type is {event_type!r:.50}")
    data = first_dict(item.get("data")) or {}
    uid, content_type = _read_subject(event_type, item, data)
    details = first_dict(*several(data.get("publish_details"))) or {}
    if event_type.endswith("_deleted"):
        # A delete is of the entry's own locale, and reaches every environment.
        locale = first_text(data.get("locale"))
        environment = ""
    else:
        locale = first_text(details.get("locale"), data.get("locale"))
    time = _first_plausible_time(item.get("event_at"), data.get("deleted_at"), details.get("time"))
    return Change(
        endpoint=endpoint,
        resource="",
        received_at=moment(time),
        event_type=event_type,
        uid=uid,
        content_type=content_type,
        environment=environment,
        locale=locale or "",
        version=integer(data.get("_version")),
        mark=mark_content(data, is_listed=True),
        number=number,
        is_unconfirmed=event_type.endswith("_published") and not details,
        environment_uid=first_text(details.get("environment")),
    )


def infer_unpublish(subject: State, environment: str, locale: str) -> Change:
    """An unpublish of the entry or asset of `subject`, at its time, in one locale."""
    module = subject.event_type.rpartition("_")[0]
    return Change(
        endpoint=subject.endpoint,
        resource="",
        received_at=subject.received_at,
        event_type=f"{module}_unpublished",
        uid=subject.uid,
        content_type=subject.content_type,
        environment=environment,
        locale=locale,
    )


def latest_changes(changes: Sequence[Change], is_current: IsCurrent) -> list[Change]:
    """Of one entry's changes, return those that no later one has replaced, oldest first.

    The listing's order is not documented and its times have ties, so `is_current` settles those.
    """
    if len(changes) < 2:
        return list(changes)
    dated = [_with_a_time(change, changes) for change in changes]
    # Dropping the plainly older changes first saves asking the API about ties among them.
    candidates = []
    for change in dated:
        later = [other for other in dated if other.time > change.time]
        if not _is_replaced(change, later):
            candidates.append(change)
    ranked = sorted(candidates, key=lambda change: _rank(change, candidates, is_current))
    return [
        change
        for position, change in enumerate(ranked)
        if not _is_replaced(change, ranked[position + 1 :])
    ]


def share_a_locale(one: State, other: State) -> bool:
    return one.scope.in_any_environment().overlaps(other.scope)


def has_all_locales_of(one: State, other: State) -> bool:
    return one.scope.in_any_environment().includes(other.scope)


def _read_subject(event_type: str, item: dict[str, Any], data: dict[str, Any]) -> tuple[str, str]:
    """Return the uid and the content type, which is empty for an asset."""
    is_asset = event_type.startswith("asset")
    content_type = None if is_asset else first_text(item.get("content_type_uid"))
    uid = content_type if event_type == "content_type_deleted" else first_text(data.get("uid"))
    if not uid or not (content_type or is_asset):
        raise ValueError(f"this {event_type} has no uid or no content_type_uid")
    return uid, content_type or ""


def _first_plausible_time(*values: Any) -> float:
    # A change with a time far ahead would wait for ever, and the sync token with it.
    tomorrow = timezone.now().timestamp() + _DAY_SECONDS
    for value in values:
        time = parse_time(value)
        if time and UNDATED < time.timestamp() < tomorrow:
            return time.timestamp()
    return UNDATED


def _with_a_time(change: Change, changes: Sequence[Change]) -> Change:
    """Tie an undated change with the newest of its locale, so that the API decides between them."""
    if change.time != UNDATED:
        return change
    newest = max(other.time for other in changes if share_a_locale(other, change))
    return replace(change, received_at=moment(newest))


def _is_replaced(change: Change, later_changes: Sequence[Change]) -> bool:
    return any(has_all_locales_of(later, change) for later in later_changes)


class _Rank(NamedTuple):
    """Sorts changes from oldest to newest. Each field settles the ties of those above it."""

    time: float
    #: 1 if the Delivery API confirms the change, -1 if it contradicts it, and otherwise 0.
    confirmation: int
    concerns_all_locales: bool
    deleted: bool
    #: A first sync lists the newest first.
    negated_number: int


def _rank(change: Change, candidates: Sequence[Change], is_current: IsCurrent) -> _Rank:
    confirmation = 0
    if _is_contested_publish(change, candidates):
        confirmation = {True: 1, None: 0, False: -1}[is_current(change)]
    return _Rank(
        time=change.time,
        confirmation=confirmation,
        concerns_all_locales=not change.scope.locales,
        deleted=change.deleted,
        negated_number=-(change.number or 0),
    )


def _is_contested_publish(change: Change, candidates: Sequence[Change]) -> bool:
    """Whether a change of the same time and locale says something else than this publish."""
    if not change.online:
        return False
    tied = [
        each for each in candidates if each.time == change.time and share_a_locale(each, change)
    ]
    return not all(
        each.agrees_with(online=True, version=change.version, mark=change.mark) for each in tied
    )
