"""Signals that are owed. processing/notices.py stores and sends them."""

from typing import ClassVar, Self

from django.db import models

from . import fields
from .managers import PrimaryManager


class Notice(models.Model):
    """A signal, such as `delivery_failed`, that has yet to be sent. It is deleted afterwards."""

    signal = fields.CharField(max_length=40)
    # These are no foreign keys, because an older process deletes jobs without knowing of notices.
    delivery_id = models.BigIntegerField(null=True)
    burst_id = models.BigIntegerField(null=True)
    # The receiver that went down or recovered, and when its outage began.
    receiver = fields.CharField(max_length=255, blank=True)
    since = models.DateTimeField(null=True)
    # A failed job's reason code, or the error of a receiver that went down.
    text = fields.TextField(blank=True)
    # When any process may send it. While one process is sending it, this is the end of its lease.
    due_at = models.DateTimeField()
    tries = models.PositiveIntegerField(default=0)

    objects: ClassVar[PrimaryManager[Self]] = PrimaryManager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        about = self.receiver or f"#{self.delivery_id or self.burst_id}"
        return f"{self.signal} for {about}"
