"""Deleting a content type takes its entries offline, and Contentstack sends no event for them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...conf.clock import moment
from ..states import State, locales_online
from .sync_changes import Change, infer_unpublish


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


def _delete_time(state: State, deleted_at: Mapping[str, float]) -> float:
    """Return 0 unless the state is of an entry whose content type was deleted."""
    return deleted_at.get(state.content_type, 0) if state.event_type.startswith("entry") else 0
