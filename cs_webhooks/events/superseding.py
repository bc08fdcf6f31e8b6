"""When a later delivery makes an earlier one out of date.

Every rule here reads a delivery's columns and not its event. The rules that take `later` and
`earlier` assume that order, which `comes_after` decides.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from .types import SUCCESS, TYPES, UNKNOWN

#: A delivery, or anything with its `pk`, `master_locale`, `received_time` and the same columns.
Row = Any

# Each of these actions replaces the other of its pair, and the other way round.
_PAIRED_ACTIONS = {"update": "create", "unpublish": "publish", "reopen": "resolve"}
# When one of these actions succeeds, its subject exists.
_RESTORING_ACTIONS = {"create", "update", "publish"}
# Deleting an entry ends its variants and its workflow too.
_PARENT_MODULES = {"entry_variant": "entry", "workflow": "entry"}
# Deliveries of these origins are stored late, with the time at which their event happened.
_BACKDATED_ORIGINS = {"backfill", "sync"}


@dataclass(frozen=True, slots=True)
class Scope:
    """The environments and locales that an event concerns. An empty set stands for all."""

    environments: frozenset[str] = frozenset()
    locales: frozenset[str] = frozenset()

    def overlaps(self, other: "Scope") -> bool:
        """Whether some environment and locale is in both scopes."""
        shares_environment = _overlap(self.environments, other.environments)
        return shares_environment and _overlap(self.locales, other.locales)

    def includes(self, other: "Scope") -> bool:
        """Whether every environment and locale of `other` is in this scope."""
        has_environments = _include(self.environments, other.environments)
        return has_environments and _include(self.locales, other.locales)

    def concerns(self, *, environment: str | None = None, locale: str | None = None) -> bool:
        """Whether this environment and locale are in the scope. Leave one out to accept any."""
        if environment and self.environments and environment not in self.environments:
            return False
        return not locale or not self.locales or locale in self.locales

    def in_any_environment(self) -> "Scope":
        return Scope(locales=self.locales)


def scope_of(row: Row) -> Scope:
    """The scope of a delivery. A delete in the master locale deletes every locale."""
    scope = _parse_scope(row.environment, row.locale)
    if _is_delete(row) and row.master_locale in scope.locales:
        return Scope(environments=scope.environments)
    return scope


def supersedes(later: Row, earlier: Row) -> bool:
    """Whether `later` replaces or undoes any part of `earlier`."""
    return _replaces(later, earlier) or _undoes_delete(later, earlier)


def covers(later: Row, earlier: Row) -> bool:
    """Whether `later` replaces all of `earlier`, so that `earlier` need not run.

    Undoing a delete never covers it: a restored entry is not published again wherever it was.
    """
    if earlier.module == "term":
        # Terms of different taxonomies can have the same uid, and no column tells them apart.
        return False
    return _replaces(later, earlier) and scope_of(later).includes(scope_of(earlier))


def is_outdated(missed: Row, delivered: Iterable[Row]) -> bool:
    """Whether running `missed` now, after the `delivered` ones, would undo a newer event."""
    # An event that takes content offline has to run unless nothing of it is left.
    withdraws = missed.event_type.endswith(("_unpublished", "_deleted"))
    outdates = covers if withdraws or missed.module == "term" else supersedes
    return any(comes_after(row, missed) and outdates(row, missed) for row in delivered)


def may_undo(later: Row, earlier: Row) -> bool:
    """Whether an event equal to `earlier` could be a new one, because `later` came in between.

    A restore may send no event of its own, so after a delete any event is a sign of one. Nothing
    is known about what undoes an unknown event.
    """
    return _is_delete(earlier) or earlier.event_type == UNKNOWN or supersedes(later, earlier)


def may_supersede(later: Row, earlier: Row) -> bool:
    """Like `supersedes`, but true as well where an unknown event leaves the answer open."""
    if earlier.event_type == UNKNOWN:
        return True
    may_be_a_restore = _is_delete(earlier) and later.event_type == UNKNOWN
    return may_be_a_restore or supersedes(later, earlier)


def is_backdated(row: Row) -> bool:
    return row.origin in _BACKDATED_ORIGINS


def comes_after(one: Row, other: Row) -> bool:
    """Ids give the order of arrival whatever the clocks say, but not for a backdated row."""
    ordered_by_time = is_backdated(one) or is_backdated(other)
    if ordered_by_time and one.received_time != other.received_time:
        return bool(one.received_time > other.received_time)
    return bool(one.pk and other.pk and one.pk > other.pk)


def _replaces(later: Row, earlier: Row) -> bool:
    """Whether `later` deletes the subject of `earlier`, or is a newer event of the same kind."""
    if not _share_resource_and_scope(later, earlier):
        return False
    if _is_delete(later):
        return _delete_reaches(later, earlier)
    kind = _kind_of(later)
    return kind is not None and kind == _kind_of(earlier)


def _undoes_delete(later: Row, earlier: Row) -> bool:
    """Whether `later` shows that something which `earlier` deleted exists again."""
    if not _is_delete(earlier) or later.event_type not in TYPES:
        return False
    _, action, phase = TYPES[later.event_type]
    restores = action in _RESTORING_ACTIONS and phase == SUCCESS
    return (
        restores and _share_resource_and_scope(later, earlier) and _delete_reaches(earlier, later)
    )


def _share_resource_and_scope(one: Row, other: Row) -> bool:
    return one.resource == other.resource and scope_of(one).overlaps(scope_of(other))


def _delete_reaches(delete: Row, other: Row) -> bool:
    """Whether `delete` removes the subject of `other`, which is on the same resource."""
    if delete.module == _PARENT_MODULES.get(other.module):
        return True
    return bool(delete.module == other.module and delete.variant_uid == other.variant_uid)


def _is_delete(row: Row) -> bool:
    return bool(row.event_type.endswith("_deleted"))


class _Kind(NamedTuple):
    """Events of one kind replace one another, as a publish and an unpublish do."""

    module: str
    variant_uid: str
    action: str
    phase: str


def _kind_of(row: Row) -> _Kind | None:
    if row.event_type not in TYPES:
        return None
    module, action, phase = TYPES[row.event_type]
    return _Kind(module, row.variant_uid, _PAIRED_ACTIONS.get(action, action), phase)


@lru_cache(maxsize=256)
def _parse_scope(environments: str, locales: str) -> Scope:
    """Read the two columns, in which several names are joined by commas."""
    return Scope(_split_names(environments), _split_names(locales))


def _split_names(joined: str) -> frozenset[str]:
    return frozenset(joined.split(",")) if joined else frozenset()


def _overlap(one: frozenset[str], other: frozenset[str]) -> bool:
    return not one or not other or not one.isdisjoint(other)


def _include(outer: frozenset[str], inner: frozenset[str]) -> bool:
    return not outer or (bool(inner) and inner <= outer)
