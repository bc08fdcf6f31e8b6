"""Which rows one page of the log holds."""

import re
from typing import Any

from django.db.models import Q, QuerySet
from django.http import HttpRequest

from ..models import Delivery
from . import columns
from .checked_changelist import BadLookup, CheckedChangeList
from .filters import ReceiverFilter
from .period import Period

#: In the URL, it makes a page without JavaScript load itself again and again.
REFRESH = "refresh"
_IDS = re.compile(r"(#[0-9]{1,18}[\s,]*){1,200}")


class LogChangeList(CheckedChangeList):
    """The period has a form of its own above the list, so it is no list filter."""

    def get_filters_params(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        given = super().get_filters_params(*args, **kwargs)
        return {name: given[name] for name in given if name not in (*Period.base_fields, REFRESH)}

    def get_queryset(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        self.period = Period(request.GET)
        if not self.period.is_valid():
            raise BadLookup(*self.period.errors)
        return self.period.narrow(super().get_queryset(request, *args, **kwargs))

    def get_results(self, request: HttpRequest) -> None:
        super().get_results(request)
        if request.method != "POST":
            columns.load_troubles(self.model_admin, self.result_list)

    @property
    def is_narrowed(self) -> bool:
        return bool(self.query or self.period.bounds or self.get_filters_params())

    @property
    def by_receiver(self) -> ReceiverFilter | None:
        chosen = (spec for spec in self.filter_specs if isinstance(spec, ReceiverFilter))
        return next((spec for spec in chosen if spec.value()), None)

    @property
    def beside_period(self) -> list[tuple[str, str]]:
        """What the period's form has to carry along."""
        others = (name for name in self.filter_params if name not in Period.base_fields)
        return [(name, value) for name in others for value in self.filter_params[name]]

    @property
    def without_period(self) -> str:
        return self.get_query_string(dict.fromkeys(Period.base_fields))

    @property
    def refreshes(self) -> bool:
        return REFRESH in self.params

    @property
    def toggle_refresh(self) -> str:
        return self.get_query_string({REFRESH: None if self.refreshes else "1"})


def search(rows: QuerySet[Delivery], term: str) -> QuerySet[Delivery]:
    if not term:
        return rows
    if _IDS.fullmatch(term):
        return rows.filter(pk__in=[int(pk) for pk in re.findall("[0-9]+", term)])
    by_id = Q(uid=term) | Q(release_uid=term) | Q(request_id=term)
    # Ids are indexed and titles cannot be. A word with no digit in it may well be both.
    # Unlike exists(), count() does not tempt the planner into reading the whole table.
    if any(map(str.isdigit, term)) and Delivery.objects.filter(by_id).count():
        return rows.filter(by_id)
    by_title = Q(*(Q(title__icontains=word) for word in term.split()[:20]))
    return rows.filter(by_id | by_title)
