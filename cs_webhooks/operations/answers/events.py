"""Reading what Contentstack has said about publishing, from deliveries and from tombstones."""

from collections.abc import Collection, Iterable
from datetime import datetime

from django.db.models import QuerySet
from django.utils import timezone

from ...events.superseding import is_backdated
from ...events.types import TYPES
from ...models import Delivery, LastState, Origin, ScheduledTask, Status
from ...models.history import COLUMNS
from ...remote.states import TOMBSTONE_COLUMNS

PUBLISHABLE_MODULES = ("entry", "entry_variant", "asset")
PUBLISHING_TYPES = [
    event_type
    for event_type, (module, action, _phase) in TYPES.items()
    if module in PUBLISHABLE_MODULES and action in ("publish", "unpublish", "delete")
]
_COLUMNS = (
    *COLUMNS,
    "uid",
    "title",
    "content_type",
    "branch",
    "release_uid",
    "version",
    "content_path",
    "body_size",
    "only_receiver",
)


def select_events(log: QuerySet[Delivery]) -> QuerySet[Delivery]:
    """Leave out the bodies, the duplicates, which say nothing new, and the rejected requests."""
    return log.exclude(status__in=(Status.DUPLICATE, Status.REJECTED)).defer(None).only(*_COLUMNS)


def load_pruned_events(resources: Collection[str]) -> list[Delivery]:
    """Return a delivery without an id for each tombstone of these resources.

    Pruning and erasing leave tombstones only on an endpoint that has DELIVERY_TOKENS.
    """
    tombstones = LastState.objects.filter(resource__in=resources).values(*TOMBSTONE_COLUMNS)
    return [
        Delivery(**columns, module=TYPES[columns["event_type"]][0], origin=Origin.HTTP, body=b"")
        for columns in tombstones
    ]


def sort_newest_first(events: Iterable[Delivery]) -> list[Delivery]:
    """Time decides, because a backfilled row is stored after those that followed it."""
    return sorted(events, key=lambda event: (event.received_at, event.pk or 0), reverse=True)


def sort_last_arrival_first(events: Iterable[Delivery]) -> list[Delivery]:
    """Sort by time. If a clock has been ahead, put the webhooks in the order of their ids."""

    def is_webhook(event: Delivery) -> bool:
        return bool(event.pk) and not is_backdated(event)

    by_time = sort_newest_first(events)
    if not by_time or by_time[0].received_at <= timezone.now():
        return by_time
    webhooks = iter(sorted(filter(is_webhook, by_time), key=lambda event: -event.pk))
    return [next(webhooks) if is_webhook(event) else event for event in by_time]


def find_last_prune() -> datetime | None:
    """Return when the log was last pruned, or None if no run is recorded."""
    return ScheduledTask.objects.filter(name="prune").values_list("started_at", flat=True).first()
