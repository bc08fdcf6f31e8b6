"""When a later delivery makes an earlier one out of date. It is judged from columns, not bodies."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from django.db.models import Q, QuerySet

from .events.types import TYPES

if TYPE_CHECKING:
    from .models import Delivery

#: All that this module reads of a delivery.
COLUMNS = (
    "resource",
    "status",
    "origin",
    "received_at",
    "event_type",
    "module",
    "variant_uid",
    "environment",
    "locale",
    "known_superseded",
)

_SAME_KIND = {"update": "create", "unpublish": "publish", "reopen": "resolve"}
# Deleting an entry ends its variants and its workflow too.
_OWNERS = {"entry_variant": "entry", "workflow": "entry"}


def supersedes(later: Delivery, earlier: Delivery) -> bool:
    """Whether `later` undoes or replaces any part of `earlier`, given that it did come later."""
    if later.resource != earlier.resource or not _overlap(later.locale, earlier.locale):
        return False
    if later.event_type.endswith("_deleted"):
        owns = later.module == _OWNERS.get(earlier.module)
        return owns or (later.module, later.variant_uid) == (earlier.module, earlier.variant_uid)
    same_kind = _kind(later) is not None and _kind(later) == _kind(earlier)
    return same_kind and _overlap(later.environment, earlier.environment)


def is_outdated(missed: Delivery, delivered: Iterable[Delivery]) -> bool:
    """Whether running `missed` now, after the `delivered` ones, would undo newer news."""
    return any(
        comes_after(row, missed) and supersedes(row, missed) and not _withdraws_more(missed, row)
        for row in delivered
    )


def _withdraws_more(earlier: Delivery, later: Delivery) -> bool:
    """Whether `earlier` takes content offline in a place about which `later` says nothing."""
    if not earlier.event_type.endswith(("_unpublished", "_deleted")):
        return False
    pairs = ((later.environment, earlier.environment), (later.locale, earlier.locale))
    return any(new and not set(old.split(",")) <= set(new.split(",")) for new, old in pairs)


def comes_after(one: Delivery, other: Delivery) -> bool:
    """Ids give the order of arrival whatever the clocks say, but not for a backfilled row."""
    if "backfill" in (one.origin, other.origin) and one.received_at != other.received_at:
        return one.received_at > other.received_at
    return bool(one.pk and other.pk and one.pk > other.pk)


def rows_after(rows: Sequence[Delivery], log: QuerySet[Delivery]) -> QuerySet[Delivery]:
    """Whatever in the log may supersede these rows. A duplicate says nothing new."""
    later = Q(received_at__gt=min(row.received_at for row in rows))
    if ids := [row.pk for row in rows if row.pk]:
        later |= Q(pk__gt=min(ids))
    resources = {row.resource for row in rows} - {""}
    return log.filter(later, resource__in=resources).exclude(status="duplicate").only(*COLUMNS)


def superseded_among(rows: Sequence[Delivery], log: QuerySet[Delivery]) -> set[int]:
    """The ids of the superseded `rows`, in one query."""
    found = {row.pk for row in rows if row.known_superseded}
    undecided = defaultdict(list)
    for row in rows:
        undecided[row.resource].append(row)
    # Newest first, so that most rows are settled by the first that they meet.
    for later in rows_after(rows, log).order_by("-pk").iterator():
        line = undecided[later.resource]
        found.update(row.pk for row in line if comes_after(later, row) and supersedes(later, row))
        line[:] = [row for row in line if row.pk not in found]
    return found


def _kind(row: Delivery) -> tuple[str, ...] | None:
    if row.event_type not in TYPES:
        return None
    module, action, phase = TYPES[row.event_type]
    return (module, row.variant_uid, _SAME_KIND.get(action, action), phase)


def _overlap(one: str, other: str) -> bool:
    """An event that names no environment or locale concerns them all."""
    return not one or not other or not set(one.split(",")).isdisjoint(other.split(","))
