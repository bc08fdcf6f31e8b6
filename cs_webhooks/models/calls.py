"""What is known by receiver: its calls, and whether it is paused."""

from typing import ClassVar, Self

from django.db import models
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from . import fields
from .choices import CallState
from .log import Burst, Delivery
from .managers import PrimaryManager


class Call(models.Model):
    """One receiver's work on one delivery or burst. `JobWriter` changes its state."""

    delivery = models.ForeignKey(Delivery, models.CASCADE, null=True, related_name="calls")
    burst = models.ForeignKey(Burst, models.CASCADE, null=True, related_name="calls")
    # The calls of a delivery or burst are numbered from 0.
    number = models.PositiveIntegerField()
    signal = fields.CharField(max_length=40)
    receiver = fields.case_sensitive(fields.CharField(_("receiver"), max_length=255))
    state = fields.CharField(max_length=16, choices=CallState)
    tries = models.PositiveIntegerField(default=0)
    # The unfinished calls of one function on one resource share a line. A finished one has none.
    line = fields.CharField(max_length=32, null=True)
    # The id of the delivery or burst, by which a line is ordered.
    position = models.BigIntegerField()
    due_at = models.DateTimeField(null=True)
    # With `max_wait`, the latest time for the first try. A call that skips this one inherits it.
    run_by = models.DateTimeField(null=True)
    planned_at = models.DateTimeField(null=True)
    # When the latest try began or ended, or else when the call was planned.
    changed_at = models.DateTimeField()

    # These describe the latest try. The attempts have every try, and the whole traceback.
    outcome = fields.CharField(max_length=16, blank=True)
    duration = models.FloatField(null=True)
    error_type = fields.CharField(max_length=200, blank=True)
    error_place = fields.CharField(max_length=200, blank=True)
    error_message = fields.CharField(max_length=500, blank=True)
    # True on a failed call for which `delivery_failed` has been sent, or stored as a notice.
    announced = models.BooleanField(null=True)
    # True if the latest try failed during an outage, and so used no try.
    failed_as_probe = models.BooleanField(null=True)

    # Calls with the same number run as one batch, or are to. See processing/rules/batches.py.
    batch = models.BigIntegerField(null=True)
    # The names of the receivers in this receiver's option `after`.
    prerequisites = fields.JSONField(null=True)
    # If `latest_only` skipped this call, the delivery id and number of the call in its place.
    replaced_by = fields.JSONField(null=True)
    # True if this call has taken the place of another, whose dependants then wait for its end.
    replaces_prerequisite = models.BooleanField(null=True)
    # What a prerequisite returned, as JSON. It is text, because PostgreSQL refuses some JSON.
    result = fields.TextField(null=True)

    objects: ClassVar[PrimaryManager[Self]] = PrimaryManager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()
        indexes = [
            models.Index(fields=["line", "position"], name="cs_call_line"),
            models.Index(fields=["receiver", "state", "changed_at"], name="cs_call_receiver"),
            # On PostgreSQL, its migration narrows this to the calls in the receivers' queues.
            models.Index(fields=["receiver", "state", "position"], name="cs_call_gate"),
        ]

    def __str__(self) -> str:
        return f"{self.receiver}: {self.state}"


class Receiver(models.Model):
    """A pause: a receiver has a row here only while it is paused.

    The admin's Receivers page and its permission hang on this model, and so it has this name.
    """

    name = fields.CharField(_("receiver"), max_length=255)
    # A hash of the name, because MariaDB compares text without regard to case.
    key = fields.CharField(max_length=32)
    paused_at = models.DateTimeField(default=timezone.now)
    paused_by = fields.CharField(max_length=255, blank=True)

    objects: ClassVar[PrimaryManager[Self]] = PrimaryManager()

    class Meta:
        base_manager_name = "objects"
        verbose_name = _("receiver")
        verbose_name_plural = _("receivers")
        default_permissions = ()
        permissions = [("pause_receiver", "Can pause and resume receiver")]
        constraints = [models.UniqueConstraint(fields=["key"], name="cs_receiver_key")]

    def __str__(self) -> str:
        return self.name


#: The model's name is public. The code calls it by what it is.
Pause = Receiver
