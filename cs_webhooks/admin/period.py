"""A period of time. The log reads one from its URL, and a confirmation page from its form."""

from datetime import UTC, datetime
from typing import Any

from django import forms
from django.conf import settings
from django.db.models import QuerySet
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from ..models import Delivery


class _TimeLimitField(forms.DateTimeField):
    def to_python(self, value: Any) -> datetime | None:
        time: datetime | None = super().to_python(value)
        if time is None or timezone.is_naive(time):
            return time
        try:
            # The first and last hours of the calendar exist in only some time zones.
            local = timezone.localtime(time.astimezone(UTC))
        except OverflowError:
            raise forms.ValidationError(self.error_messages["invalid"], "invalid") from None
        return local if settings.USE_TZ else local.replace(tzinfo=None)


class Period(forms.Form):
    """A time without an offset is in the admin's time zone. `until` itself is left out."""

    since = _TimeLimitField(label=_("From"), required=False)
    until = _TimeLimitField(label=_("To"), required=False)

    @property
    def bounds(self) -> dict[str, datetime]:
        """The ends of the period that were given, and could be read."""
        self.is_valid()
        return {name: time for name, time in self.cleaned_data.items() if time}

    @property
    def inputs(self) -> list[tuple[str, object, str]]:
        """Each input's name, label and value. A browser shows no value that has an offset."""
        local = {name: time.replace(tzinfo=None) for name, time in self.bounds.items()}
        return [
            (name, field.label, local[name].isoformat(timespec="seconds") if name in local else "")
            for name, field in self.fields.items()
        ]

    @property
    def as_shown(self) -> str:
        return "/".join(value for _name, _label, value in self.inputs)

    def narrow(self, rows: QuerySet[Delivery]) -> QuerySet[Delivery]:
        lookups = {"since": "received_at__gte", "until": "received_at__lt"}
        return rows.filter(**{lookups[name]: time for name, time in self.bounds.items()})
