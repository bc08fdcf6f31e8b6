"""Reporting the end of a call that was abandoned when its time ran out.

Its result is ignored, but it may have had an effect outside the database. If a later event has
been handled meanwhile, that effect may have undone the later one's.
"""

import logging
from collections.abc import Sequence
from typing import TypedDict

from django.db.models import Q
from django.utils import timezone

from ...models import Call, CallState, Gate, Job
from ..queues import gates
from ..rules.transitions import Outcome
from .state import RunningCall

logger = logging.getLogger("cs_webhooks")


class LateCall(TypedDict):
    """`Gate.late_call`."""

    #: The job of the abandoned call, and the later job whose call had started, as in "#12".
    job: str
    later_job: str
    #: In Unix seconds.
    ended: float


def note_late_end(calls: Sequence[RunningCall]) -> None:
    first = calls[0]
    name = first.call.receiver
    text = "The abandoned call of %s on %s has ended, and its result is ignored"
    logger.warning(text, name, first.run.job, extra={**first.run.job.log_fields, "receiver": name})
    for run, _ in calls:
        later = _find_later_started_job(run.job, name)
        if later:
            _report_wrong_order(name, run.job, later)


def _find_later_started_job(job: Job, name: str) -> int | None:
    later_jobs = type(job).objects.filter(resource=job.resource, pk__gt=job.pk).values("pk")
    calls = Call.objects.filter(receiver=name, **{f"{job._meta.model_name}__in": later_jobs})
    has_started = Q(state=CallState.RUNNING) | Q(tries__gt=0) | Q(outcome=Outcome.FAILED)
    # A call that `when` declines uses a try, and does not reach the receiver.
    started = calls.filter(has_started).exclude(outcome=Outcome.SKIPPED)
    return started.order_by("position").values_list("position", flat=True).last()


def _report_wrong_order(name: str, job: Job, later_id: int) -> None:
    prefix = "#" if job.foreign_key == "delivery_id" else "burst #"
    late_call = LateCall(
        job=f"{prefix}{job.pk}", later_job=f"{prefix}{later_id}", ended=timezone.now().timestamp()
    )
    text = "The abandoned call of %s on %s ended after its call on %s had started, and may undo it"
    log_fields = {**job.log_fields, "receiver": name}
    logger.error(text, name, late_call["job"], late_call["later_job"], extra=log_fields)

    def store(gate: Gate) -> None:
        gate.late_call = late_call

    gates.change_gate(name, store)
