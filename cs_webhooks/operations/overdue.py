"""Work that could run and has not: since when, and what keeps it waiting.

A job is due from its `next_attempt_at`. A call in a receiver's queue gives its job no such time.
That call is due from when both it and its gate were ready.
"""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import product
from typing import NamedTuple

from django.db.models import QuerySet, Subquery
from django.db.models.functions import Coalesce
from django.utils import timezone
from django.utils.translation import gettext as _

from ..models import Burst, Call, CallState, Delivery, Job, Process
from ..models.choices import QUEUE_STATES
from ..receivers.catalog import Catalog, Limits
from . import threads
from .findings import Finding, name_job
from .health import age, identify_invocation
from .waits import Cause, GateState

#: A call in one of these states has the start or the end of a try as its `changed_at`.
_TRIED_STATES = (
    *(CallState.RUNNING, CallState.SUCCEEDED, CallState.FAILED),
    *(CallState.RETRYING, CallState.POSTPONED),
)


class DueWork(NamedTuple):
    since: datetime
    model: type[Job]
    resource: str
    #: The receiver in whose queue it waits. Empty for a job that is due itself.
    receiver: str = ""


def list_due_work(queues: dict[str, GateState], catalog: Catalog) -> list[DueWork]:
    """Return the first due job of each kind and the first call of each open queue, oldest first."""
    found = []
    for model in (Delivery, Burst):
        due = model.objects.filter(next_attempt_at__lte=timezone.now()).order_by("next_attempt_at")
        job = due.only("next_attempt_at", "resource").first()
        if job and job.next_attempt_at:
            found.append(DueWork(job.next_attempt_at, model, job.resource))
    for name, state in queues.items():
        if state.is_open:
            found += _list_first_calls(catalog.list_names(name), state)
    return sorted(found, key=lambda work: work.since)


def find_oldest(due_work: Sequence[DueWork], model: type[Job]) -> DueWork | None:
    return next((work for work in due_work if work.model is model), None)


def about_overdue_work(
    due_work: Sequence[DueWork],
    running: Sequence[Call],
    processes: Sequence[Process],
    catalog: Catalog,
    max_overdue: float,
) -> Iterator[Finding]:
    texts: dict[type[Job], str] = {
        Delivery: _("A delivery has been due for {seconds:.0f} s."),
        Burst: _("A burst has been due for {seconds:.0f} s."),
    }
    # A call that has begun only lately cannot be what has kept the work waiting.
    long_calls = [call for call in running if age(call.changed_at) > max_overdue / 2]
    for model, text in texts.items():
        work = find_oldest(due_work, model)
        if work is None or age(work.since) <= max_overdue:
            continue
        sentences = [text.format(seconds=age(work.since))]
        if work.receiver:
            sentences.append(_("It is in the queue of {name}.").format(name=work.receiver))
        sentences.append(
            _blame_call_on_resource(work, long_calls)
            or threads.blame_threads(work.receiver, long_calls, processes)
            or _blame_processes(processes, running, catalog, max_overdue)
        )
        yield Finding("overdue", " ".join(sentences), is_problem=True)


def about_full_receivers(
    queues: dict[str, GateState], running: Sequence[Call], catalog: Catalog, max_overdue: float
) -> Iterator[Finding]:
    """Warn of each queue that stands still because long calls take up its `concurrency`."""
    text = _(
        "The receiver {name} is at its concurrency limit, and its calls wait behind one that has "
        "been running for {seconds:.0f} s on {job}. Give it a timeout, or a higher concurrency."
    )
    for name, state in queues.items():
        own = [call for call in running if catalog.get_present_name(call.receiver) == name]
        is_stuck = bool(own) and all(age(call.changed_at) > max_overdue for call in own)
        if state.wait.cause is Cause.CONCURRENCY and is_stuck:
            message = text.format(name=name, seconds=age(own[0].changed_at), job=name_job(own[0]))
            yield Finding("long_call", message, name, delivery_id=own[0].delivery_id)


def _list_first_calls(names: Sequence[str], state: GateState) -> Iterator[DueWork]:
    """Yield the first call of an open queue in each of its states, if that call could start."""
    now = timezone.now()
    gate = state.gate
    gate_times = [gate.opened_at, gate.next_probe_at, gate.next_start_at, gate.rate_limited_until]
    if state.limits.limits_starts:
        # However long such a queue is, it is on time for as long as it moves.
        gate_times += map(_find_latest_try, names)
    open_since = [time for time in gate_times if time and time <= now]
    for name, call_state in product(names, QUEUE_STATES):
        calls = Call.objects.filter(receiver=name, state=call_state, due_at__lte=now)
        calls = calls.order_by("position")
        resource = Coalesce("delivery__resource", "burst__resource")
        first = calls.annotate(resource=resource).first()
        if first is None:
            continue
        since = max([_find_ready_time(first, calls, state.limits), *open_since])
        if since <= now:
            yield DueWork(since, Burst if first.burst_id else Delivery, first.resource, names[0])


def _find_ready_time(first: Call, queue: QuerySet[Call], limits: Limits) -> datetime:
    """Return from when the first call could start. It waits until its batch is full or due."""
    ready_at = max(first.due_at or first.changed_at, first.changed_at)
    if not limits.batch_size:
        return ready_at
    last_of_batch = queue.values_list("due_at", flat=True)[limits.batch_size - 1 :][:1]
    start_by = ready_at + timedelta(seconds=limits.batch_wait)
    return max(ready_at, min([start_by, *filter(None, last_of_batch)]))


def _find_latest_try(name: str) -> datetime | None:
    """Return when a try of this receiver last began or ended."""
    calls = Call.objects.filter(receiver=name, changed_at__lte=timezone.now())
    times = calls.order_by("-changed_at").values("changed_at")
    latest = [Subquery(times.filter(state=state)[:1]) for state in _TRIED_STATES]
    return max(filter(None, Call.objects.values_list(*latest).first() or ()), default=None)


def _blame_call_on_resource(work: DueWork, long_calls: Sequence[Call]) -> str:
    holder = work.model.objects.filter(held_resource=work.resource).only("pk").first()
    if holder is None:
        return ""
    # Of a batch, `long_calls` has only one call, which may be on another delivery.
    calls = Call.objects.filter(state=CallState.RUNNING, **{holder.foreign_key: holder.pk})
    call = calls.first()
    if call is None or identify_invocation(call) not in map(identify_invocation, long_calls):
        return ""
    text = _(
        "It waits behind {job}, on which the receiver {name} has been running for {seconds:.0f} s. "
        "Give that receiver a timeout. If it hangs, restart its process."
    )
    return text.format(job=name_job(call), name=call.receiver, seconds=age(call.changed_at))


def _blame_processes(
    processes: Sequence[Process], running: Sequence[Call], catalog: Catalog, max_overdue: float
) -> str:
    if not processes:
        return _("No dispatcher or worker is running it. Start manage.py cs_webhooks_worker.")
    latest_tries = map(_find_latest_try, {each.name for each in catalog.list_receivers()})
    if running or any(time and age(time) <= max_overdue for time in latest_tries):
        return _("The live processes are not keeping up.")
    return _(
        "The live processes are making no calls. Read their logs, and restart them, or start "
        "manage.py cs_webhooks_worker."
    )
