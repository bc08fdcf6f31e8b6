"""Threads that are not free: those lost to calls that nobody waits for, and a slow receiver's."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from datetime import timedelta

from django.utils import timezone
from django.utils.translation import gettext as _
from django.utils.translation import ngettext

from ..models import Call, Delivery, Process
from ..models.choices import PARKED_STATES
from ..processing.host.lost_threads import MAX_ABANDONED_CALLS
from ..receivers.registry import receivers_for
from .findings import Finding
from .health import age

#: A call is slow, and a due delivery has been kept waiting, after this long.
SLOW_SECONDS = 0.5
_DELIVERIES_SAMPLED = 20


def about_lost_threads(processes: Sequence[Process]) -> Iterator[Finding]:
    for process in processes:
        for name, count in _count_lost(process, "timeout").items():
            is_at_limit = count >= MAX_ABANDONED_CALLS
            text = _word_abandoned_calls(count, is_at_limit)
            message = text.format(name=name, count=count, process=process)
            yield Finding("lost_threads", message, name, is_problem=is_at_limit)
        for name, count in _count_lost(process, "discard").items():
            text = ngettext(
                "The receiver {name} still takes up {count} thread of {process}, with a call that "
                "was discarded or taken over. Restart that process, and give the receiver a "
                "timeout.",
                "The receiver {name} still takes up {count} threads of {process}, with calls that "
                "were discarded or taken over. Restart that process, and give the receiver a "
                "timeout.",
                count,
            )
            message = text.format(name=name, count=count, process=process)
            yield Finding("lost_threads", message, name)


def about_filled_threads(
    running: Sequence[Call], processes: Sequence[Process], due_receivers: Collection[str]
) -> Iterator[Finding]:
    """Warn of one receiver that has all threads. `due_receivers` are those with an open queue."""
    names = {call.receiver for call in running}
    is_slow = any(age(call.changed_at) > SLOW_SECONDS for call in running)
    if len(names) != 1 or not is_slow or len(running) < _count_fewest_threads(processes):
        return
    [name] = names
    if set(due_receivers) - names or _has_due_delivery_for_others(name):
        text = _(
            "The receiver {name} keeps all threads busy while other receivers' calls are due. "
            "Give it the option concurrency, with a number below the number of threads."
        )
        yield Finding("fills_threads", text.format(name=name), name)


def blame_threads(receiver: str, long_calls: Sequence[Call], processes: Sequence[Process]) -> str:
    """Say why no thread takes overdue work, or return "". The work is in `receiver`'s queue."""
    for process in processes:
        if _count_lost(process, "timeout")[receiver] >= MAX_ABANDONED_CALLS:
            text = _("That receiver has too many abandoned calls in {process}, so restart that.")
            return text.format(process=process)
    # An abandoned call is not among these, because it does not keep one of the runner's threads.
    taken = Counter(call.receiver for call in long_calls)
    for process in processes:
        taken += _count_lost(process, "discard")
    if taken.total() < _count_fewest_threads(processes):
        return ""
    text = _(
        "The threads are taken up by long calls of {names}. Set the options timeout and "
        "concurrency there. If the calls hang, restart their process."
    )
    return text.format(names=", ".join(sorted(taken)))


def _word_abandoned_calls(count: int, is_at_limit: bool) -> str:
    if is_at_limit:
        return _(
            "The receiver {name} has {count} abandoned calls in {process}, which makes no more of "
            "its calls until one ends. Restart that process, and give each of the receiver's "
            "network requests a timeout."
        )
    return ngettext(
        "The receiver {name} has {count} abandoned call in {process}: it timed out, and still "
        "runs. If it never ends, restart that process.",
        "The receiver {name} has {count} abandoned calls in {process}: they timed out, and still "
        "run. If they never end, restart that process.",
        count,
    )


def _count_lost(process: Process, cause: str) -> Counter[str]:
    """Count by receiver. A thread that was lost before it called any has none."""
    lost = process.lost_threads or ()
    return Counter(each["receiver"] for each in lost if each["cause"] == cause and each["receiver"])


def _count_fewest_threads(processes: Sequence[Process]) -> int:
    """A webhook waits for the threads of the process that took it, even if another is idle."""
    return max(min((process.threads for process in processes), default=1), 1)


def _has_due_delivery_for_others(name: str) -> bool:
    """Look among the oldest deliveries that lack nothing but a thread."""
    now = timezone.now()
    held = Delivery.objects.filter(held_resource__isnull=False).values("held_resource")
    due = Delivery.objects.filter(next_attempt_at__lt=now - timedelta(seconds=SLOW_SECONDS))
    oldest_first = due.exclude(resource__in=held).order_by("next_attempt_at", "pk")
    sample = list(oldest_first.only("event_type", "progress")[:_DELIVERIES_SAMPLED])
    for delivery in sample:
        # An unplanned delivery has no calls yet, so the receivers of its type stand for them.
        is_unplanned = delivery.progress is None
        if is_unplanned and any(each.name != name for each in receivers_for(delivery)):
            return True
    due_calls = Call.objects.filter(delivery__in=sample, due_at__lte=now)
    return due_calls.exclude(state__in=PARKED_STATES).exclude(receiver=name).exists()
