from django.contrib import admin
from django.utils.translation import gettext_lazy as _

from ..models import AuditRecord
from .base import ReadOnlyAdmin
from .wording import visible


class AuditRecordAdmin(ReadOnlyAdmin):
    """Who retried, replayed, paused, discarded, erased or exported what."""

    list_display = fields = ("created_at", "who", "action", "count", "selection")
    list_filter = ("action", "created_at")
    search_fields = ("username", "scope")
    ordering = ("-id",)

    @admin.display(description=_("user"), ordering="username")
    def who(self, record: AuditRecord) -> str:
        return visible(record.username)

    @admin.display(description=_("selection"), ordering="scope")
    def selection(self, record: AuditRecord) -> str:
        return visible(record.scope)
