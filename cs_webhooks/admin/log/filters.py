"""The log's filters. Their choices come from recent rows, because DISTINCT would read them all."""

from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from django.conf import settings
from django.contrib import admin
from django.db.models import QuerySet, Subquery
from django.db.models.functions import Left
from django.http import HttpRequest
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from ...common.text import storable
from ...models import Call, CallState, Delivery, Status
from ...operations.joined_columns import JOINED_COLUMNS, has_value
from ...operations.receivers import with_calls
from ...receivers.catalog import Catalog
from ...receivers.registry import all_receivers
from ..shared.checked_changelist import BadLookup
from ..shared.formatting import shorten, shorten_receiver_names

RECENT_ROWS = 5000
MAX_CHOICES = 40
_FILTER_COLUMNS = ("event_type", "content_type", "environment", "locale", "branch", "endpoint")
#: How much of a column is read. Only the joined columns can be longer.
_MAX_CHARS_READ = 256


def find_commonest_values(request: HttpRequest, column: str) -> list[str]:
    index = _FILTER_COLUMNS.index(column)
    counts: Counter[str] = Counter()
    for row, count in _count_recent_rows(request).items():
        for value in _split_values(column, row[index]):
            counts[value] += count
    return [value for value, _count in counts.most_common(MAX_CHOICES)]


def _count_recent_rows(request: HttpRequest) -> Counter[tuple[str, ...]]:
    """Count each combination of the filter columns. One query serves all of a page's filters."""
    if "cs_recent_rows" not in vars(request):
        recent = Delivery.objects.exclude(status=Status.REJECTED).order_by("-received_at", "-id")
        columns = [
            Left(name, _MAX_CHARS_READ) if name in JOINED_COLUMNS else name
            for name in _FILTER_COLUMNS
        ]
        vars(request)["cs_recent_rows"] = Counter(recent.values_list(*columns)[:RECENT_ROWS])
    counts: Counter[tuple[str, ...]] = vars(request)["cs_recent_rows"]
    return counts


def _split_values(column: str, text: str) -> list[str]:
    values = text.split(",") if column in JOINED_COLUMNS else [text]
    if len(text) == _MAX_CHARS_READ:
        # The last value may have been cut.
        values.pop()
    return [value for value in values if value]


def _list_recent_receivers() -> set[str]:
    """Return the receivers of this process, and those of the newest calls."""
    newest_id = Subquery(Call.objects.order_by("-id").values("id")[:1])
    recent = Call.objects.filter(id__range=(newest_id - RECENT_ROWS, newest_id))
    called = recent.values_list("receiver", flat=True).distinct()
    return {
        *map(Catalog().get_present_name, called),
        *(receiver.name for receiver in all_receivers()),
    }


class ColumnFilter(admin.SimpleListFilter):
    parameter_name: str

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        # Any other value still works when it is typed into the URL.
        values = {*find_commonest_values(request, self.parameter_name), self.value() or ""} - {""}
        return [(value, shorten(value, 40)) for value in sorted(values)]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        value = storable(self.value(), 1000)
        return queryset.filter(has_value(self.parameter_name, value)) if value else queryset


class ReceiverFilter(admin.SimpleListFilter):
    """Links from the Receivers page narrow this filter to some states or to one error group."""

    title = _("receiver")
    parameter_name = "receiver"
    _NARROWING_PARAMS = ("state", "error", "place")

    def __init__(self, request: HttpRequest, params: dict[str, Any], *args: Any) -> None:
        given = {name: params.pop(name)[-1] for name in self._NARROWING_PARAMS if name in params}
        super().__init__(request, params, *args)
        self.states = given["state"].split(",") if "state" in given else []
        self.error = (given["error"], given.get("place", "")) if "error" in given else None
        lacks_receiver = bool(given) and not self.value()
        has_unknown_state = not set(self.states).issubset(CallState.values)
        if lacks_receiver or has_unknown_state:
            raise BadLookup(*given)

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        names = {*_list_recent_receivers(), self.value() or ""} - {""}
        labels = shorten_receiver_names(sorted(names))
        return [(name, shorten(label, 255)) for name, label in labels.items()]

    def choices(self, changelist: Any) -> Iterator[Any]:
        for name, label in [(None, _("All")), *self.lookup_choices]:
            query = {**dict.fromkeys(self._NARROWING_PARAMS), "receiver": name}
            link = changelist.get_query_string(query)
            yield {"selected": name == self.value(), "query_string": link, "display": label}

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        name = self.value()
        return with_calls(queryset, name, self.states, error=self.error) if name else queryset


class PeriodLinks(admin.SimpleListFilter):
    """Links that fill in From. The list applies the period itself."""

    title = _("received")
    parameter_name = "since"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        today = timezone.localdate() if settings.USE_TZ else timezone.now().date()
        labels = {0: _("Today"), 7: _("Past 7 days"), 30: _("Past 30 days")}
        return [(str(today - timedelta(days=days)), label) for days, label in labels.items()]

    def choices(self, changelist: Any) -> Iterator[Any]:
        for since, label in [("", _("Any date")), *self.lookup_choices]:
            link = changelist.get_query_string({"since": since or None}, ["until", "received_at"])
            is_selected = changelist.period.as_shown == f"{since}/"
            yield {"selected": is_selected, "query_string": link, "display": label}

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        return queryset


def _make_filter(column: str, title: object) -> type[ColumnFilter]:
    return type(f"{column}_filter", (ColumnFilter,), {"parameter_name": column, "title": title})


FILTERS = (
    "status",
    ReceiverFilter,
    PeriodLinks,
    _make_filter("event_type", _("event type")),
    _make_filter("content_type", _("content type")),
    _make_filter("environment", _("environment")),
    _make_filter("locale", _("locale")),
    _make_filter("branch", _("branch")),
    _make_filter("endpoint", _("endpoint")),
)
