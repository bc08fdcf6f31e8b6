"""Parking a receiver's calls as soon as its gate closes, so that the log shows why they wait."""

from collections.abc import Callable
from functools import partial

from django.db.models import Q, QuerySet
from django.utils import timezone

from ...models import Burst, Call, CallState, Delivery, Job
from ...models.locks import retry_on_db_error, short_transaction
from ..rules.blockers import Blockers, apply_blockers
from ..rules.transitions import CallSnapshot
from ..storage import job_writer, notices

#: The calls beyond this many are parked by their own runs, as they come due.
_PARKED_AT_ONCE = 500

#: Given a call's key, returns what blocks that call.
BlockersFor = Callable[[str], Blockers]


def park_soonest(calls: QuerySet[Call], receiver: str, blockers_for: BlockersFor) -> None:
    """Park those of a receiver's `calls` that are due soonest. Running jobs are left alone."""
    soonest = calls.filter(line__isnull=False).order_by("due_at")[:_PARKED_AT_ONCE]
    for delivery_id, position in soonest.values_list("delivery", "position"):
        model = Delivery if delivery_id else Burst
        job = retry_on_db_error(partial(_park_calls_of, model, position, receiver, blockers_for))
        if job:
            # A parked call no longer holds back the news of another call's failure.
            notices.send_notices_of(job)


@short_transaction()
def _park_calls_of(
    model: type[Job], pk: int, receiver: str, blockers_for: BlockersFor
) -> Job | None:
    def park(call: CallSnapshot) -> CallSnapshot:
        if call.receiver != receiver or call.state == CallState.WAITING:
            return call
        return apply_blockers(call, blockers_for(call.key), timezone.now())

    job = job_writer.lock_job(model, pk, Q(held_resource__isnull=True))
    if job:
        job_writer.amend(job, park)
    return job
