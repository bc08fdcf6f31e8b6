"""Noticing a slow receiver that keeps every thread busy while other receivers' calls are due."""

from datetime import timedelta

from django.db.models import Min
from django.utils import timezone

from ..models import Call, CallState, Delivery, Job, Status
from ..models.choices import PARKED_STATES
from ..processing.host import peers
from ..receivers.registry import receivers_for

#: A call is slow, and a due delivery has been kept waiting, after this long.
SLOW_SECONDS = 0.5
_DELIVERIES_SAMPLED = 20


def find_receiver_filling_threads() -> str | None:
    """Return the receiver that does so at this moment. Its calls may not return for a long time."""
    waiting = _sample_waiting_deliveries()
    running = _list_running_calls() if waiting else []
    began_before = timezone.now() - timedelta(seconds=SLOW_SECONDS)
    if not any(call.changed_at < began_before for call in running):
        return None
    name = running[0].receiver
    return name if _fills_threads(name, [call.receiver for call in running], waiting) else None


def _fills_threads(name: str, running_names: list[str], waiting: list[Delivery]) -> bool:
    if set(running_names) != {name}:
        return False
    # A webhook waits for the threads of the process that took it, even if another process is idle.
    threads = peers.live().aggregate(fewest=Min("threads"))["fewest"] or 1
    return len(running_names) >= threads and _has_work_for_others(name, waiting)


def _sample_waiting_deliveries() -> list[Delivery]:
    """Return the oldest deliveries that lack nothing but a thread."""
    held = Delivery.objects.filter(held_resource__isnull=False).values("held_resource")
    due_before = timezone.now() - timedelta(seconds=SLOW_SECONDS)
    waiting = Delivery.objects.filter(next_attempt_at__lt=due_before).exclude(resource__in=held)
    oldest_first = waiting.order_by("next_attempt_at", "pk")
    return list(oldest_first.only("event_type", "progress")[:_DELIVERIES_SAMPLED])


def _list_running_calls(other_than: Job | None = None) -> list[Call]:
    leased = Delivery.objects.filter(status=Status.PROCESSING, next_attempt_at__gt=timezone.now())
    if isinstance(other_than, Delivery):
        leased = leased.exclude(pk=other_than.pk)
    return list(Call.objects.filter(delivery__in=leased.values("pk"), state=CallState.RUNNING))


def _has_work_for_others(name: str, waiting: list[Delivery]) -> bool:
    for delivery in waiting:
        # An unplanned delivery has no calls yet, so the receivers of its type stand for them.
        is_unplanned = delivery.progress is None
        if is_unplanned and any(each.name != name for each in receivers_for(delivery)):
            return True
    due_calls = Call.objects.filter(delivery__in=waiting, due_at__lte=timezone.now())
    return due_calls.exclude(state__in=PARKED_STATES).exclude(receiver=name).exists()
