"""Which of the items that a release's deployment names have no delivery in the log."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from django.db.models import Q

from ...events import ReleaseItem
from ...events.superseding import scope_of
from ...events.types import START, SUCCESS, TYPES, get_phase
from ...models import Delivery, Origin, Status

MAX_LISTED_ITEMS = 500
_MAX_LATER_DELIVERIES = 2000
_COMPLETED_CHANGE_TYPES = [
    event_type
    for event_type, (_module, action, phase) in TYPES.items()
    if action in ("publish", "unpublish", "delete") and phase == SUCCESS
]


class ItemDelivery(NamedTuple):
    """The columns of a delivery that says it is part of the release."""

    id: int
    uid: str
    environment: str
    locale: str
    event_type: str
    status: str
    received_at: datetime

    def is_in_environment(self, environment: str) -> bool:
        return _may_include(self.environment, environment)


@dataclass
class MissingItem:
    item: ReleaseItem
    #: The id of a delivery that makes up for the missing one, if there is any.
    delivered_since_id: int | None = None


def find_missing_items(
    items: Sequence[ReleaseItem], deliveries: Sequence[ItemDelivery]
) -> list[MissingItem]:
    """Return the `items` that none of the `deliveries` is about."""
    delivered_locales = defaultdict(list)
    for delivery in deliveries:
        # That a publish began does not say how it ended.
        if get_phase(delivery.event_type) != START:
            delivered_locales[delivery.uid].append(delivery.locale)
    named_locales = defaultdict(set)
    for item in items:
        named_locales[item.uid].add(item.locale)

    missing = []
    for item in items:
        # An item can be published to another locale than the one in which the release names it.
        # So the locale only tells apart the items of an entry that is named in several.
        locale = item.locale if len(named_locales[item.uid]) > 1 else None
        if not any(_may_include(joined, locale) for joined in delivered_locales[item.uid or ""]):
            missing.append(MissingItem(item))
    return missing


def note_later_deliveries(
    missing: Sequence[MissingItem], deployment: Delivery, environment: str
) -> None:
    """Set `delivered_since_id` on the items that were published again, or found by reconcile."""
    uids = {each.item.uid for each in missing if each.item.uid and each.item.uid.isprintable()}
    # A delivery that reconcile made has the time of the publish, which is before the
    # deployment's own webhook arrived.
    may_be_later = Q(received_at__gt=deployment.received_at) | Q(origin=Origin.SYNC)
    rows = Delivery.objects.filter(
        may_be_later, uid__in=uids, event_type__in=_COMPLETED_CHANGE_TYPES
    )
    rows = rows.exclude(status__in=(Status.REJECTED, Status.DUPLICATE))
    rows = rows.defer("body", "headers", "progress").order_by("-received_at")
    rows_by_uid = defaultdict(list)
    for row in rows[:_MAX_LATER_DELIVERIES]:
        rows_by_uid[row.uid].append(row)
    for each in missing:
        for row in rows_by_uid[each.item.uid or ""]:
            if _makes_up_for_item(row, each.item, deployment, environment):
                each.delivered_since_id = row.pk
                break


def _makes_up_for_item(
    row: Delivery, item: ReleaseItem, deployment: Delivery, environment: str
) -> bool:
    """Whether `row` is a later change of the item, or the release's own as reconcile found it."""
    if not scope_of(row).concerns(environment=environment, locale=item.locale):
        return False
    if row.received_at > deployment.received_at:
        return True
    if item.action == "unpublish":
        return row.action == "unpublish"
    return row.action == "publish" and row.version == item.version


def _may_include(joined_names: str, name: str | None) -> bool:
    """Whether the comma-separated names have `name`. True also if either argument is empty."""
    return not joined_names or not name or name in joined_names.split(",")
