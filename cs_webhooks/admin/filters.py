"""The log's filters. Their choices come from recent rows, because DISTINCT would read them all."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from django.contrib import admin
from django.db.models import Q, QuerySet
from django.db.models.functions import Left
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from ..common.text import storable
from ..models import CallState, Delivery, Status
from ..operations.receivers import known_names, with_calls
from .checked_changelist import BadLookup
from .formatting import last_name, short

RECENT_ROWS = 5000
MOST_CHOICES = 40
_COLUMNS = ("event_type", "content_type", "environment", "locale", "branch", "endpoint")
_JOINED = ("environment", "locale")
# How much of a column is read. Only the joined ones can be longer.
_READ = 256


def _recent_values(request: HttpRequest, column: str) -> list[str]:
    """The commonest. One query serves all of a page's filters."""
    if "cs_recent_rows" not in vars(request):
        recent = Delivery.objects.exclude(status=Status.REJECTED).order_by("-received_at", "-id")
        starts = (Left(name, _READ) if name in _JOINED else name for name in _COLUMNS)
        vars(request)["cs_recent_rows"] = Counter(recent.values_list(*starts)[:RECENT_ROWS])
    found: Counter[str] = Counter()
    for row, count in vars(request)["cs_recent_rows"].items():
        text = row[_COLUMNS.index(column)]
        values = text.split(",") if column in _JOINED else [text]
        for value in filter(None, values[:-1] if len(text) == _READ else values):
            found[value] += count
    return [value for value, _count in found.most_common(MOST_CHOICES)]


def has_value(column: str, value: str) -> Q:
    """It may be one of several that are joined by commas."""
    matches = Q((column, value))
    if column in _JOINED:
        matches |= Q((f"{column}__startswith", f"{value},"))
        matches |= Q((f"{column}__contains", f",{value},"))
        matches |= Q((f"{column}__endswith", f",{value}"))
    return matches


class ColumnFilter(admin.SimpleListFilter):
    parameter_name: str

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        # Any other value still works when it is typed into the URL.
        values = {*_recent_values(request, self.parameter_name), self.value() or ""} - {""}
        return [(value, short(value, 40)) for value in sorted(values)]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        value = storable(self.value(), 1000)
        return queryset.filter(has_value(self.parameter_name, value)) if value else queryset


class ReceiverFilter(admin.SimpleListFilter):
    """Links from the Receivers page narrow it further, to some states or to one error group."""

    title = _("receiver")
    parameter_name = "receiver"
    _NARROWING = ("state", "error", "place")

    def __init__(self, request: HttpRequest, params: dict[str, Any], *args: Any) -> None:
        given = {name: params.pop(name)[-1] for name in self._NARROWING if name in params}
        super().__init__(request, params, *args)
        self.states = given["state"].split(",") if "state" in given else []
        self.error = (given["error"], given.get("place", "")) if "error" in given else None
        if (given and not self.value()) or not {*self.states} <= {*CallState.values}:
            raise BadLookup(*given)

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        names = sorted({*known_names(), self.value() or ""} - {""})
        ends = Counter(map(last_name, names))
        return [(n, short(last_name(n) if ends[last_name(n)] == 1 else n, 255)) for n in names]

    def choices(self, changelist: Any) -> Iterator[Any]:
        for name, label in [(None, _("All")), *self.lookup_choices]:
            query = {**dict.fromkeys(self._NARROWING), "receiver": name}
            link = changelist.get_query_string(query)
            yield {"selected": name == self.value(), "query_string": link, "display": label}

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        name = self.value()
        return with_calls(queryset, name, self.states, error=self.error) if name else queryset


def _filter(column: str, title: object) -> type[ColumnFilter]:
    return type(f"{column}_filter", (ColumnFilter,), {"parameter_name": column, "title": title})


FILTERS = (
    "status",
    ReceiverFilter,
    "received_at",
    _filter("event_type", _("event type")),
    _filter("content_type", _("content type")),
    _filter("environment", _("environment")),
    _filter("locale", _("locale")),
    _filter("branch", _("branch")),
    _filter("endpoint", _("endpoint")),
)
