"""Which rows one page of the log holds."""

from typing import Any

from django.http import HttpRequest

from . import columns
from .checked_changelist import BadLookup, CheckedChangeList
from .filters import ReceiverFilter
from .period import Period

#: In the URL, this parameter makes a page without JavaScript load itself again and again.
REFRESH_PARAM = "refresh"


class LogChangeList(CheckedChangeList):
    """The period has a form of its own above the list, so it is no list filter."""

    def get_filters_params(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        given = super().get_filters_params(*args, **kwargs)
        return {
            name: given[name] for name in given if name not in (*Period.base_fields, REFRESH_PARAM)
        }

    def get_queryset(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        self.period = Period(request.GET)
        if not self.period.is_valid():
            raise BadLookup(*self.period.errors)
        return self.period.narrow(super().get_queryset(request, *args, **kwargs))

    def get_results(self, request: HttpRequest) -> None:
        super().get_results(request)
        if request.method != "POST":
            columns.load_call_problems(self.model_admin, self.result_list)

    @property
    def is_narrowed(self) -> bool:
        return bool(self.query or self.period.bounds or self.get_filters_params())

    @property
    def receiver_filter(self) -> ReceiverFilter | None:
        """The filter by receiver, if it is in use."""
        for spec in self.filter_specs:
            if isinstance(spec, ReceiverFilter) and spec.value():
                return spec
        return None

    @property
    def params_besides_period(self) -> list[tuple[str, str]]:
        """The parameters that the period's form has to carry along."""
        others = (name for name in self.filter_params if name not in Period.base_fields)
        return [(name, value) for name in others for value in self.filter_params[name]]

    @property
    def url_without_period(self) -> str:
        return self.get_query_string(dict.fromkeys(Period.base_fields))

    @property
    def refreshes(self) -> bool:
        return REFRESH_PARAM in self.params

    @property
    def url_toggling_refresh(self) -> str:
        return self.get_query_string({REFRESH_PARAM: None if self.refreshes else "1"})
