"""The processes that run receivers."""

from typing import ClassVar, Self

from django.db import models
from django.utils import timezone

from . import fields
from .managers import PrimaryManager


class Process(models.Model):
    """A process that runs receivers. It renews its row for as long as it lives."""

    key = fields.CharField(max_length=32, primary_key=True)
    host = fields.CharField(max_length=255)
    pid = models.PositiveIntegerField()
    # "web", "worker", "celery" or "tasks".
    kind = fields.CharField(max_length=16)
    threads = models.PositiveIntegerField()
    # A list of `receivers.description.StoredReceiver`.
    receivers = fields.JSONField()
    # A list of `processing.host.lost_threads.LostThread`.
    lost_threads = fields.JSONField(null=True)
    started_at = models.DateTimeField(default=timezone.now)
    seen_at = models.DateTimeField()
    # Set by a process that renews its row less often than usual, because of POLL_SECONDS.
    live_until = models.DateTimeField(null=True)

    objects: ClassVar[PrimaryManager[Self]] = PrimaryManager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        return f"{self.kind} {self.pid} on {self.host}"
