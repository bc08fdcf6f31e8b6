"""The log's filters. Their choices come from recent rows, because DISTINCT would read them all."""

from typing import Any

from django.contrib import admin
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils.text import Truncator
from django.utils.translation import gettext_lazy as _

from ..common.text import printable, storable
from ..models import Delivery, Status

RECENT_ROWS = 5000
_COLUMNS = ("event_type", "content_type", "environment", "locale", "branch", "endpoint")
_JOINED = ("environment", "locale")


def _recent_values(request: HttpRequest, column: str) -> set[str]:
    """One query serves all of a page's filters."""
    if "cs_recent_rows" not in vars(request):
        recent = Delivery.objects.exclude(status=Status.REJECTED).order_by("-received_at", "-id")
        vars(request)["cs_recent_rows"] = set(recent.values_list(*_COLUMNS)[:RECENT_ROWS])
    values = {row[_COLUMNS.index(column)] for row in vars(request)["cs_recent_rows"]}
    return {part for value in values for part in value.split(",")} if column in _JOINED else values


class ColumnFilter(admin.SimpleListFilter):
    parameter_name: str

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        # An older value still works when it is typed into the URL.
        values = (_recent_values(request, self.parameter_name) | {self.value() or ""}) - {""}
        return [(value, Truncator(printable(value)).chars(40)) for value in sorted(values)]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        column, value = self.parameter_name, storable(self.value(), 1000)
        if not value:
            return queryset
        matches = Q((column, value))
        if column in _JOINED:
            matches |= Q((f"{column}__startswith", f"{value},"))
            matches |= Q((f"{column}__contains", f",{value},"))
            matches |= Q((f"{column}__endswith", f",{value}"))
        return queryset.filter(matches)


def _filter(column: str, title: object) -> type[ColumnFilter]:
    return type(f"{column}_filter", (ColumnFilter,), {"parameter_name": column, "title": title})


FILTERS = (
    "status",
    "received_at",
    _filter("event_type", _("event type")),
    _filter("content_type", _("content type")),
    _filter("environment", _("environment")),
    _filter("locale", _("locale")),
    _filter("branch", _("branch")),
    _filter("endpoint", _("endpoint")),
)
