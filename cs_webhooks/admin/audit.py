from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.utils.translation import gettext_lazy as _

from ..models import AuditRecord
from .base import ReadOnlyAdmin, render
from .wording import visible


class AuditRecordAdmin(ReadOnlyAdmin):
    """Who retried, replayed, paused, discarded, erased or exported what."""

    list_display = ("created_at", "who", "action", "count", "selection")
    list_filter = ("action", "created_at")
    search_fields = ("username", "scope")
    ordering = ("-id",)

    def show(self, request: HttpRequest, row: AuditRecord) -> HttpResponse:
        return render(self, request, "audit", {"title": _("Audit record"), "original": row})

    @admin.display(description=_("user"), ordering="username")
    def who(self, record: AuditRecord) -> str:
        return visible(record.username)

    @admin.display(description=_("selection"), ordering="scope")
    def selection(self, record: AuditRecord) -> str:
        return visible(record.scope)
