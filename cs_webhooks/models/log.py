"""The log: deliveries and bursts, their attempts, and the audit trail."""

from __future__ import annotations

import json
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

from django.apps import apps
from django.conf import settings
from django.db import models
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from ..conf import get_config
from ..conf.clock import nearest_instant, repeated_length
from ..events import Event, InvalidPayload, parse_event
from ..receivers.catalog import Catalog
from . import fields
from .choices import Origin, Status, Trigger
from .history import superseded_among
from .managers import LogQuerySet, PrimaryManager

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping
    from datetime import datetime

    from django.contrib.auth.base_user import AbstractBaseUser

    from ..operations.answers.outcomes import Outcome


class Job(models.Model):
    """What a delivery and a burst share: receivers to call, in order, under a lease."""

    status = fields.CharField(_("status"), max_length=16, choices=Status, default=Status.PENDING)
    reason = fields.CharField(_("reason"), max_length=32, blank=True)
    attempt_count = models.PositiveIntegerField(_("attempts"), default=0)
    # When a process should next claim the job:
    # - While the job waits, this is the due time of its soonest call, or the end of an open burst.
    # - While it runs, this is the end of its lease, after which another process takes it over.
    # - A process that has read several new jobs moves this on for a moment, to reserve them.
    # - NULL means that the job has finished, or that it waits only for parked calls or a burst.
    # To read it in one of its two main senses, use `due_at` or `lease_expires_at`.
    next_attempt_at = models.DateTimeField(_("next attempt"), null=True, blank=True)
    # Jobs with the same resource run one at a time.
    resource = fields.CharField(max_length=32, blank=True)
    # The resource again while the job runs. Being unique makes it a lock on every database.
    held_resource = fields.CharField(max_length=32, null=True, blank=True)
    # Every write by a run names the revision that it expects, which shuts out a former holder.
    revision = models.PositiveIntegerField(default=0)
    # NULL until the job is planned. During a run it holds the attempt: see rules/formats.py.
    progress = fields.JSONField(null=True, blank=True)
    # Retries and replays that were asked for and have not begun: see storage/run_requests.py.
    request = fields.JSONField(null=True, blank=True)

    objects: ClassVar[PrimaryManager[Self]] = PrimaryManager()

    class Meta:
        abstract = True

    @property
    def foreign_key(self) -> str:
        """The column by which a call, an attempt or a notice refers to this job."""
        return f"{self._meta.model_name}_id"

    @property
    def log_fields(self) -> dict[str, object]:
        """What the app's log records and traces say of this job."""
        return {self.foreign_key: self.pk}

    @property
    def due_at(self) -> datetime | None:
        """When the job is to run next. None while it runs."""
        return None if self.status == Status.PROCESSING else self.next_attempt_at

    @property
    def lease_expires_at(self) -> datetime | None:
        """When another process may take the job over. None unless a process holds it."""
        return None if self.held_resource is None else self.next_attempt_at


class Delivery(Job):
    """One request, and what became of it."""

    endpoint = fields.CharField(_("endpoint"), max_length=64)
    received_at = models.DateTimeField(_("received"), default=timezone.now)
    origin = fields.CharField(_("origin"), max_length=8, choices=Origin, default=Origin.HTTP)
    method = fields.CharField(max_length=16, default="POST")
    url = fields.CharField(max_length=500, blank=True)
    remote_address = fields.CharField(max_length=45, blank=True)
    headers = fields.JSONField(default=dict, blank=True)
    body = models.BinaryField()
    # The size sent. Of a stranger's request, less is kept.
    body_size = models.PositiveBigIntegerField(default=0)
    response_status = models.PositiveSmallIntegerField(_("answer"), null=True, blank=True)
    detail = fields.CharField(max_length=500, blank=True)
    # How many more rejections followed this one without a row of their own.
    unlogged_rejections = models.PositiveBigIntegerField(default=0)

    # Copies of the event's values, cleaned and cut to fit. `event` has them whole.
    event_type = fields.CharField(_("event type"), max_length=40, blank=True)
    module = fields.CharField(_("module"), max_length=64, blank=True)
    action = fields.CharField(_("action"), max_length=64, blank=True)
    uid = fields.CharField(max_length=255, blank=True)
    title = fields.CharField(_("title"), max_length=255, blank=True)
    content_type = fields.CharField(_("content type"), max_length=255, blank=True)
    branch = fields.CharField(_("branch"), max_length=255, blank=True)
    # Several environments or locales are joined by commas.
    environment = fields.TextField(_("environment"), blank=True)
    locale = fields.TextField(_("locale"), blank=True)
    variant_uid = fields.CharField(max_length=255, blank=True)
    release_uid = fields.CharField(max_length=255, blank=True)
    # The next two are NULL if the event has no such value, and in rows stored before 1.2.0.
    version = models.BigIntegerField(_("version"), null=True, blank=True)
    # The `url` field of the entry or asset, as common/url_paths.py spells it for the log's search.
    content_path = fields.CharField(_("URL path"), max_length=255, null=True, blank=True)
    request_id = fields.CharField(max_length=255, blank=True)
    execution_uid = fields.CharField(max_length=255, null=True, blank=True)

    # Hashes of the body without and with its time. They are set when the row is first claimed,
    # so a row that has them has already been ruled a duplicate or not.
    fingerprint = fields.CharField(max_length=32, blank=True)
    digest = fields.CharField(max_length=32, blank=True)
    # True on one row of each fingerprint. Two copies that are claimed at the very same moment
    # cannot see each other, but only one of them can have this.
    first_of_fingerprint = models.BooleanField(null=True, blank=True)
    duplicate_of = models.ForeignKey(
        "self", models.SET_NULL, null=True, blank=True, related_name="duplicates"
    )
    # Set before pruning, which may remove the delivery that superseded this one.
    known_superseded = models.BooleanField(default=False)
    # The W3C trace context of the request, if it was traced.
    traceparent = fields.CharField(max_length=55, null=True, blank=True)
    # The name of the one receiver that gets this delivery. NULL for all that match, as is usual.
    only_receiver = fields.CharField(max_length=255, null=True, blank=True)

    #: The results' JSON by receiver name. It is set on the copy that a receiver gets, because an
    #: async receiver cannot query.
    loaded_results: Mapping[str, str | None] | None = None

    if TYPE_CHECKING:
        # Django adds these, which a type checker without its plugin cannot know.
        id: int
        attempts: models.Manager[Attempt]
        calls: models.Manager[Any]

    class Meta:
        base_manager_name = "objects"
        verbose_name = _("delivery")
        # The admin's menus use this as the name of the page.
        verbose_name_plural = _("webhook log")
        default_permissions = ("view",)
        permissions = [
            ("retry_delivery", "Can retry delivery"),
            ("replay_delivery", "Can replay delivery"),
            ("discard_delivery", "Can discard delivery"),
            ("erase_delivery", "Can erase delivery"),
        ]
        constraints = [
            models.UniqueConstraint(fields=["held_resource"], name="cs_delivery_lock"),
            models.UniqueConstraint(
                fields=["fingerprint", "first_of_fingerprint"], name="cs_delivery_fingerprint"
            ),
            models.UniqueConstraint(
                fields=["execution_uid", "endpoint"], name="cs_delivery_execution"
            ),
        ]
        indexes = [
            models.Index(fields=["next_attempt_at", "id"], name="cs_delivery_due"),
            # Where the database can, migration 0003 narrows these two to the rows that matter.
            models.Index(fields=["resource", "next_attempt_at"], name="cs_delivery_line"),
            models.Index(fields=["digest"], name="cs_delivery_digest"),
            models.Index(fields=["resource", "id"], name="cs_delivery_history"),
            models.Index(fields=["received_at", "id"], name="cs_delivery_time"),
            models.Index(fields=["status", "received_at", "id"], name="cs_delivery_status"),
            models.Index(fields=["endpoint", "received_at"], name="cs_delivery_endpoint"),
            models.Index(fields=["uid"], name="cs_delivery_uid"),
            models.Index(fields=["release_uid"], name="cs_delivery_release"),
            models.Index(fields=["request_id"], name="cs_delivery_request"),
            # Where the database can, its migration leaves out the rows that have no path.
            models.Index(fields=["content_path"], name="cs_delivery_path"),
        ]

    def __str__(self) -> str:
        return f"#{self.pk} {self.event_type or self.status}"

    @cached_property
    def event(self) -> Event:
        """The parsed body. For a rejected row it is untrusted, and may raise `InvalidPayload`."""
        return parse_event(bytes(self.body))

    @property
    def log_fields(self) -> dict[str, object]:
        return {"delivery_id": self.pk, "event_type": self.event_type}

    @property
    def master_locale(self) -> str | None:
        return get_config().master_locale(self.endpoint)

    @property
    def received_time(self) -> float:
        """`received_at` in seconds since the epoch."""
        if self.pk and repeated_length(self.received_at):
            # Without USE_TZ, the column does not tell the two passes of a repeated hour apart.
            with suppress(InvalidPayload, Delivery.DoesNotExist):
                if self.event.triggered_at:
                    return nearest_instant(self.received_at, self.event.triggered_at.timestamp())
        return self.received_at.timestamp()

    @property
    def is_superseded(self) -> bool:
        """Whether a later delivery has made this one out of date."""
        return self.pk in superseded_among([self], Delivery.objects.all())

    def get_outcomes(self) -> list[Outcome]:
        """What each receiver has done with this delivery, or with the burst that it joined."""
        from ..operations.answers.outcomes import load_outcomes

        return list(load_outcomes([self.pk])[self.pk].values())

    def get_result(self, receiver: Callable[..., object] | str) -> Any:
        """Return what a receiver that another names in `after` has returned for this delivery.

        The result is None unless its call has succeeded, and for a receiver that takes batches.
        """
        results = self.loaded_results
        if results is None:
            # `self.calls` would ask the project's router, which may name a replica.
            calls = LogQuerySet.of(apps.get_model("cs_webhooks", "Call"))
            stored = calls.filter(delivery=self.pk, result__isnull=False)
            results = dict(stored.values_list("receiver", "result"))
        for name in Catalog().list_stored_names(receiver):
            if text := results.get(name):
                return json.loads(text)
        return None

    def retry(self, user: AbstractBaseUser | None = None) -> bool:
        """Run the receivers that have not succeeded, here and now. False if none can be retried."""
        return self._run_again(Trigger.RETRY, user)

    def replay(self, user: AbstractBaseUser | None = None) -> bool:
        """Run all receivers again, here and now. False for a rejected or unfinished delivery."""
        return self._run_again(Trigger.REPLAY, user)

    def _run_again(self, trigger: Trigger, user: AbstractBaseUser | None) -> bool:
        # Processing builds on the models, so it can only be imported once they exist.
        from ..operations.reruns import run_again

        accepted = run_again(self, trigger, user)
        try:
            self.refresh_from_db()
        except Delivery.DoesNotExist:
            # The delivery has been erased or pruned since it was loaded.
            return False
        return accepted


class Burst(Job):
    """The deliveries that one `burst_settled` receiver is to get in one call."""

    receiver = fields.CharField(max_length=255)
    opened_at = models.DateTimeField(default=timezone.now)
    # The resource again while deliveries may still join, so that only one burst is open.
    open_resource = fields.CharField(max_length=32, null=True, blank=True)
    deliveries = models.ManyToManyField(Delivery, related_name="bursts")

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(fields=["held_resource"], name="cs_burst_lock"),
            models.UniqueConstraint(fields=["open_resource"], name="cs_burst_open"),
        ]
        indexes = [
            models.Index(fields=["next_attempt_at"], name="cs_burst_due"),
            models.Index(fields=["resource", "next_attempt_at"], name="cs_burst_line"),
        ]

    def __str__(self) -> str:
        return f"burst #{self.pk}"


def memberships() -> models.QuerySet[Any]:
    """Which `delivery` is in which `burst`."""
    return LogQuerySet.of(Burst.deliveries.through)


class Record(models.Model):
    """A row that is written once, and that names its user even after the account is deleted."""

    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.SET_NULL, null=True, blank=True, related_name="+"
    )
    username = fields.CharField(_("user"), max_length=255, blank=True)

    objects: ClassVar[PrimaryManager[Self]] = PrimaryManager()

    class Meta:
        abstract = True

    def save(self, **kwargs: Any) -> None:
        if not self._state.adding:
            raise TypeError(f"{type(self).__name__} rows are append-only.")
        super().save(**kwargs)


class Attempt(Record):
    """One run of a delivery's receivers, or of a burst's."""

    delivery = models.ForeignKey(
        Delivery, models.CASCADE, null=True, blank=True, related_name="attempts"
    )
    burst = models.ForeignKey(Burst, models.CASCADE, null=True, blank=True, related_name="attempts")
    started_at = models.DateTimeField(default=timezone.now)
    trigger = fields.CharField(max_length=16, choices=Trigger)
    # For each receiver a dict of "receiver", "outcome", "duration" in seconds, and "traceback".
    results = fields.JSONField(default=list, blank=True)

    if TYPE_CHECKING:
        id: int

    class Meta:
        base_manager_name = "objects"
        ordering = ["id"]
        default_permissions = ()

    def __str__(self) -> str:
        return f"attempt #{self.pk}"


class AuditRecord(Record):
    """Something that an operator asked for. Pruning leaves these."""

    class Action(models.TextChoices):
        RETRY = "retry", _("Retry")
        REPLAY = "replay", _("Replay")
        EXPORT = "export", _("Export")
        PAUSE = "pause", _("Pause")
        RESUME = "resume", _("Resume")
        DISCARD = "discard", _("Discard")
        ERASE = "erase", _("Erase")
        PRUNE = "prune", _("Prune")

    created_at = models.DateTimeField(_("time"), default=timezone.now)
    action = fields.CharField(_("action"), max_length=8, choices=Action)
    count = models.PositiveBigIntegerField(_("deliveries"))
    scope = fields.CharField(_("selection"), max_length=500, blank=True)
    # From the form that asked. Being unique makes a double click count once.
    token = fields.CharField(max_length=32, null=True, blank=True)

    class Meta:
        base_manager_name = "objects"
        verbose_name = _("audit record")
        verbose_name_plural = _("audit trail")
        default_permissions = ("view",)
        constraints = [models.UniqueConstraint(fields=["token"], name="cs_audit_token")]

    def __str__(self) -> str:
        return f"{self.action} #{self.pk}"
