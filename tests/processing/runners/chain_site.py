"""A URLconf that connects a chain of receivers: an update, batches after it, and a rate."""

import time

from django.dispatch import receiver

from cs_webhooks.signals import entry_updated
from tests.app.receivers import note
from tests.app.urls import urlpatterns as urlpatterns


@receiver(entry_updated, atomic=True)
def update(event, **kwargs):
    return event.uid


@receiver(entry_updated, after=update, batch_size=8, batch_wait=0.5, timeout=30)
def index(deliveries, **kwargs):
    note("index", results=[delivery.get_result(update) for delivery in deliveries])


@receiver(entry_updated, after=index, rate_limit="10/s")
def purge(event, **kwargs):
    note("purge", uid=event.uid, time=time.time())
