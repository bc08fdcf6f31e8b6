"""When a later delivery makes an earlier one out of date. It is judged from columns, not bodies."""

from collections.abc import Iterable
from typing import Any

from .types import TYPES

#: A delivery, or anything with its `pk`, its `master_locale` and the columns that are read here.
Row = Any

_SAME_KIND = {"update": "create", "unpublish": "publish", "reopen": "resolve"}
# Deleting an entry ends its variants and its workflow too.
_OWNERS = {"entry_variant": "entry", "workflow": "entry"}
# These are stored late, with the time at which they happened.
_BACKDATED = {"backfill", "sync"}


def supersedes(later: Row, earlier: Row) -> bool:
    """Whether `later` undoes or replaces any part of `earlier`, given that it did come later."""
    if later.resource != earlier.resource or not _overlap(_locales(later), _locales(earlier)):
        return False
    if later.event_type.endswith("_deleted"):
        owns = later.module == _OWNERS.get(earlier.module)
        return owns or (later.module, later.variant_uid) == (earlier.module, earlier.variant_uid)
    same_kind = _kind(later) is not None and _kind(later) == _kind(earlier)
    return same_kind and _overlap(_names(later.environment), _names(earlier.environment))


def covers(later: Row, earlier: Row) -> bool:
    """Whether `later` supersedes `earlier` in every environment and locale that it concerns."""
    places = (
        (_names(later.environment), _names(earlier.environment)),
        (_locales(later), _locales(earlier)),
    )
    everywhere = all(not new or (old and old <= new) for new, old in places)
    # Terms of different taxonomies can have the same uid, and no column tells them apart.
    return supersedes(later, earlier) and everywhere and earlier.module != "term"


def is_outdated(missed: Row, delivered: Iterable[Row]) -> bool:
    """Whether running `missed` now, after the `delivered` ones, would undo newer news."""
    # One that takes content offline has to run unless nothing of it is left.
    withdraws = missed.event_type.endswith(("_unpublished", "_deleted"))
    outdates = covers if withdraws or missed.module == "term" else supersedes
    return any(comes_after(row, missed) and outdates(row, missed) for row in delivered)


def may_undo(later: Row, earlier: Row) -> bool:
    """No rule says what undoes a delete (a restore does) or an unknown event, so anything may."""
    return earlier.event_type.endswith(("_deleted", "unknown")) or supersedes(later, earlier)


def is_backdated(row: Row) -> bool:
    return row.origin in _BACKDATED


def comes_after(one: Row, other: Row) -> bool:
    """Ids give the order of arrival whatever the clocks say, but not for a backdated row."""
    if (is_backdated(one) or is_backdated(other)) and one.received_at != other.received_at:
        return bool(one.received_at > other.received_at)
    return bool(one.pk and other.pk and one.pk > other.pk)


def _kind(row: Row) -> tuple[str, ...] | None:
    if row.event_type not in TYPES:
        return None
    module, action, phase = TYPES[row.event_type]
    return (module, row.variant_uid, _SAME_KIND.get(action, action), phase)


def _locales(row: Row) -> set[str]:
    """Deleting in the master locale deletes every locale."""
    named = _names(row.locale)
    return set() if row.event_type.endswith("_deleted") and row.master_locale in named else named


def _names(joined: str) -> set[str]:
    return set(joined.split(",")) if joined else set()


def _overlap(one: set[str], other: set[str]) -> bool:
    """An event that names no environment or locale concerns them all."""
    return not one or not other or not one.isdisjoint(other)
