"""`latest_only`: a new delivery skips the calls ahead of its own that it fully supersedes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial

from ...events import InvalidPayload
from ...events.superseding import comes_after, covers
from ...models import Call, Delivery, Job
from ...models.history import COLUMNS
from ...receivers.registry import ConnectedReceiver, all_receivers
from ..host.peers import RemoteReceiver
from ..rules import transitions
from ..rules.transitions import CallSnapshot
from ..storage import job_writer
from .matching import Matches


@dataclass
class Superseded:
    #: The calls that were skipped, as they were before.
    calls: list[CallSnapshot] = field(default_factory=list)
    #: The deliveries that they belong to.
    jobs: list[Job] = field(default_factory=list)


def skip_superseded_calls(
    job: Job,
    calls: Sequence[CallSnapshot],
    matches: Matches,
    remote_receivers: Sequence[RemoteReceiver],
) -> Superseded:
    """Skip the earlier calls that the job's unfinished `calls` supersede."""
    superseded = Superseded()
    # A call whose filter raised may never get the event, so it cannot stand in for another.
    calls = [call for call in calls if call.key in matches and not matches[call.key].error]
    function_names = {matches[call.key].receiver.line_name for call in calls}
    receivers = _find_latest_only_receivers(function_names, remote_receivers)
    if not receivers or not isinstance(job, Delivery):
        return superseded
    # A refill's listing may be older than a webhook that is still waiting for the CDN.
    if job.only_receiver:
        return superseded
    lines = {call.line for call in calls if call.line}
    for earlier in _find_superseded_deliveries(job, lines):
        keys = {receiver.key for receiver in receivers if _may_skip(receiver, earlier)}
        locked = job_writer.lock_job(Delivery, earlier.pk) if keys else None
        if locked:
            job_writer.amend(locked, partial(_skip, keys, lines, superseded))
            superseded.jobs.append(locked)
    return superseded


def _find_latest_only_receivers(
    function_names: Collection[str], remote_receivers: Sequence[RemoteReceiver]
) -> list[ConnectedReceiver | RemoteReceiver]:
    """Return the functions' receivers on every signal, as an unpublish can skip a publish."""
    known: list[ConnectedReceiver | RemoteReceiver] = [*all_receivers(), *remote_receivers]
    return [
        receiver
        for receiver in known
        if receiver.line_name in function_names
        and any(each.latest_only for each in receiver.options)
    ]


def _find_superseded_deliveries(delivery: Delivery, lines: Collection[str]) -> list[Delivery]:
    ahead = Call.objects.filter(line__in=lines, position__lt=delivery.pk)
    ids = set(ahead.values_list("position", flat=True))
    rows = Delivery.objects.filter(pk__in=ids).only(*COLUMNS).order_by("pk")
    return [row for row in rows if comes_after(delivery, row) and covers(delivery, row)]


def _may_skip(receiver: ConnectedReceiver | RemoteReceiver, delivery: Delivery) -> bool:
    """With stacked decorators, each one that matches the delivery must have `latest_only`."""
    wanting_every_event = [each for each in receiver.options if not each.latest_only]
    try:
        return not any(
            options.matches(delivery.event, delivery.endpoint) for options in wanting_every_event
        )
    except InvalidPayload:
        return False


def _skip(
    keys: Collection[str], lines: Collection[str], superseded: Superseded, call: CallSnapshot
) -> CallSnapshot:
    if call.key not in keys or call.line not in lines:
        return call
    superseded.calls.append(call)
    return transitions.supersede(call)
