"""One page of the log: its rows, and what its template asks about its filters."""

from functools import cached_property
from typing import Any

from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from ...models import Delivery
from ...operations.answers.addresses import AddressMatch, is_address
from ...operations.answers.bodies import fill_in_versions
from ...operations.answers.entries import Entry, load_entries
from ..shared import columns
from ..shared.checked_changelist import CheckedChangeList
from ..shared.filter_text import REFRESH_PARAM, describe_filters, get_exact_value, look_up_names
from ..shared.period import Period, read_query
from ..shared.releases import ReleasePanel, build_release_panel
from .search import Search, get_search, has_all_words

_MAX_ENTRIES_SHOWN = 5


class LogChangeList(CheckedChangeList):
    """The period has a form of its own above the list, so it is no list filter."""

    row_name_plural = _("deliveries")

    def get_filters_params(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        given = super().get_filters_params(*args, **kwargs)
        return {
            name: given[name] for name in given if name not in (*Period.base_fields, REFRESH_PARAM)
        }

    def get_queryset(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        self.url_query = read_query(request)
        self._request = request
        self.period = Period(self.url_query)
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

    @property
    def search(self) -> Search:
        return get_search(self._request, self.query.strip())

    @property
    def address(self) -> AddressMatch | None:
        return self.search.address

    @cached_property
    def entries(self) -> list[Entry]:
        """The entries at the address that was searched for, or the only one that was found."""
        log = self.root_queryset
        rows = [row for row in self.result_list if row.uid]
        if self.address and rows:
            return load_entries(log, self.address.uids, self.address.path)
        uids = {row.uid for row in rows if not self._is_found_by_release_only(row)}
        if self.query.strip() in uids:
            uids = {self.query.strip()}
        resource = get_exact_value(self.url_query, "resource")
        asks_for_entry = self.query or resource or get_exact_value(self.url_query, "uid")
        if not asks_for_entry or len(uids) != 1:
            return []
        entries = load_entries(log, uids)
        return [entry for entry in entries if not resource or resource in entry.resources]

    @property
    def shown_entries(self) -> list[Entry]:
        return self.entries[:_MAX_ENTRIES_SHOWN]

    @property
    def entries_left_out(self) -> int:
        return len(self.entries[_MAX_ENTRIES_SHOWN:])

    @property
    def found_no_address(self) -> bool:
        """Whether an address is all that was asked for, and no row has it."""
        is_only_filter = len(self.active_filters) == 1
        return is_address(self.query.strip()) and is_only_filter and not self.result_count

    @property
    def may_not_mean_home_page(self) -> bool:
        """Some sites name each page after a ? or a #, where the search does not look."""
        has_more_than_path = "?" in self.query or "#" in self.query
        return has_more_than_path and self.address is not None and self.address.path == "/"

    @property
    def url_without_filters(self) -> str:
        return f"?{REFRESH_PARAM}=1" if self.refreshes else "?"

    @property
    def params_besides_period(self) -> list[tuple[str, str]]:
        """The parameters that the period's form has to carry along."""
        # A bookmark may have another limit on dates, which From and To then replace.
        replaced = (*Period.base_fields, "received_at")
        others = (name for name in self.filter_params if name.partition("__")[0] not in replaced)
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
        """Return the uid of the one release that was searched for, by its uid or by its name."""
        term = self.query.strip() or get_exact_value(self.url_query, "uid")
        if not term:
            return None
        names = dict(self.search.release_names)
        for row in self.result_list:
            if row.release_uid == term or (row.module == "release" and row.uid == term):
                return str(term)
            if row.module == "release":
                names[row.uid] = row.title
        exact = [uid for uid, name in names.items() if name.casefold() == term.casefold()]
        found = exact or list(names)
        return found[0] if len(found) == 1 and self.result_count else None

    def _is_found_by_release_only(self, row: Delivery) -> bool:
        """Whether the row is listed as an item of a release, and not for its own title or uid."""
        term = self.query.strip()
        is_item = row.release_uid == term or row.release_uid in self.search.release_names
        is_named = row.uid == term or has_all_words(row.title, term)
        return bool(term) and (row.module == "release" or (is_item and not is_named))
