"""The state behind a receiver's outages and limits, which all processes share."""

from datetime import datetime, timedelta
from typing import ClassVar, Self

from django.db import models

from . import fields
from .managers import PrimaryManager

#: A stored time that is further ahead than this was written by a clock that was wrong.
CLOCK_TOLERANCE = timedelta(minutes=1)


class Gate(models.Model):
    """A receiver gets a row when it first fails, has a limit, has a queue, or is resumed.

    A pause is a row of `Receiver` instead, because processes of 1.2.0 look for it there. The usual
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

    # These three describe the current outage. `down_since` is NULL while the receiver is up.
    down_since = models.DateTimeField(null=True)
    failed_probes = models.PositiveIntegerField(default=0)
    next_probe_at = models.DateTimeField(null=True)
    # When the latest outage or pause ended. A retry that failed before then is due.
    recovered_at = models.DateTimeField(null=True)
    # `Postpone` is honoured for a day from this time, however long ago the delivery arrived.
    opened_at = models.DateTimeField(null=True)

    # No call starts before these times, which come from `rate_limit` and from `RateLimited`.
    next_start_at = models.DateTimeField(null=True)
    rate_limited_until = models.DateTimeField(null=True)

    # The latest call that ran out of time, and ended after a later call of its line had started.
    late_call = fields.JSONField(null=True)
    # When the row was last saved.
    changed_at = models.DateTimeField(null=True)
    # The row that has no name notes pending sweeps here and in `next_start_at`: see
    # processing/runners/sweeps.py.
    task_enqueued_for = models.DateTimeField(null=True)

    # Only processes of 1.2.0 use these, which may still be running during an upgrade.
    probe_job = fields.CharField(max_length=40, blank=True)
    concurrency = models.PositiveIntegerField(null=True)
    check_at = models.DateTimeField(null=True)
    filled_threads_at = models.DateTimeField(null=True)

    objects: ClassVar[PrimaryManager[Self]] = PrimaryManager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        return self.name

    def correct_future_times(self, now: datetime) -> None:
        """Drop the waits that were set while the clock was ahead. This does not save the row."""
        if self.changed_at is None or self.changed_at <= now + CLOCK_TOLERANCE:
            return
        self.down_since = self.down_since and min(self.down_since, now)
        self.next_probe_at = None
        self.recovered_at = None
        self.next_start_at = None
        self.rate_limited_until = None
