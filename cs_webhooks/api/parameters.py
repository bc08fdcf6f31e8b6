"""What a request may ask for. A mistake gets 400, with the name of the parameter."""

from argparse import ArgumentTypeError
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from django.db.models import Q, QuerySet
from rest_framework import serializers
from rest_framework.exceptions import ValidationError

from ..conf import get_config
from ..conf.clock import moment
from ..conf.validation import suggestion
from ..models import Delivery
from ..operations.choosing import COLUMN_OPTIONS, ChosenDeliveries
from ..operations.times import Ambiguous, read_time, seconds

if TYPE_CHECKING:
    Serializer = serializers.Serializer[Any]
else:
    Serializer = serializers.Serializer

_MAX_ID = 2**63 - 1
_MAX_VALUES = 100


class Parameters(Serializer):
    def to_internal_value(self, data: Any) -> Any:
        # A mistyped filter would otherwise be ignored, and the answer would look right.
        names = data if isinstance(data, Mapping) else ()
        unknown = [name for name in names if name not in (*self.fields, "format")]
        if unknown:
            raise ValidationError(
                {
                    name: [f"There is no such parameter. {suggestion(name, self.fields)}".strip()]
                    for name in unknown
                }
            )
        return super().to_internal_value(data)


class StatusParameters(Parameters):
    max_overdue = serializers.CharField(required=False, help_text="A length of time, such as 90s.")
    max_running = serializers.CharField(required=False, help_text="A length of time, such as 15m.")
    max_silence = serializers.CharField(required=False, help_text="A length of time, such as 2d.")

    def validate(self, attrs: dict[str, str]) -> dict[str, float]:
        limits = {}
        for name, text in attrs.items():
            try:
                limits[name] = seconds(text)
            except ArgumentTypeError as error:
                raise ValidationError({name: [str(error)]}) from None
        return limits


class ListParameters(Parameters):
    """The export command's filters, and the paging."""

    id = serializers.ListField(
        child=serializers.IntegerField(min_value=1, max_value=_MAX_ID),
        required=False,
        max_length=_MAX_VALUES,
    )
    since = serializers.CharField(required=False, help_text="A date, a time or an age.")
    until = serializers.CharField(required=False, help_text="A date includes that whole day.")
    cursor = serializers.CharField(required=False, help_text="From the previous page's `next`.")
    page_size = serializers.IntegerField(min_value=1, max_value=200, default=50)

    def get_fields(self) -> dict[str, Any]:
        fields = super().get_fields()
        for option in COLUMN_OPTIONS:
            text = serializers.CharField(max_length=255)
            fields[option.name] = serializers.ListField(
                child=serializers.ChoiceField(option.choices) if option.choices else text,
                required=False,
                max_length=_MAX_VALUES,
                help_text=option.help,
            )
        return fields

    def validate_endpoint(self, names: list[str]) -> list[str]:
        endpoints = get_config().endpoints
        for name in names:
            # The log may hold rows of an endpoint that has since been removed.
            if name not in endpoints and not Delivery.objects.filter(endpoint=name).exists():
                raise ValidationError(f"There is no endpoint {name!r}.")
        return names

    def validate_cursor(self, cursor: str) -> Q:
        try:
            time_text, id_text = urlsafe_b64decode(cursor).decode().split()
            time = moment(datetime.fromisoformat(time_text).timestamp())
            pk = min(int(id_text), _MAX_ID)
        except (ValueError, OverflowError, OSError):
            raise ValidationError("This is not a cursor that a page has given.") from None
        # The first condition lets the database start in the middle of its index.
        return Q(received_at__lte=time) & (Q(received_at__lt=time) | Q(pk__lt=pk))

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        since = _read_time("since", attrs, None)
        until = _read_time("until", attrs, since)
        if since and until and since > until:
            raise ValidationError({"since": ["This is later than until."]})
        since, until = (time and moment(time.timestamp()) for time in (since, until))
        return {**attrs, "since": since, "until": until}


class RetryParameters(Parameters):
    even_if_superseded = serializers.BooleanField(
        default=False, help_text="Retry although a later delivery has made this one out of date."
    )

    class Meta:
        ref_name = "CsWebhooksRetry"


def select_rows(given: dict[str, Any]) -> QuerySet[Delivery]:
    """Return the deliveries that valid `ListParameters` ask for, newest first."""
    values = {option: given[option.name] for option in COLUMN_OPTIONS if given.get(option.name)}
    chosen = ChosenDeliveries(given.get("id", []), values, given["since"], given["until"], None)
    return chosen.rows.filter(given.get("cursor", Q())).order_by("-received_at", "-id")


def encode_cursor(last_row: Delivery) -> str:
    return urlsafe_b64encode(f"{last_row.received_at.isoformat()} {last_row.pk}".encode()).decode()


def _read_time(name: str, given: dict[str, Any], after: datetime | None) -> datetime | None:
    if name not in given:
        return None
    try:
        return read_time(given[name], end=name == "until", after=after).astimezone(UTC)
    except Ambiguous as error:
        raise ValidationError({name: [f"This is ambiguous. {error}"]}) from None
    except (ValueError, OverflowError, OSError):
        example = "Write a date (2026-01-31), a time (2026-01-31T14:00Z) or an age (30min)."
        raise ValidationError({name: [example]}) from None
