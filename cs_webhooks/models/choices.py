"""The values of the log's columns, with their labels."""

from django.db import models
from django.utils.translation import gettext_lazy as _


class Status(models.TextChoices):
    PENDING = "pending", _("Pending")
    PROCESSING = "processing", _("Processing")
    SUCCEEDED = "succeeded", _("Succeeded")
    RETRYING = "retrying", _("Retrying")
    FAILED = "failed", _("Failed")
    UNHANDLED = "unhandled", _("Unhandled")
    DUPLICATE = "duplicate", _("Duplicate")
    SKIPPED = "skipped", _("Skipped")
    DISCARDED = "discarded", _("Discarded")
    REJECTED = "rejected", _("Rejected")


UNFINISHED = (Status.PENDING, Status.PROCESSING, Status.RETRYING)
UNSUCCESSFUL = (Status.FAILED, Status.RETRYING)


class Origin(models.TextChoices):
    HTTP = "http", _("Received over HTTP")
    LOCAL = "local", _("Sent locally")
    BACKFILL = "backfill", _("Backfilled")
    SYNC = "sync", _("Found by reconciling")


class Trigger(models.TextChoices):
    RECEIVED = "received", _("Arrival")
    BACKFILL = "backfill", _("Backfill")
    SYNC = "sync", _("Reconciling")
    SCHEDULE = "schedule", _("Schedule")
    TAKEOVER = "takeover", _("Takeover of an expired lease")
    RESENT = "resent", _("Contentstack sent it again")
    RETRY = "retry", _("Manual retry")
    REPLAY = "replay", _("Manual replay")


class CallState(models.TextChoices):
    """The modules in processing/rules/ move a call between these."""

    # Due, and to be made by the job's next run. For the receivers' queues, see QUEUE_STATES.
    QUEUED = "queued", _("Queued")
    RUNNING = "running", _("Running")
    DELAYED = "delayed", _("Delayed")
    POSTPONED = "postponed", _("Postponed")
    RETRYING = "retrying", _("Retrying")
    WAITING = "waiting", _("Waiting")
    PAUSED = "paused", _("Paused")
    RECEIVER_DOWN = "receiver_down", _("Receiver is down")
    THROTTLED = "throttled", _("Throttled")
    BATCHING = "batching", _("Waiting for a batch")
    BLOCKED = "blocked", _("Waiting for another receiver")
    ELSEWHERE = "elsewhere", _("Left to another process")
    SUCCEEDED = "succeeded", _("Succeeded")
    GATHERED = "gathered", _("Joined a burst")
    FAILED = "failed", _("Failed")
    SKIPPED = "skipped", _("Skipped")
    DISCARDED = "discarded", _("Discarded")


#: A call in one of these states waits for its `due_at`.
TIMED_STATES = (CallState.DELAYED, CallState.POSTPONED, CallState.RETRYING)
#: A call in one of these states is in its receiver's queue, where a poll finds it. The state tells
#: why it joined, and is not changed when that reason goes away.
QUEUE_STATES = (CallState.PAUSED, CallState.RECEIVER_DOWN, CallState.THROTTLED, CallState.BATCHING)
#: A call in one of these states waits for another call, whose end wakes it.
BEHIND_STATES = (CallState.WAITING, CallState.BLOCKED)
#: A call in one of these states gives its job no due time.
PARKED_STATES = (CallState.WAITING, *QUEUE_STATES, CallState.BLOCKED)
FINISHED_STATES = (
    CallState.SUCCEEDED,
    CallState.GATHERED,
    CallState.FAILED,
    CallState.SKIPPED,
    CallState.DISCARDED,
)
