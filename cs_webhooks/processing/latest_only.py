"""`latest_only`: a delivery skips the calls ahead of its own, if it leaves nothing of theirs."""

from collections.abc import Collection
from functools import partial

from .. import models
from ..events import InvalidPayload
from ..events.superseding import comes_after, covers
from ..models import Delivery, Job
from ..models.history import COLUMNS
from ..receivers.registry import Receiver, all_receivers
from . import store, transitions
from .jobs import Matches
from .peers import RemoteReceiver
from .transitions import CallSnapshot


def skip_superseded(
    job: Job, calls: list[CallSnapshot], matches: Matches, absent: list[RemoteReceiver]
) -> list[Job]:
    """Returns the earlier deliveries that it has changed."""
    sure = [c for c in calls if c.key in matches and not matches[c.key].error]
    names = {matches[call.key].receiver.line for call in sure}
    known: list[Receiver | RemoteReceiver] = [*all_receivers(), *absent]
    receivers = [r for r in known if r.line in names and any(o.latest_only for o in r.options)]
    if not (receivers and isinstance(job, Delivery)):
        return []
    lines = {call.line for call in sure}
    ahead = models.Call.objects.filter(line__in=lines, position__lt=job.pk)
    ids = set(ahead.values_list("position", flat=True))
    amended = []
    for row in Delivery.objects.filter(pk__in=ids).only(*COLUMNS).order_by("pk"):
        outdated = comes_after(job, row) and covers(job, row)
        if outdated and (keys := {each.key for each in receivers if _may_skip(each, row)}):
            amended.append(store.amend(Delivery, row.pk, partial(_skip, keys, lines)))
    return [each for each in amended if each]


def _may_skip(receiver: Receiver | RemoteReceiver, row: Delivery) -> bool:
    """Of stacked decorators, each that can have let the row in must allow it."""
    try:
        others = (each for each in receiver.options if not each.latest_only)
        return not any(each.matches(row.event, row.endpoint) for each in others)
    except InvalidPayload:
        return False


def _skip(keys: Collection[str], lines: Collection[str | None], call: CallSnapshot) -> CallSnapshot:
    return transitions.supersede(call) if call.key in keys and call.line in lines else call
