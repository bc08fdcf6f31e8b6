"""The audit trail's list, and the page of one record."""

from functools import cache
from itertools import chain, islice
from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils.translation import gettext_lazy as _

from ..models import AuditRecord
from ..models.batches import in_batches
from .shared.base import ReadOnlyAdmin, build_shared_context, render
from .shared.filter_text import describe_scope
from .shared.formatting import format_exact_time, spell_out_controls

#: A search finds only the newest of the matching records, because their ids have to fit in a query.
_MAX_FOUND = 10_000
_BATCH_SIZE = 1000


class AuditRecordAdmin(ReadOnlyAdmin):
    """Who retried, replayed, paused, discarded, erased, pruned or exported what."""

    change_list_template = "admin/cs_webhooks/audit_trail.html"
    list_display = ("when", "who", "action", "count", "selection")
    list_filter = ("action", "created_at")
    search_fields = ("username", "scope")
    search_help_text = _("Any words of a row. The search finds up to 10,000 records.")
    ordering = ("-id",)

    class Media:
        css = {"all": ["cs_webhooks/admin.css"]}

    def changelist_view(
        self, request: HttpRequest, extra_context: dict[str, Any] | None = None
    ) -> HttpResponse:
        context = {**build_shared_context(self, request), "title": _("Audit trail")}
        return super().changelist_view(request, {**context, **(extra_context or {})})

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[AuditRecord], search_term: str
    ) -> tuple[QuerySet[AuditRecord], bool]:
        """Search the words that are shown, which the database does not have."""
        words = [word.strip("\"'“”") for word in search_term.casefold().split()]
        if not words:
            return queryset, False
        describe = cache(describe_scope)

        def matches(record: AuditRecord) -> bool:
            cells = (self.when(record), record.username, record.get_action_display(), record.count)
            text = " ".join([*map(str, cells), describe(record.scope)]).casefold()
            return all(word in text for word in words)

        records = chain.from_iterable(in_batches(queryset, _BATCH_SIZE, newest_first=True))
        ids = [record.pk for record in islice(filter(matches, records), _MAX_FOUND)]
        return queryset.filter(pk__in=ids), False

    def render_row(self, request: HttpRequest, row: AuditRecord) -> HttpResponse:
        context = {"title": _("Audit record"), "original": row, "scope": describe_scope(row.scope)}
        return render(self, request, "audit", context)

    @admin.display(description=_("time"), ordering="created_at")
    def when(self, record: AuditRecord) -> str:
        return format_exact_time(record.created_at)

    @admin.display(description=_("user"), ordering="username")
    def who(self, record: AuditRecord) -> str:
        return spell_out_controls(record.username)

    @admin.display(description=_("selection"), ordering="scope")
    def selection(self, record: AuditRecord) -> str:
        return spell_out_controls(describe_scope(record.scope))
