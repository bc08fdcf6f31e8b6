"""Why a retry or replay leaves out some of the deliveries that an operator chose."""

from collections import Counter

from django.db import models
from django.db.models import Count, QuerySet
from django.utils.translation import gettext_lazy as _

from ..models import Delivery, Status, Trigger
from .reruns import Selection, is_eligible


class LeftOut(models.TextChoices):
    """Each label completes the sentence "Left out because ..."."""

    SUCCEEDED = "succeeded", _("they have succeeded")
    SKIPPED = "skipped", _("they were skipped as superseded")
    NEVER_RUNS = "never_runs", _("they are duplicates or were rejected")
    RUNNING = "running", _("they are running now")
    WAITING = "waiting", _("they are already waiting to run")
    NOTHING_FOR_RECEIVER = "nothing_for_receiver", _("the receiver has nothing to do on them")


_REASON_BY_STATUS: dict[str, LeftOut] = {
    Status.SUCCEEDED: LeftOut.SUCCEEDED,
    Status.SKIPPED: LeftOut.SKIPPED,
    Status.DUPLICATE: LeftOut.NEVER_RUNS,
    Status.REJECTED: LeftOut.NEVER_RUNS,
    Status.PROCESSING: LeftOut.RUNNING,
}


def count_left_out(
    deliveries: QuerySet[Delivery], selection: Selection, trigger: Trigger, receiver: str | None
) -> dict[LeftOut, int]:
    """Count, by reason, the `deliveries` that `reruns.select` did not put in its `selection`."""
    eligible = deliveries.filter(is_eligible(trigger, receiver))
    ineligible_counts = _count_by_status(deliveries) - _count_by_status(eligible)
    counts = Counter[LeftOut]()
    for status, count in ineligible_counts.items():
        counts[_REASON_BY_STATUS.get(status, LeftOut.WAITING)] += count
    if receiver:
        counts[LeftOut.NOTHING_FOR_RECEIVER] = eligible.count() - len(selection.ids)
    return {reason: counts[reason] for reason in LeftOut if counts[reason] > 0}


def _count_by_status(deliveries: QuerySet[Delivery]) -> Counter[str]:
    return Counter(dict(deliveries.order_by().values_list("status").annotate(Count("pk"))))
