"""One page of the log: its rows, and what its template asks about its filters."""

from functools import cached_property
from typing import Any

from django.http import HttpRequest
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from ...models import Delivery
from ...operations.answers.publish_states import PublishStates, load_publish_states
from ...operations.answers.versions import fill_in_versions
from ..shared import columns
from ..shared.checked_changelist import BadLookup, CheckedChangeList
from ..shared.filter_text import REFRESH_PARAM, describe_filters, get_exact_value, look_up_names
from ..shared.period import Period
from ..shared.releases import ReleasePanel, build_release_panel
from .search import is_address


class LogChangeList(CheckedChangeList):
    """The period has a form of its own above the list, so it is no list filter."""

    row_name_plural = _("deliveries")

    def get_filters_params(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        given = super().get_filters_params(*args, **kwargs)
        return {
            name: given[name] for name in given if name not in (*Period.base_fields, REFRESH_PARAM)
        }

    def get_queryset(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        self.url_query = request.GET
        self.period = Period(request.GET)
        if not self.period.is_valid():
            hint = gettext("From and To take a date such as 2026-03-01, or 2026-03-01 14:30.")
            raise BadLookup(*self.period.errors, hint=hint)
        return self.period.narrow(super().get_queryset(request, *args, **kwargs))

    def get_results(self, request: HttpRequest) -> None:
        super().get_results(request)
        if request.method != "POST":
            columns.load_call_problems(self.model_admin, self.result_list)
            fill_in_versions(self.result_list)

    @cached_property
    def active_filters(self) -> list[str]:
        return describe_filters(self.url_query, look_up_names(self.url_query))

    @cached_property
    def release_panel(self) -> ReleasePanel | None:
        """The panel of the release that the log is filtered to, if it is."""
        uid = get_exact_value(self.url_query, "release_uid") or self._find_searched_release()
        if not uid:
            return None
        environment = get_exact_value(self.url_query, "environment")
        return build_release_panel(self.model_admin, uid, environment=environment)

    @cached_property
    def publish_states(self) -> PublishStates | None:
        """The states of the entry that the log is narrowed to, if it is narrowed to one."""
        asks_for_entry = any(
            get_exact_value(self.url_query, name) for name in ("q", "uid", "resource")
        )
        rows = [row for row in self.result_list if row.uid]
        if not asks_for_entry or len({row.resource for row in rows}) != 1:
            return None
        return load_publish_states(rows[0], Delivery.objects.all())

    @property
    def found_no_address(self) -> bool:
        """Whether an address is all that was asked for, and no row has it."""
        is_only_filter = len(self.active_filters) == 1
        return is_address(self.query.strip()) and is_only_filter and not self.result_count

    @property
    def url_without_filters(self) -> str:
        return f"?{REFRESH_PARAM}=1" if self.refreshes else "?"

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

    def _find_searched_release(self) -> str | None:
        """Return the uid that was searched for, if the rows show it to be a release's."""
        term = self.query.strip() or get_exact_value(self.url_query, "uid")
        for row in self.result_list:
            release_uid = row.uid if row.module == "release" else row.release_uid
            if term and release_uid == term:
                return str(term)
        return None
