"""The tombstones that releases before 1.2.0 left, for when an alias has moved.

Those releases kept a tombstone on its branch's own resource, with no record of the branch's
aliases. So after a move, a publish on any branch may be one that the receivers still hold.
"""

from collections import defaultdict
from dataclasses import replace

from ...conf.clock import moment
from ...intake.rows import resource_of
from ...models import LastState
from ...models.batches import in_batches
from ..states import State, load_tombstones, locales_online, refill_resource_of
from .entries import Entry
from .payload_builder import PayloadBuilder

_BATCH_SIZE = 2000


class OldTombstones:
    def __init__(self, builder: PayloadBuilder) -> None:
        self._endpoint = builder.endpoint
        # The table has no index on the uid, so it is read once.
        self._resources_by_uid: dict[str, set[str]] = defaultdict(set)
        unmarked_publishes = LastState.objects.filter(
            endpoint=self._endpoint.name, event_type__endswith="_published", content_mark=None
        )
        for batch in in_batches(unmarked_publishes.only("uid", "resource"), _BATCH_SIZE):
            for row in batch:
                refill_resource = refill_resource_of(self._endpoint, row.uid)
                if row.resource not in (refill_resource, *builder.resources_of(row.uid)):
                    self._resources_by_uid[row.uid].add(row.resource)

    def load_publishes(self, entry: Entry, environment: str) -> list[State]:
        """Where other branches last had the entry online, unless the alias has later news."""
        endpoint = self._endpoint
        alias_resource = resource_of(
            endpoint.name, endpoint.stack_api_keys[0], endpoint.branch, entry.uid
        )
        through_the_alias = [state for state in entry.known if state.resource == alias_resource]
        publishes: list[State] = []
        for resource in self._resources_by_uid.get(entry.uid, ()):
            states = [*load_tombstones([resource]), *through_the_alias]
            online = locales_online(states, environment).values()
            publishes += [state for state in online if state.resource == resource]
        return [_date_after(publish, entry.known) for publish in publishes]


def _date_after(publish: State, known: list[State]) -> State:
    """An old unpublish on the new branch never reached the receivers, and must not hide this."""
    latest = max(state.time for state in [publish, *known])
    return replace(publish, received_at=moment(latest + 0.001))
