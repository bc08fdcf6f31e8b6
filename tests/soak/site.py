"""The URLs and the receivers. Each event's fields say how they are to behave."""

import os
import time
from bisect import bisect
from contextlib import suppress

from django.conf import settings
from django.dispatch import receiver
from django.urls import include, path

from cs_webhooks.exceptions import PartialFailure, RateLimited, RetryAfter
from cs_webhooks.operations.housekeeping import prune_on_schedule
from cs_webhooks.processing.schedule.scheduler import register_task
from cs_webhooks.signals import burst_settled, event_received, receiver_down, receiver_recovered

from . import journal
from .audit import LIMITS, STARTS_A_SECOND
from .models import Effect, Start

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
TIMEOUT_SECONDS = 1
#: From each of these times on, new processes have the receiver `renamed` under another name.
RENAMED_AFTER_SECONDS = (4, 8, 30, 60, 120, 240)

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
    return event.subject["step"]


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


@receiver(event_received, when=_is_for("dependant"), after=[plain, atomic])
def dependant(event, delivery, **kwargs):
    with journal.running("dependant", *journal.identify(event)):
        # With a wrong result the call never gets through, which the audit reports.
        assert delivery.get_result(atomic) == event.subject["step"]
        _behave("dependant", event)


def _behave_as_a_batch(name, events, deliveries):
    """An even step fails the whole batch, and an odd one only its own delivery."""
    time.sleep(events[0].subject["seconds"])
    failures = {}
    for event, delivery in zip(events, deliveries, strict=True):
        if _at_most(event.subject["failures"].get(name, 0), name, event):
            failures[delivery] = RuntimeError("on purpose")
            if event.subject["step"] % 2 == 0:
                raise failures[delivery]
    if failures:
        raise PartialFailure(failures)


@receiver(
    event_received,
    when=_is_for("batched"),
    after=plain,
    batch_size=8,
    batch_wait=5,
    concurrency=LIMITS["batched"],
)
def batched(events, deliveries, **kwargs):
    with journal.running_batch("batched", [journal.identify(event) for event in events]):
        _behave_as_a_batch("batched", events, deliveries)


@receiver(event_received, when=_is_for("atomic_batch"), atomic=True, batch_size=5, rate_limit="9/s")
def atomic_batch(events, deliveries, **kwargs):
    with journal.running_batch("atomic_batch", [journal.identify(event) for event in events]):
        Effect.objects.bulk_create(_effect("atomic_batch", event) for event in events)
        _behave_as_a_batch("atomic_batch", events, deliveries)


@receiver(event_received, when=_is_for("rated"), rate_limit=f"{STARTS_A_SECOND}/s")
def rated(event, delivery, **kwargs):
    with journal.running("rated", *journal.identify(event)):
        # A busy or frozen process can get here any time later, so the app's own time counts.
        call = delivery.calls.filter(receiver=f"{__name__}.rated", state="running").first()
        if call:
            Start.objects.create(at=call.changed_at)
        if _at_most(event.subject["failures"].get("rated", 0), "rated", event):
            raise RateLimited(0.3)


@receiver(event_received, when=_is_for("timed"), atomic=True, timeout=TIMEOUT_SECONDS)
def timed(event, **kwargs):
    """A call that hangs returns in the end, and must then commit nothing."""
    with journal.running("timed", *journal.identify(event)):
        _effect("timed", event).save()
        if _at_most(event.subject["failures"].get("timed", 0), "timed", event):
            time.sleep(1.5 * TIMEOUT_SECONDS)


def renamed(event, **kwargs):
    with journal.running("renamed", *journal.identify(event)):
        _behave("renamed", event)


def _connect_under_the_present_name():
    deploys = bisect(RENAMED_AFTER_SECONDS, time.monotonic() - _loaded_at)
    *previous, present = names = [f"renamed{number}" for number in range(deploys + 1)]
    for name in names:
        event_received.disconnect(dispatch_uid=name)
    event_received.connect(
        renamed, dispatch_uid=present, previous_names=previous, when=_is_for("renamed")
    )


os.register_at_fork(after_in_child=_connect_under_the_present_name)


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
