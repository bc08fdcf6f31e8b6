"""A job that has failed for good: ending it, and saying so."""

import logging
from contextlib import suppress

from django.db import Error
from django.db.models import Q
from django.utils import timezone

from ..common import tracing
from ..models import Job, Status
from ..models.locks import short_transaction
from ..signals import delivery_failed
from . import formats, invoke, store, transitions
from .jobs import adapter_for
from .transitions import CallSnapshot

logger = logging.getLogger("cs_webhooks")


def give_up(job: Job, error: Exception) -> Job | None:
    """Fail a job whose own row cannot be understood, so that it holds nothing up."""
    logger.error("Could not process %s", job, exc_info=error, extra=adapter_for(job).about)
    report, now = invoke.failure(error, None), timezone.now()
    attempt = {"trigger": "schedule", "started": now.timestamp(), "results": []}
    attempt = formats.with_result(attempt, CallSnapshot(0, "", "cs_webhooks", now), report)
    with short_transaction():
        failed = store.amend(
            type(job),
            job.pk,
            lambda call: (
                call
                if call.finished
                else transitions.conclude(transitions.start(call, now), report, now, ())
            ),
            Q(revision=job.revision),
            afresh=True,
            record=formats.record(job, attempt),
            attempt_count=job.attempt_count + 1,
            status=Status.FAILED.value,
            reason="unreadable",
            request=None,
        )
    if failed:
        announce_failure(failed, logging.WARNING)
    return failed


def announce_failure(job: Job, level: int = logging.ERROR) -> None:
    """If it has failed, log that and send `delivery_failed`."""
    if job.status != Status.FAILED:
        return
    kind = adapter_for(job)
    with tracing.isolated(kind.about):
        text = "%s has failed and will not be tried again (%s)"
        logger.log(level, text, job, job.reason, extra=kind.about)
        if delivery := kind.last_delivery():
            event = None
            with suppress(ValueError):
                event = delivery.event
            with suppress(Error), invoke.connections_restored():
                delivery_failed.notify(delivery, event)
