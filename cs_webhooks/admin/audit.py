"""The audit trail's list, and the page of one record."""

from typing import Any

from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.utils.translation import gettext_lazy as _

from ..models import AuditRecord
from .shared.base import ReadOnlyAdmin, build_shared_context, render
from .shared.filter_text import describe_scope
from .shared.formatting import format_exact_time, spell_out_controls


class AuditRecordAdmin(ReadOnlyAdmin):
    """Who retried, replayed, paused, discarded, erased or exported what."""

    change_list_template = "admin/cs_webhooks/audit_trail.html"
    list_display = ("when", "who", "action", "count", "selection")
    list_filter = ("action", "created_at")
    search_fields = ("username", "scope")
    ordering = ("-id",)

    class Media:
        css = {"all": ["cs_webhooks/admin.css"]}

    def changelist_view(
        self, request: HttpRequest, extra_context: dict[str, Any] | None = None
    ) -> HttpResponse:
        context = {**build_shared_context(self, request), "title": _("Audit trail")}
        return super().changelist_view(request, {**context, **(extra_context or {})})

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
