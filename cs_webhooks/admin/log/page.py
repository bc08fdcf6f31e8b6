"""The list of deliveries. It makes no query per row, and reads only old rows' bodies."""

from collections.abc import Callable
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME, ActionForm
from django.core.paginator import Paginator
from django.db.models import QuerySet
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern
from django.utils.functional import cached_property
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from ...models import Delivery, Trigger
from ..actions import exports, removal, reruns
from ..actions.action_request import MAX_ID_DIGITS
from ..details import page as details
from ..details.live_check import check_with_contentstack
from ..shared import columns
from ..shared.base import ReadOnlyAdmin, build_shared_context, log_url, preserve_filters
from ..shared.permissions import has_permission
from . import changelist, filters, search
from .overview import build_overview

#: The list counts no more rows than this.
COUNT_LIMIT = 10_000
#: The buttons that act on all the rows that match a filter.
_ACT_ON_ALL_LABELS = {
    "retry": _("Retry all"),
    "replay": _("Replay all"),
    "discard": _("Discard all"),
    "export_csv": _("Export all"),
}


class CappedPaginator(Paginator):  # type: ignore[type-arg]
    """Counting every row would make each page as slow as the log is long."""

    limit = COUNT_LIMIT

    @cached_property
    def count(self) -> int:
        rows: Any = self.object_list
        return int(rows.order_by().values("pk")[: self.limit].count())


class _ActionForm(ActionForm):
    # Unfold shows its button only once this attribute has told it of a choice.
    action = forms.ChoiceField(label=_("Action:"), widget=forms.Select({"x-model": "action"}))


class DeliveryAdmin(ReadOnlyAdmin):
    change_list_template = "admin/cs_webhooks/log.html"
    list_display = (
        columns.number,
        columns.received,
        columns.action,
        columns.module,
        columns.title,
        columns.environment_and_locale,
        columns.answer,
        columns.outcome,
    )
    list_display_links = None
    list_filter = filters.FILTERS
    list_per_page = 50
    ordering = ("-received_at", "-id")
    sortable_by = ()
    search_fields = ("title", "uid", "release_uid", "request_id", "content_path")
    search_help_text = _(
        "Part of a title or release name, a page's address, an id like #26, a uid or a request id."
    )
    show_facets = admin.ShowFacets.NEVER
    show_full_result_count = False
    action_form = _ActionForm
    actions = (
        reruns.retry,
        reruns.replay,
        removal.discard,
        exports.export_csv,
        exports.export_jsonl,
        removal.erase,
    )

    class Media:
        css = {"all": ["cs_webhooks/admin.css", "cs_webhooks/log.css"]}
        js = ["cs_webhooks/admin.js", "cs_webhooks/log.js"]

    def has_retry_permission(self, request: HttpRequest) -> bool:
        return has_permission(request, Trigger.RETRY)

    def has_replay_permission(self, request: HttpRequest) -> bool:
        return has_permission(request, Trigger.REPLAY)

    def has_discard_permission(self, request: HttpRequest) -> bool:
        return has_permission(request, "discard")

    def has_erase_permission(self, request: HttpRequest) -> bool:
        return has_permission(request, "erase")

    def get_queryset(self, request: HttpRequest) -> QuerySet[Delivery]:
        return super().get_queryset(request).defer("body", "headers", "progress")

    def get_object(
        self, request: HttpRequest, object_id: str, from_field: str | None = None
    ) -> Delivery | None:
        """Return the whole row, with the body that the list leaves out."""
        if not (object_id.isdecimal() and len(object_id) <= MAX_ID_DIGITS):
            return None
        return self.get_queryset(request).defer(None).filter(pk=int(object_id)).first()

    def get_changelist(self, request: HttpRequest, **kwargs: Any) -> type[changelist.LogChangeList]:
        return changelist.LogChangeList

    def get_list_display(self, request: HttpRequest) -> Any:
        return (*super().get_list_display(request), columns.make_links_column(self, request))

    def get_paginator(self, request: HttpRequest, *args: Any, **kwargs: Any) -> CappedPaginator:
        paginator = CappedPaginator(*args, **kwargs)
        page = request.GET.get("p", "")
        if page.isdecimal():
            # The limit stays ahead of the reader, so that every page can be reached.
            paginator.limit = max(COUNT_LIMIT, (int(page[:9]) + 20) * self.list_per_page)
        return paginator

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Delivery], search_term: str
    ) -> tuple[QuerySet[Delivery], bool]:
        return queryset.filter(search.get_search(request, search_term.strip()).condition), False

    def response_action(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        selected = request.POST.getlist(ACTION_CHECKBOX_NAME)
        if not all(pk.isdecimal() and len(pk) <= MAX_ID_DIGITS for pk in selected):
            messages.warning(request, gettext("Nothing was done: the selection is not of ids."))
            return None
        return super().response_action(request, *args, **kwargs)

    def changelist_view(
        self, request: HttpRequest, extra_context: dict[str, Any] | None = None
    ) -> HttpResponse:
        allowed_actions = self.get_actions(request)
        context = {
            **build_shared_context(self, request),
            "title": _("Webhook log"),
            "module_name": changelist.LogChangeList.row_name_plural,
            "on_all": {
                name: label for name, label in _ACT_ON_ALL_LABELS.items() if name in allowed_actions
            },
            # The template calls this function, so an action or a refusal does not pay for it.
            "get_overview": partial(build_overview, self, request),
        }
        return super().changelist_view(request, {**context, **(extra_context or {})})

    def render_row(self, request: HttpRequest, row: Delivery) -> HttpResponse:
        return details.render_call_details(self, request, row)

    def get_urls(self) -> list[URLPattern]:
        def build_row_route(
            name: str, view: Callable[..., HttpResponse], *more: object
        ) -> URLPattern:
            def act(request: HttpRequest, pk: int) -> HttpResponse:
                try:
                    return view(self, request, pk, *more)
                except Http404:
                    text = gettext("Nothing was done: delivery #%(id)d is no longer in the log.")
                    messages.warning(request, text % {"id": pk})
                    return HttpResponseRedirect(preserve_filters(self, request, log_url(self)))

            return self.build_post_route(f"<int:pk>/{name}/", name, act)

        def download(request: HttpRequest, pk: int) -> HttpResponse:
            return exports.download_body(self, request, pk)

        return [
            build_row_route("retry", reruns.run_one, Trigger.RETRY),
            build_row_route("replay", reruns.run_one, Trigger.REPLAY),
            build_row_route("discard", removal.discard_one),
            build_row_route("check", check_with_contentstack),
            self.build_route("<int:pk>/body/", "body", download),
            *super().get_urls(),
        ]
