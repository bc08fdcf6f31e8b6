"""Labelling a receiver's calls as soon as its gate closes, so that the log shows why they wait."""

from functools import partial

from django.db.models import Q, QuerySet
from django.utils import timezone

from ...models import Burst, Call, CallState, Delivery, Job
from ...models.choices import BEHIND_STATES
from ...models.transactions import retry_on_db_error, short_transaction
from ...receivers.catalog import Catalog
from ..rules.blockers import Blockers, apply_blockers
from ..rules.transitions import CallSnapshot, Outcome
from ..storage import job_writer, notices

#: The calls beyond this many are labelled by their own runs, as they come due.
_LABELLED_AT_ONCE = 500


def label_as_down(name: str, catalog: Catalog) -> None:
    states = (CallState.RETRYING, CallState.THROTTLED, CallState.BATCHING)
    waiting = Call.objects.filter(receiver=name, state__in=states)
    # The label ends the wait for a retry, so a call that could not be a probe is left alone.
    waiting = waiting.exclude(outcome=Outcome.MISSING)
    waiting = waiting.exclude(signal__in=catalog.list_signals_without_outages(name))
    label_soonest(waiting, CallState.RECEIVER_DOWN)


def label_soonest(calls: QuerySet[Call], state: CallState) -> None:
    """Label those of a receiver's `calls` that are due soonest. Running jobs are left alone."""
    soonest = calls.filter(line__isnull=False).order_by("due_at")[:_LABELLED_AT_ONCE]
    for delivery_id, position, number in soonest.values_list("delivery", "position", "number"):
        model = Delivery if delivery_id else Burst
        job = retry_on_db_error(partial(_label_call, model, position, number, state))
        if job:
            # A call in a queue no longer holds back the news of another call's failure.
            notices.send_notices_of(job)


@short_transaction()
def _label_call(model: type[Job], pk: int, number: int, state: CallState) -> Job | None:
    """Return the job if it now has a failure to announce."""
    failed = []

    def label(call: CallSnapshot) -> CallSnapshot:
        if call.state == CallState.FAILED and not call.announced:
            failed.append(call)
        if call.number != number or call.state in BEHIND_STATES:
            return call
        return apply_blockers(call, Blockers(gates={call.key: state}), timezone.now())

    job = job_writer.lock_job(model, pk, Q(held_resource__isnull=True))
    if job:
        job_writer.amend(job, label)
    return job if failed else None
