"""A site whose purge and alert can hang, and which gives up on a hang sooner than a real one."""

from django.conf import settings
from django.dispatch import receiver

from cs_webhooks import signals
from cs_webhooks.models import silence
from cs_webhooks.processing.storage import notices
from tests.app.receivers import note, wait_at
from tests.app.urls import urlpatterns

__all__ = ["urlpatterns"]

silence.SILENCE_SECONDS = getattr(settings, "SILENCE_SECONDS", silence.SILENCE_SECONDS)
silence._GIVE_UP_FACTOR = getattr(settings, "GIVE_UP_FACTOR", silence._GIVE_UP_FACTOR)
notices._PATIENCE_SECONDS = getattr(settings, "ALERT_SECONDS", 0.5)


@receiver(signals.entry_updated, timeout=0.3, retry_delays=[])
def purge(event, **kwargs):
    wait_at(event.subject["gate"])


@receiver(signals.delivery_failed)
def mail(delivery, **kwargs):
    note("alert")
    wait_at(delivery.event.subject["gate"])
    note("mailed")


@receiver(
    signals.entry_created,
    dispatch_uid=getattr(settings, "INDEX_NAME", "index"),
    previous_names=getattr(settings, "INDEX_PREVIOUS_NAMES", []),
)
def index(event, **kwargs):
    note("indexing", uid=event.uid, version=event.version)
    wait_at(event.subject.get("gate"))
