"""The tombstones and cursors of backfill and reconcile. No row holds a title or a body.

The keys are hashes, because MariaDB compares text without regard to case.
"""

from typing import ClassVar, Self

from django.db import models

from . import fields
from .managers import PrimaryManager


class Keyed(models.Model):
    key = fields.CharField(max_length=32, primary_key=True)

    objects: ClassVar[PrimaryManager[Self]] = PrimaryManager()

    class Meta:
        abstract = True
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        return self.key


class HandledExecution(Keyed):
    """An execution that must not be backfilled again, for as long as Contentstack lists it."""

    sent_at = models.DateTimeField(db_index=True)
    # A webhook does not name its execution, so its tombstone is found by these two and its time.
    resource = fields.CharField(max_length=32)
    fingerprint = fields.CharField(max_length=32)

    class Meta(Keyed.Meta):
        # With `db_index`, PostgreSQL would get a second index for LIKE.
        indexes = [models.Index(fields=["resource"], name="cs_execution_resource")]


class LastState(Keyed):
    """The newest publish, unpublish or delete of an entry or asset per environment and locale."""

    endpoint = fields.CharField(max_length=64)
    resource = fields.CharField(max_length=32)
    received_at = models.DateTimeField()
    version = models.BigIntegerField(null=True)
    # Tells equal versions on different branches apart: see remote/content_marks.py.
    content_mark = fields.CharField(max_length=32, null=True, blank=True)
    # The remaining columns are copies of the delivery's.
    event_type = fields.CharField(max_length=40)
    uid = fields.CharField(max_length=255)
    content_type = fields.CharField(max_length=255)
    environment = fields.TextField()
    locale = fields.TextField()

    class Meta(Keyed.Meta):
        indexes = [models.Index(fields=["resource"], name="cs_state_resource")]


class SyncCursor(Keyed):
    """How far one endpoint's stack has been reconciled. Updating it is the lock for storing."""

    # For each environment, the fields of a `remote.reconcile.cursors.Cursor`.
    environments = fields.JSONField(default=dict)
