"""The log, Call Details, the receivers and the audit trail, in the stock admin or a theme of it."""

from django.contrib import admin

from ..models import AuditRecord, Delivery, Receiver
from .audit import AuditRecordAdmin
from .log.page import DeliveryAdmin
from .receivers.page import ReceiverAdmin

__all__ = ["AuditRecordAdmin", "DeliveryAdmin", "ReceiverAdmin"]

admin.site.register(Delivery, DeliveryAdmin)
admin.site.register(Receiver, ReceiverAdmin)
admin.site.register(AuditRecord, AuditRecordAdmin)
