"""The URLs and the receivers. Each event's fields say how they are to behave."""

import time
from contextlib import suppress

from django.conf import settings
from django.dispatch import receiver
from django.urls import include, path

from cs_webhooks.signals import burst_settled, event_received

from . import journal
from .models import Effect

urlpatterns = [path("webhooks/", include("cs_webhooks.urls"))]


def _at_most(times, what, event):
    """True the first few `times` that any process asks about `what` for this event."""
    for number in range(times):
        mark = f"{what}-{event.uid}-{event.subject['step']}-{number}"
        with suppress(FileExistsError):
            (settings.SOAK_FOLDER / "marks" / mark).touch(exist_ok=False)
            return True
    return False


def _behave(name, event):
    fields = event.subject
    time.sleep(fields["seconds"])
    if _at_most(fields["outlasts_lease"] == name, "slow", event):
        time.sleep(1.3 * settings.CS_WEBHOOKS["LEASE_SECONDS"])
    if _at_most(fields["failures"].get(name, 0), name, event):
        raise RuntimeError("on purpose")


def _effect(name, event):
    return Effect(receiver=name, uid=event.uid, step=event.subject["step"])


@receiver(event_received)
def plain(event, **kwargs):
    with journal.running("plain", event.uid, event.subject["step"]):
        _behave("plain", event)


@receiver(event_received, atomic=True)
def atomic(event, **kwargs):
    with journal.running("atomic", event.uid, event.subject["step"]):
        _effect("atomic", event).save()
        _behave("atomic", event)


@receiver(event_received, when=lambda event: event.subject["doomed"], retry_delays=[0.1])
def doomed(event, **kwargs):
    if event.subject["doomed"]:
        raise RuntimeError("on purpose")


@receiver(burst_settled, atomic=True, quiet=0.2, max_wait=1)
def burst(events, **kwargs):
    with journal.running("burst", events[0].uid, events[0].subject["step"]):
        Effect.objects.bulk_create(_effect("burst", event) for event in events)
        _behave("burst", events[0])
