"""Unfinished calls whose receiver no live process has, as after a rename or a removal."""

import shlex
from collections.abc import Iterable, Iterator
from datetime import datetime

from django.db.models import QuerySet
from django.db.models.functions import Coalesce
from django.utils import timezone
from django.utils.translation import ngettext

from ..models import Call, CallState
from ..models.choices import FINISHED_STATES
from ..receivers.catalog import Catalog
from .findings import Finding
from .health import age
from .receivers import MAX_COUNTED_CALLS, capped, count_up_to_cap, find_names_in_log

#: A deploy may leave a receiver without a process for this long.
GRACE_SECONDS = 120

WAITING_STATES = tuple(
    state for state in CallState if state not in (*FINISHED_STATES, CallState.RUNNING)
)


def about_stranded_calls(
    catalog: Catalog, grace_seconds: float = GRACE_SECONDS
) -> Iterator[Finding]:
    for name in find_names_in_log():
        if catalog.is_connected(name):
            continue
        calls = Call.objects.filter(receiver=name)
        counts = count_up_to_cap(calls)
        states = [state for state in WAITING_STATES if counts[state]]
        if states and not 0 <= age(_guess_when_it_went(calls, states)) < grace_seconds:
            message = _word_finding(name, sum(counts[state] for state in states))
            yield Finding("stranded", message, name, is_problem=True, to_discard=WAITING_STATES)


def _guess_when_it_went(calls: QuerySet[Call], states: Iterable[str]) -> datetime:
    """Nothing records that. It was there for its oldest waiting call, and for its last success."""
    in_order = calls.order_by("changed_at")
    # Each try that finds the receiver missing moves `changed_at`.
    times = in_order.values_list(Coalesce("planned_at", "changed_at"), flat=True)
    planned = [time for state in states for time in times.filter(state=state)[:MAX_COUNTED_CALLS]]
    successes = in_order.filter(state=CallState.SUCCEEDED).values_list("changed_at", flat=True)
    oldest: datetime = min(planned, default=timezone.now())
    return max(oldest, successes.last() or oldest)


def _word_finding(name: str, count: int) -> str:
    text = ngettext(
        "No live process has the receiver {name}, which has {count} unfinished call. If it was "
        "renamed or moved, give it previous_names=[{name!r}]. If it is gone, run manage.py "
        "cs_webhooks_discard --receiver {argument} or use Discard on the Receivers page.",
        "No live process has the receiver {name}, which has {count} unfinished calls. If it was "
        "renamed or moved, give it previous_names=[{name!r}]. If it is gone, run manage.py "
        "cs_webhooks_discard --receiver {argument} or use Discard on the Receivers page.",
        count,
    )
    return text.format(name=name, count=capped(count), argument=shlex.quote(name))
