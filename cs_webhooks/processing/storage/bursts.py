"""Gathering deliveries into bursts.

A receiver of `burst_settled` has at most one open burst. Each matching delivery gets a call that
only adds the delivery to that burst. The burst is a job of its own, whose call runs the receiver.
"""

from datetime import timedelta

from django.db.models import Case, Exists, F, OuterRef, QuerySet, Value, When
from django.utils import timezone

from ...common.hashing import hash_name
from ...models import Burst, Delivery, Job, Status, memberships
from ...receivers.options import Options
from ..rules.summary import IN_BURST

_DEFAULT_MAX_WAIT_SECONDS = 300


def join(delivery: Delivery, receiver: str, options: Options) -> None:
    """Add a delivery to the receiver's open burst, and delay it. This needs a transaction."""
    resource = hash_name(receiver)
    now = timezone.now()
    # The row lock keeps a claim from closing the burst before this member is committed.
    burst, _ = Burst.objects.select_for_update().get_or_create(
        open_resource=resource,
        defaults={"resource": resource, "receiver": receiver, "opened_at": now},
    )
    max_wait = _DEFAULT_MAX_WAIT_SECONDS if options.max_wait is None else options.max_wait
    burst.next_attempt_at = min(
        now + timedelta(seconds=options.quiet),
        burst.opened_at + timedelta(seconds=max_wait),
    )
    burst.save(update_fields=["next_attempt_at"])
    member = Burst.deliveries.through(burst_id=burst.pk, delivery_id=delivery.pk)
    memberships().bulk_create([member], ignore_conflicts=True)


def members(burst: Burst) -> QuerySet[Delivery]:
    return Delivery.objects.filter(pk__in=memberships().filter(burst=burst.pk).values("delivery"))


def update_status_of_members(job: Job) -> None:
    """Give a delivery, or a burst's deliveries, the status of the worst of their bursts."""
    deliveries = members(job) if isinstance(job, Burst) else Delivery.objects.filter(pk=job.pk)

    def any_burst(*statuses: Status) -> Exists:
        return Exists(memberships().filter(delivery=OuterRef("pk"), burst__status__in=statuses))

    # This write changes nothing, and only locks the rows. So it waits for a delivery that is
    # finishing right now, and a delivery that finishes later sees this burst's outcome.
    deliveries.update(revision=F("revision"))
    in_a_burst = deliveries.filter(reason=IN_BURST)
    in_a_burst.update(
        status=Case(
            When(any_burst(Status.FAILED), then=Value(Status.FAILED.value)),
            When(any_burst(Status.RETRYING), then=Value(Status.RETRYING.value)),
            When(any_burst(Status.PENDING, Status.PROCESSING), then=Value(Status.PENDING.value)),
            default=Value(Status.SUCCEEDED.value),
        )
    )
    in_a_burst.filter(status=Status.SUCCEEDED).update(reason="")
