"""The state behind a receiver's outages and its concurrency limit, which all processes share."""

from typing import ClassVar, Self

from django.db import models

from . import fields
from .managers import PrimaryManager


class Gate(models.Model):
    """A receiver gets a row when it first fails, has a concurrency limit, or is resumed.

    A pause is a row of `Receiver` instead, because processes of 1.1.0 look for it there. The usual
    success never writes to this row, which would become a lock that every thread waits for.
    """

    # A hash of the name, because MariaDB compares text without regard to case.
    key = fields.CharField(max_length=32, primary_key=True)
    name = fields.CharField(max_length=255)

    # These three describe the current series of failures. The next success clears them.
    failing_since = models.DateTimeField(null=True)
    # For each resource whose first try has failed, when that was, in Unix seconds.
    failed_resources = fields.JSONField(default=dict)
    # The job of the latest failure, such as "delivery_id=12". The error is read from its call,
    # because a copy here would outlive the erasure of the content that the error quotes.
    failed_job = fields.CharField(max_length=40, blank=True)

    # These four describe the current outage. `down_since` is NULL while the receiver is up.
    down_since = models.DateTimeField(null=True)
    failed_probes = models.PositiveIntegerField(default=0)
    next_probe_at = models.DateTimeField(null=True)
    # The job that makes the latest probe, or has been woken to.
    probe_job = fields.CharField(max_length=40, blank=True)

    # When the latest outage ended.
    recovered_at = models.DateTimeField(null=True)

    # The receiver's `concurrency`, for the processes that do not have the receiver.
    concurrency = models.PositiveIntegerField(null=True)
    # When calls were last woken by Resume, by the end of an outage, or after a long wait for a
    # slot. `Postpone` is honoured for a day from then, however long ago the delivery arrived.
    opened_at = models.DateTimeField(null=True)
    # When a process should next check the gate. It is NULL unless calls may be parked here.
    check_at = models.DateTimeField(null=True)
    # The `check_at` for which a task has been enqueued, with the runners that need one.
    task_enqueued_for = models.DateTimeField(null=True)
    # When the receiver was last seen to keep every thread busy while other receivers waited.
    filled_threads_at = models.DateTimeField(null=True)

    objects: ClassVar[PrimaryManager[Self]] = PrimaryManager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        return self.name
