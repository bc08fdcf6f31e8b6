"""The URLs and the receivers. Each event's fields say how they are to behave."""

import time
from contextlib import suppress

from django.conf import settings
from django.dispatch import receiver
from django.urls import include, path

from cs_webhooks.exceptions import RetryAfter
from cs_webhooks.operations.housekeeping import prune_on_schedule
from cs_webhooks.processing.schedule.scheduler import register_task
from cs_webhooks.signals import burst_settled, event_received, receiver_down, receiver_recovered

from . import journal
from .audit import LIMITS
from .models import Effect

urlpatterns = [path("webhooks/", include("cs_webhooks.urls"))]

# The service behind the receiver `outage` is down for this part of every period, until the load
# ends. That is longer than the receiver's tries would last.
PERIOD_SECONDS = 20
DOWN_FROM_SECONDS = 2
DOWN_UNTIL_SECONDS = 12
LOAD_HAS_ENDED = settings.SOAK_FOLDER / "load-has-ended"
# The service is also down until its first outage, which a slow machine could otherwise miss.
HAS_HAD_AN_OUTAGE = settings.SOAK_FOLDER / "has-had-an-outage"
TASK_SECONDS = 0.6

_loaded_at = time.monotonic()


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


def _is_service_down():
    if not HAS_HAD_AN_OUTAGE.exists():
        return True
    phase = (time.monotonic() - _loaded_at) % PERIOD_SECONDS
    return DOWN_FROM_SECONDS <= phase < DOWN_UNTIL_SECONDS and not LOAD_HAS_ENDED.exists()


def _is_for(name):
    return lambda event: name in event.subject["gated"]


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


@receiver(event_received, when=_is_for("limited"), concurrency=LIMITS["limited"])
def limited(event, **kwargs):
    with journal.running("limited", event.uid, event.subject["step"]):
        time.sleep(2 * event.subject["seconds"])


@receiver(event_received, when=_is_for("outage"), outage_after=3, retry_delays=[1] * 8)
def outage(event, **kwargs):
    with journal.running("outage", event.uid, event.subject["step"]):
        time.sleep(event.subject["seconds"])
        if _is_service_down():
            raise RetryAfter(1)


@receiver([receiver_down, receiver_recovered])
def alert(signal, since, **kwargs):
    with journal.running(signal.name, since.isoformat(), 0):
        time.sleep(0.05)
    HAS_HAD_AN_OUTAGE.touch()


def prune_slowly(run):
    """The real task is over too soon for a fault to hit it."""
    with journal.running("task", run.name, 0):
        time.sleep(TASK_SECONDS)
        prune_on_schedule(run)


register_task("prune", f"{__name__}.prune_slowly")


@receiver(burst_settled, atomic=True, quiet=0.2, max_wait=1)
def burst(events, **kwargs):
    with journal.running("burst", events[0].uid, events[0].subject["step"]):
        Effect.objects.bulk_create(_effect("burst", event) for event in events)
        _behave("burst", events[0])
