"""The receiver that a refill is for: which publishes it wants, and which are due for it."""

from collections.abc import Iterator
from dataclasses import dataclass

from django.db.models import QuerySet
from django.utils import timezone

from ...models import Delivery
from ...models.batches import in_batches
from ...processing.host.peers import find_remote_receivers, read_catalog
from ...receivers.options import Options
from ...receivers.registry import all_receivers, signals_for

_PUBLISH_TYPES = ("entry_published", "asset_published")
_ID_BATCH_SIZE = 200


@dataclass(frozen=True)
class RefillTarget:
    name: str
    #: That name, and those under which an earlier refill may have stored its deliveries.
    stored_names: list[str]
    #: For each type of publish, the options that the receiver was connected with.
    options_by_type: dict[str, list[Options]]

    @classmethod
    def named(cls, name: str) -> "RefillTarget":
        """Raises `ValueError` if no running process has connected the receiver to a publish."""
        local = [(each.signal.name, each.options) for each in all_receivers() if each.name == name]
        remote = find_remote_receivers()
        connections = local + [(each.signal, each.options) for each in remote if each.name == name]
        options_by_type: dict[str, list[Options]] = {kind: [] for kind in _PUBLISH_TYPES}
        for kind, found in options_by_type.items():
            for signal, options in connections:
                if signal in signals_for(kind):
                    found += options
        if not any(options_by_type.values()):
            raise ValueError(
                f"{name} gets no publishes, so a refill has nothing to give it. Connect it to "
                "entry_published or asset_published."
            )
        return cls(name, read_catalog().list_names(name), options_by_type)

    def wants(self, delivery: Delivery) -> bool:
        """Test the filters. `when` is the project's code, and is asked when the delivery runs."""
        options = self.options_by_type[delivery.event_type]
        return any(each.matches(delivery.event, delivery.endpoint) for each in options)

    def count_due(self) -> int:
        return self._due().count()

    def due_ids(self) -> Iterator[list[int]]:
        """Yield in batches the deliveries that are due, those of a killed refill too."""
        for batch in in_batches(self._due().only("pk"), _ID_BATCH_SIZE):
            yield [row.pk for row in batch]

    def _due(self) -> QuerySet[Delivery]:
        own = Delivery.objects.filter(only_receiver__in=self.stored_names)
        return own.filter(next_attempt_at__lte=timezone.now())
