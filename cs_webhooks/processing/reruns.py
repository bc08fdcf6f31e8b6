"""Marking deliveries to be run again. The mark is in the row, so any runner can act on it."""

from collections.abc import Sequence
from dataclasses import asdict

from django.db import transaction
from django.db.models import F
from django.utils import timezone

from ..models import Burst, Delivery, Status, Trigger, database
from .records import Actor

_UNSUCCESSFUL = (Status.FAILED, Status.RETRYING)

#: The statuses from which each kind of run may start. A rejected row is in none.
ELIGIBLE: dict[str, tuple[Status, ...]] = {
    Trigger.RESENT: (Status.FAILED,),
    Trigger.RETRY: (*_UNSUCCESSFUL, Status.UNHANDLED),
    Trigger.REPLAY: (*_UNSUCCESSFUL, Status.UNHANDLED, Status.SUCCEEDED, Status.SKIPPED),
}


def request_run(ids: Sequence[int], trigger: Trigger, actor: Actor | None = None) -> int:
    """Make the eligible ones due, with their unsuccessful bursts. Returns how many there were."""
    request = {"trigger": trigger.value, **asdict(actor or Actor())}
    due = {
        "status": Status.PENDING,
        "reason": "",
        "next_attempt_at": timezone.now(),
        "revision": F("revision") + 1,
    }
    with transaction.atomic(database()):
        # Testing the status in the UPDATE makes a second request a no-op while the first waits.
        count = Delivery.objects.filter(pk__in=ids, status__in=ELIGIBLE[trigger]).update(
            request=request, **due
        )
        if count:
            members = Burst.deliveries.through.objects.filter(delivery__in=ids)
            Burst.objects.filter(pk__in=members.values("burst"), status__in=_UNSUCCESSFUL).update(
                request={**request, "trigger": Trigger.RETRY.value}, **due
            )
    return count
