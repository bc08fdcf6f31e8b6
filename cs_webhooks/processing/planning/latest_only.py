"""`latest_only`: a new delivery skips the calls ahead of its own that it fully supersedes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from ...events import InvalidPayload
from ...events.superseding import comes_after, covers
from ...models import Call, Delivery, Job
from ...models.history import COLUMNS
from ...receivers.catalog import AnyReceiver, Catalog, get_signal_name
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
    catalog: Catalog,
) -> Superseded:
    """Skip the earlier calls that the job's unfinished `calls` supersede."""
    superseded = Superseded()
    # A call whose filter raised may never get the event, so it cannot stand in for another.
    calls = [call for call in calls if call.key in matches and not matches[call.key].error]
    function_names = {matches[call.key].receiver.line_name for call in calls}
    receivers = _find_latest_only_receivers(function_names, catalog)
    if not receivers or not isinstance(job, Delivery):
        return superseded
    # A refill's listing may be older than a webhook that is still waiting for the CDN.
    if job.only_receiver:
        return superseded
    replacements = {call.line: [job.pk, call.number] for call in calls if call.line}
    for earlier in _find_superseded_deliveries(job, replacements):
        keys = {
            f"{get_signal_name(receiver)}:{name}"
            for receiver in receivers
            if _may_skip(receiver, earlier)
            for name in catalog.list_names(receiver.name)
        }
        locked = job_writer.lock_job(Delivery, earlier.pk) if keys else None
        if locked:
            job_writer.amend(locked, partial(_skip, keys, replacements, superseded))
            superseded.jobs.append(locked)
    return superseded


def _find_latest_only_receivers(
    function_names: Collection[str], catalog: Catalog
) -> list[AnyReceiver]:
    """Return the functions' receivers on every signal, as an unpublish can skip a publish."""
    return [
        receiver
        for receiver in catalog.list_receivers()
        if receiver.line_name in function_names
        and any(each.latest_only for each in receiver.options)
    ]


def _find_superseded_deliveries(delivery: Delivery, lines: Collection[str]) -> list[Delivery]:
    ahead = Call.objects.filter(line__in=lines, position__lt=delivery.pk)
    ids = set(ahead.values_list("position", flat=True))
    rows = Delivery.objects.filter(pk__in=ids).only(*COLUMNS).order_by("pk")
    return [row for row in rows if comes_after(delivery, row) and covers(delivery, row)]


def _may_skip(receiver: AnyReceiver, delivery: Delivery) -> bool:
    """With stacked decorators, each one that matches the delivery must have `latest_only`."""
    wanting_every_event = [each for each in receiver.options if not each.latest_only]
    try:
        return not any(
            options.matches(delivery.event, delivery.endpoint) for options in wanting_every_event
        )
    except InvalidPayload:
        return False


def _skip(
    keys: Collection[str],
    replacements: Mapping[str, list[int]],
    superseded: Superseded,
    call: CallSnapshot,
) -> CallSnapshot:
    """`replacements` has, for each line, the delivery id and number of the call that stays."""
    if call.key not in keys or not call.line or call.line not in replacements:
        return call
    superseded.calls.append(call)
    return transitions.supersede(call, replacements[call.line])
