"""Deliveries that arrived while this site's clock was ahead.

Backfill and reconcile store nothing that a later delivery has made out of date. So a delivery that
is dated tomorrow would hide every change to its entry that was missed today.
"""

from contextlib import suppress

from django.utils import timezone

from ..conf.clock import moment
from ..events import InvalidPayload
from ..models import Delivery, Status
from .timing import WEBHOOK_DELAY_SECONDS


def correct_future_arrivals() -> None:
    """Date each delivery that lies in the future by the time at which Contentstack sent it."""
    far_ahead = moment(timezone.now().timestamp() + WEBHOOK_DELAY_SECONDS)
    rows = Delivery.objects.filter(received_at__gt=far_ahead).exclude(status=Status.REJECTED)
    for pk in list(rows.values_list("pk", flat=True)):
        row = Delivery.objects.filter(pk=pk)
        with suppress(Delivery.DoesNotExist, InvalidPayload):
            sent_at = row.get().event.triggered_at
            # If the body's time is ahead too, it is this process's clock that is behind.
            if sent_at and sent_at.timestamp() < far_ahead.timestamp():
                row.update(received_at=moment(sent_at.timestamp()))
