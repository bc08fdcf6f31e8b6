"""Deleting a content type takes its entries offline, and Contentstack sends no event for them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from django.db.models import QuerySet

from ...conf.clock import moment
from ...models import UNFINISHED, Delivery, Status
from ...models.batches import in_batches
from ..states import State, has_content_type_delete, load_logged_states, locales_online
from .payload_builder import PayloadBuilder
from .sync_changes import UNDATED, Change, infer_unpublish

_BATCH_SIZE = 200


def apply_content_type_deletes(
    changes: Sequence[Change],
    known: Sequence[State],
    environment: str,
    deleted_at: Mapping[str, float],
) -> list[Change]:
    """Return one entry's changes, with an unpublish wherever it went with its content type.

    `deleted_at` has the time at which each deleted content type was last deleted.
    """
    lost = [change for change in changes if change.time <= _delete_time(change, deleted_at)]
    remaining = [change for change in changes if change not in lost]
    if not known:
        # No receiver has heard of the entry, so none needs to hear that it has gone.
        return remaining
    remaining += [change for change in lost if not change.online]
    # A receiver that asks the API may have got a publish that the log lacks.
    online: dict[str, State] = {change.locale: change for change in lost if change.online}
    online.update(locales_online(known, environment))
    for locale, state in online.items():
        time = _delete_time(state, deleted_at)
        if time:
            unpublish = infer_unpublish(state, environment, locale)
            remaining.append(replace(unpublish, received_at=moment(time), sends_no_webhook=True))
    return remaining


def find_unfinished_or_failed_publishes(endpoint: str) -> QuerySet[Delivery]:
    """The publishes of entries that are still to run, or that have failed."""
    return Delivery.objects.filter(
        status__in=[*UNFINISHED, Status.FAILED],
        endpoint=endpoint,
        event_type="entry_published",
        only_receiver__isnull=True,
    )


def infer_unpublishes_to_verify(builder: PayloadBuilder, environment: str) -> Iterator[Change]:
    """Yield an unpublish for each unfinished or failed publish of a once deleted content type.

    A late webhook can supersede an entry's withdrawal, and then fail on the unknown content type.
    The unpublishes are undated, so that the Delivery API decides on each.
    """
    publishes = find_unfinished_or_failed_publishes(builder.endpoint.name)
    content_types = publishes.order_by().values_list("content_type", flat=True).distinct()
    deleted = [uid for uid in content_types if has_content_type_delete(builder.resources_of(uid))]
    for batch in in_batches(publishes.filter(content_type__in=deleted).only("pk"), _BATCH_SIZE):
        rows = Delivery.objects.filter(pk__in=[row.pk for row in batch])
        states = [state for state in load_logged_states(rows) if not state.is_of_another_branch]
        for state in states:
            for locale in locales_online([state], environment):
                unpublish = infer_unpublish(state, environment, locale)
                yield replace(unpublish, received_at=moment(UNDATED))


def _delete_time(state: State, deleted_at: Mapping[str, float]) -> float:
    """Return 0 unless the state is of an entry whose content type was deleted."""
    return deleted_at.get(state.content_type, 0) if state.event_type.startswith("entry") else 0
