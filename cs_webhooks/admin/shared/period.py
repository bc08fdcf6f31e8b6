"""The period in which deliveries were received. It is the log's only limit on dates."""

from datetime import UTC, date, datetime, time, timedelta
from typing import Any, NamedTuple

from django import forms
from django.conf import settings
from django.db.models import QuerySet
from django.http import HttpRequest, QueryDict
from django.utils import timezone
from django.utils.dateparse import parse_date
from django.utils.translation import gettext_lazy as _

from ...common.text import printable
from ...models import Delivery


class PeriodInput(NamedTuple):
    name: str
    label: object
    value: str


class _TimeLimitField(forms.DateTimeField):
    """A time, or a date alone. A date stands for midnight, `days_after_date` days later."""

    def __init__(self, *, label: Any, days_after_date: int) -> None:
        super().__init__(label=label, required=False)
        self.days_after_date = days_after_date

    def to_python(self, value: Any) -> datetime | None:
        day = _read_date_alone(value)
        limit: datetime | None
        try:
            if day:
                limit = _get_midnight(day + timedelta(days=self.days_after_date))
            else:
                limit = super().to_python(value)
            if limit is None or timezone.is_naive(limit):
                return limit
            local = timezone.localtime(limit.astimezone(UTC))
        except OverflowError:
            # The first and last hours of the calendar exist in only some time zones.
            raise forms.ValidationError(self.error_messages["invalid"], "invalid") from None
        return local if settings.USE_TZ else local.replace(tzinfo=None)


class Period(forms.Form):
    """A time without an offset is in the admin's time zone.

    A time in `until` is itself left out. A date alone there takes in that whole day.
    """

    since = _TimeLimitField(label=_("From"), days_after_date=0)
    until = _TimeLimitField(label=_("To"), days_after_date=1)

    @property
    def bounds(self) -> dict[str, datetime]:
        """The ends of the period that were given, and could be read."""
        self.is_valid()
        return {name: limit for name, limit in self.cleaned_data.items() if limit}

    @property
    def inputs(self) -> list[PeriodInput]:
        return [
            PeriodInput(name, field.label, self._format_input(name))
            for name, field in self.fields.items()
        ]

    @property
    def as_shown(self) -> str:
        return "/".join(each.value for each in self.inputs)

    def narrow(self, rows: QuerySet[Delivery]) -> QuerySet[Delivery]:
        if not self.is_valid():
            # A period that cannot be read must not stand for all time.
            return rows.none()
        lookups = {"since": "received_at__gte", "until": "received_at__lt"}
        return rows.filter(**{lookups[name]: limit for name, limit in self.bounds.items()})

    def _format_input(self, name: str) -> str:
        if name not in self.bounds:
            # What cannot be read stays in its box, to be corrected.
            return printable(self.data.get(name, "")).strip()
        day = _read_date_alone(self.data.get(name))
        if day:
            return day.isoformat()
        return self.bounds[name].replace(tzinfo=None).isoformat(timespec="seconds")


def read_query(request: HttpRequest) -> QueryDict:
    """Return the log's filters, with the period that an action's form has put in their place."""
    query = request.GET.copy()
    for shown in Period(request.GET).inputs:
        # A box that was left alone shows less than the URL knows, such as the time's offset.
        if request.POST.get(shown.name, shown.value) != shown.value:
            query[shown.name] = request.POST[shown.name]
    return query


def _read_date_alone(text: str | None) -> date | None:
    """Return the date, if the text is one in ISO 8601 or in a format of the admin's language."""
    try:
        return parse_date((text or "").strip()) or forms.DateField().to_python(text)
    except (ValueError, forms.ValidationError):
        return None


def _get_midnight(day: date) -> datetime:
    zone = timezone.get_current_timezone() if settings.USE_TZ else None
    return datetime.combine(day, time.min, zone)
