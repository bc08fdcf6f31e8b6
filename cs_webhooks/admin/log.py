"""The list of deliveries. No query of its page reads a body, and none is made for each row."""

from collections.abc import Callable
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME, ActionForm
from django.core.paginator import Paginator
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern
from django.utils.functional import cached_property
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _
from django.views.decorators.http import require_POST

from ..models import Delivery, Trigger
from . import changelist, columns, details, exports, filters, removal, reruns
from .action_request import may
from .base import ReadOnlyAdmin, shared_context
from .overview import overview

COUNT_LIMIT = 10_000
_ON_ALL = {"retry": _("Retry all"), "replay": _("Replay all"), "discard": _("Discard all")}


class CappedPaginator(Paginator):  # type: ignore[type-arg]
    """Counting every row would make each page as slow as the log is long."""

    limit = COUNT_LIMIT

    @cached_property
    def count(self) -> int:
        rows: Any = self.object_list
        return int(rows.order_by().values("pk")[: self.limit].count())


class _ActionForm(ActionForm):
    # Unfold shows its button only once this has told it of a choice.
    action = forms.ChoiceField(label=_("Action:"), widget=forms.Select({"x-model": "action"}))


class DeliveryAdmin(ReadOnlyAdmin):
    change_list_template = "admin/cs_webhooks/log.html"
    list_display = (
        columns.number,
        columns.called_at,
        columns.action,
        columns.module,
        columns.title,
        columns.place,
        columns.call_status,
    )
    list_display_links = None
    list_filter = filters.FILTERS
    list_per_page = 50
    ordering = ("-received_at", "-id")
    sortable_by = ()
    search_fields = ("title", "uid", "release_uid", "request_id")
    search_help_text = _("Part of a title, an id like #26, or a uid, release uid or request id.")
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
        return may(request, Trigger.RETRY)

    def has_replay_permission(self, request: HttpRequest) -> bool:
        return may(request, Trigger.REPLAY)

    def has_discard_permission(self, request: HttpRequest) -> bool:
        return may(request, "discard")

    def has_erase_permission(self, request: HttpRequest) -> bool:
        return may(request, "erase")

    def get_queryset(self, request: HttpRequest) -> QuerySet[Delivery]:
        return super().get_queryset(request).defer("body", "headers", "progress")

    def get_changelist(self, request: HttpRequest, **kwargs: Any) -> type[changelist.LogChangeList]:
        return changelist.LogChangeList

    def get_list_display(self, request: HttpRequest) -> Any:
        return (*super().get_list_display(request), columns.links(self, request))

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
        return changelist.search(queryset, search_term.strip()), False

    def response_action(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        selected = request.POST.getlist(ACTION_CHECKBOX_NAME)
        if not all(pk.isdecimal() and len(pk) <= 18 for pk in selected):
            messages.warning(request, gettext("Nothing was done: the selection is not of ids."))
            return None
        return super().response_action(request, *args, **kwargs)

    def changelist_view(
        self, request: HttpRequest, extra_context: dict[str, Any] | None = None
    ) -> HttpResponse:
        context = {
            **shared_context(self, request),
            "title": _("Webhook log"),
            "on_all": {name: label for name, label in _ON_ALL.items() if may(request, name)},
            # The template calls it, so an action or a refusal does not pay for it.
            "get_overview": partial(overview, self, request),
        }
        return super().changelist_view(request, {**context, **(extra_context or {})})

    def show(self, request: HttpRequest, row: Delivery) -> HttpResponse:
        return details.call_details(self, request, row)

    def get_urls(self) -> list[URLPattern]:
        def post(name: str, view: Callable[..., HttpResponse], *more: object) -> URLPattern:
            guarded = require_POST(lambda request, pk: view(self, request, pk, *more))
            return self.route(f"<int:pk>/{name}/", name, guarded)

        def download(request: HttpRequest, pk: int) -> HttpResponse:
            return exports.download_body(self, request, pk)

        return [
            post("retry", reruns.run_one, Trigger.RETRY),
            post("replay", reruns.run_one, Trigger.REPLAY),
            post("discard", removal.discard_one),
            self.route("<int:pk>/body/", "body", download),
            *super().get_urls(),
        ]
