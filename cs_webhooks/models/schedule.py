"""The housekeeping tasks: when each is due, who is running it, and how its last run ended."""

from typing import ClassVar, Self

from django.db import models
from django.utils.translation import gettext_lazy as _

from . import fields
from .managers import PrimaryManager


class TaskOutcome(models.TextChoices):
    SUCCEEDED = "succeeded", _("Succeeded")
    FAILED = "failed", _("Failed")
    # The process was asked to stop, and gave up its claim.
    INTERRUPTED = "interrupted", _("Interrupted")
    # The lease ran out.
    CRASHED = "crashed", _("Process died")


class ScheduledTask(models.Model):
    """Reconcile, backfill or prune. Only processing/schedule/task_rows.py writes this table."""

    name = fields.CharField(max_length=32, primary_key=True)
    # A task that has never run has been due since then.
    created_at = models.DateTimeField()
    # The task is due one interval after this. The due time itself is not stored, so that a change
    # to SCHEDULE takes effect at once.
    interval_started_at = models.DateTimeField(null=True)

    # Each claim and each result adds one, so that a former holder's write matches no row.
    revision = models.PositiveIntegerField(default=0)
    # These three are set while a run holds the claim.
    running_since = models.DateTimeField(null=True)
    running_by = fields.CharField(max_length=16, blank=True)
    lease_until = models.DateTimeField(null=True)
    # How many runs in a row have lost their lease.
    crashes = models.PositiveIntegerField(default=0)

    # The last run that ended.
    started_at = models.DateTimeField(null=True)
    ended_at = models.DateTimeField(null=True)
    # "schedule" or "command".
    started_by = fields.CharField(max_length=16, blank=True)
    outcome = fields.CharField(max_length=16, blank=True)
    found = fields.TextField(blank=True)

    # A line for each error of any run, until a later run has done the same work without it.
    error = fields.TextField(blank=True)
    last_success_at = models.DateTimeField(null=True)
    # Backfill has read Contentstack's log up to this time, for every endpoint and with no gap.
    read_until = models.DateTimeField(null=True)

    objects: ClassVar[PrimaryManager[Self]] = PrimaryManager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        return self.name
