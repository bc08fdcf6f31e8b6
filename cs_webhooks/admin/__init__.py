"""The log, Call Details and the audit trail, in the stock admin."""

from django.contrib import admin

from ..models import AuditRecord, Delivery
from .audit import AuditRecordAdmin
from .log import DeliveryAdmin

__all__ = ["AuditRecordAdmin", "DeliveryAdmin"]

admin.site.register(Delivery, DeliveryAdmin)
admin.site.register(AuditRecord, AuditRecordAdmin)
