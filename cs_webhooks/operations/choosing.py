"""The filters by which the commands and the API choose deliveries."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from django.db.models import QuerySet
from django.utils import timezone

from ..events.types import TYPES, UNKNOWN
from ..models import Delivery, Status
from .times import format_time


class ColumnOption(NamedTuple):
    """An option that may be repeated, and that chooses the rows with any of its values."""

    name: str
    column: str
    #: What comes before the values in the audit trail.
    words: str
    help: str
    choices: tuple[str, ...] = ()


COLUMN_OPTIONS = (
    ColumnOption("status", "status", "with status", "Such as failed.", tuple(Status.values)),
    ColumnOption("type", "event_type", "of type", "An event type.", (*TYPES, UNKNOWN)),
    ColumnOption("endpoint", "endpoint", "to endpoint", "An endpoint's name."),
    ColumnOption("uid", "uid", "with uid", "The uid of an entry, asset or other subject."),
    ColumnOption("release", "release_uid", "from release", "A release's uid, for its items."),
)


@dataclass(frozen=True)
class ChosenDeliveries:
    """What the arguments ask for. A delivery has to pass all of the conditions."""

    ids: list[int]
    #: The values of each option that was given.
    values: dict[ColumnOption, list[str]]
    since: datetime | None
    until: datetime | None
    #: The whole name of the only receiver to act on. `rows` does not filter by it.
    receiver: str | None

    @property
    def rows(self) -> QuerySet[Delivery]:
        rows = Delivery.objects.all()
        if self.ids:
            rows = rows.filter(pk__in=self.ids)
        for option, values in self.values.items():
            rows = rows.filter(**{f"{option.column}__in": values})
        if self.since:
            rows = rows.filter(received_at__gte=self.since)
        if self.until:
            rows = rows.filter(received_at__lte=self.until)
        return rows

    @property
    def has_a_condition(self) -> bool:
        return any([self.ids, self.values, self.since, self.until, self.receiver])

    def describe(self) -> str:
        """The choice in words, for the audit trail."""
        conditions = ", ".join(self._describe_conditions())
        if self.ids:
            subject = ", ".join(f"#{pk}" for pk in self.ids)
        else:
            subject = "deliveries" if conditions else "all deliveries"
        description = f"{subject} {conditions}".rstrip()
        return f"only {self.receiver}: {description}" if self.receiver else description

    def _describe_conditions(self) -> Iterator[str]:
        for option, values in self.values.items():
            yield f"{option.words} {' or '.join(values)}"
        if self.since:
            yield f"received since {_format_local_time(self.since)}"
        if self.until:
            yield f"received until {_format_local_time(self.until)}"


def _format_local_time(time: datetime) -> str:
    return format_time(timezone.localtime(time) if timezone.is_aware(time) else time)
