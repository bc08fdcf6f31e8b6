"""The list of deliveries. It makes a fixed number of queries, and none of them reads a body."""

from collections.abc import Callable
from functools import partial
from typing import Any
from uuid import uuid4

from django.contrib import admin
from django.core.paginator import Paginator
from django.db import connections, transaction
from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern, path
from django.utils.functional import cached_property
from django.utils.translation import gettext_lazy as _
from django.views.decorators.http import require_POST

from ..models import Delivery, Trigger
from . import columns, details, exports, filters, reruns
from .base import ReadOnlyAdmin
from .overview import overview

COUNT_LIMIT = 10_000


class CappedPaginator(Paginator):  # type: ignore[type-arg]
    """Counting every row would make each page as slow as the log is long."""

    limit = COUNT_LIMIT

    @cached_property
    def count(self) -> int:
        rows: Any = self.object_list
        return int(rows.order_by().values("pk")[: self.limit].count())


class DeliveryAdmin(ReadOnlyAdmin):
    change_list_template = "admin/cs_webhooks/log.html"
    list_display = (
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
    search_help_text = _("Part of a title, or a whole uid, release uid or request id.")
    show_facets = admin.ShowFacets.NEVER
    show_full_result_count = False
    actions = (reruns.retry, reruns.replay, exports.export_csv, exports.export_jsonl)

    class Media:
        css = {"all": ["cs_webhooks/admin.css"]}
        js = ["cs_webhooks/admin.js"]

    def has_retry_permission(self, request: HttpRequest) -> bool:
        return reruns.may(request, Trigger.RETRY)

    def has_replay_permission(self, request: HttpRequest) -> bool:
        return reruns.may(request, Trigger.REPLAY)

    def lookup_allowed(self, lookup: str, value: str, request: Any = None) -> bool:
        # PostgreSQL cannot even compare a NUL.
        return "\0" not in value and super().lookup_allowed(lookup, value, request)

    def get_queryset(self, request: HttpRequest) -> QuerySet[Delivery]:
        return super().get_queryset(request).defer("body", "headers", "progress")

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
        term = search_term.strip()
        if not term:
            return queryset, False
        by_id = Q(uid=term) | Q(release_uid=term) | Q(request_id=term)
        # Ids are indexed and titles cannot be. A word with no digit in it may well be both.
        # Unlike exists(), count() does not tempt the planner into reading the whole table.
        if any(map(str.isdigit, term)) and Delivery.objects.filter(by_id).count():
            return queryset.filter(by_id), False
        by_title = Q(*(Q(title__icontains=word) for word in term.split()[:20]))
        return queryset.filter(by_id | by_title), False

    def changelist_view(
        self, request: HttpRequest, extra_context: dict[str, Any] | None = None
    ) -> HttpResponse:
        context = {
            "title": _("Webhook log"),
            "token": uuid4().hex,
            # The template calls it, so an action or a refusal does not pay for it.
            "get_overview": partial(overview, request),
        }
        return super().changelist_view(request, {**context, **(extra_context or {})})

    def change_view(
        self, request: HttpRequest, object_id: str, *args: Any, **kwargs: Any
    ) -> HttpResponse:
        return details.call_details(self, request, object_id)

    def get_urls(self) -> list[URLPattern]:
        def route(name: str, view: Callable[..., HttpResponse]) -> URLPattern:
            guarded = self.admin_site.admin_view(view)
            # A receiver must not run inside the request's transaction.
            for alias in connections:
                guarded = transaction.non_atomic_requests(alias)(guarded)
            return path(f"<int:pk>/{name}/", guarded, name=f"cs_webhooks_delivery_{name}")

        def run_one(trigger: Trigger) -> Callable[..., HttpResponse]:
            return require_POST(lambda request, pk: reruns.run_one(self, request, pk, trigger))

        return [
            route("retry", run_one(Trigger.RETRY)),
            route("replay", run_one(Trigger.REPLAY)),
            route("body", lambda request, pk: exports.download_body(self, request, pk)),
            *super().get_urls(),
        ]
