from .base import ReadOnlyAdmin


class AuditRecordAdmin(ReadOnlyAdmin):
    """Who retried, replayed or exported what."""

    list_display = fields = ("created_at", "username", "action", "count", "scope")
    list_filter = ("action", "created_at")
    search_fields = ("username", "scope")
    ordering = ("-id",)
