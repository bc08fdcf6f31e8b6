"""A release's deployments, each compared with the log."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta

from django.utils import timezone

from ...events import InvalidPayload
from ...events.types import FAIL, get_phase
from ...models import Delivery, Status
from .release_items import (
    MAX_LISTED_ITEMS,
    ItemDelivery,
    MissingItem,
    find_missing_items,
    note_later_deliveries,
)

#: Contentstack documents that an item's webhook can come this much later than its publish.
_LONGEST_WEBHOOK_DELAY = timedelta(minutes=30)
_MAX_DEPLOYMENTS_READ = 50


@dataclass(frozen=True)
class DeploymentCheck:
    """One deployment to one environment, compared with the log."""

    deployment: Delivery
    environment: str
    #: The number of items that the deployment's payload names. A concise one names none.
    item_count: int = 0
    missing_count: int = 0
    listed_missing: list[MissingItem] = field(default_factory=list)

    @property
    def has_failed(self) -> bool:
        return get_phase(self.deployment.event_type) == FAIL

    @property
    def may_still_arrive(self) -> bool:
        return timezone.now() - self.deployment.received_at < _LONGEST_WEBHOOK_DELAY

    @property
    def needs_action(self) -> bool:
        delivered_since = [each for each in self.listed_missing if each.delivered_since_id]
        return len(delivered_since) < self.missing_count


def load_deployments(uid: str) -> list[Delivery]:
    """Return the release's own deliveries, newest first."""
    rows = Delivery.objects.filter(uid=uid, event_type__startswith="release_deploy")
    rows = rows.exclude(status__in=(Status.DUPLICATE, Status.REJECTED))
    rows = rows.defer("body", "headers", "progress").order_by("-received_at", "-id")
    return list(rows[:_MAX_DEPLOYMENTS_READ])


def find_latest_by_environment(
    newest_first: Sequence[Delivery], only: str | None
) -> dict[str, Delivery]:
    latest: dict[str, Delivery] = {}
    for deployment in newest_first:
        for environment in deployment.environment.split(","):
            if not only or environment in (only, ""):
                latest.setdefault(environment, deployment)
    return latest


def check_deployment(
    deployment: Delivery,
    environment: str,
    deliveries: Sequence[ItemDelivery],
    deployments: Sequence[Delivery],
) -> DeploymentCheck:
    try:
        # An item that the payload repeats still has only one webhook.
        items = list(dict.fromkeys(deployment.event.release_items))
    except InvalidPayload:
        items = []
    candidates = [each for each in deliveries if each.is_in_environment(environment)]
    previous = next(_iterate_earlier_successes(deployment, environment, deployments), None)
    if previous:
        # Deliveries from before the previous deployment's webhook belong to that deployment. If
        # there is no later one, this webhook only repeats that one, so they all count.
        since_previous = [each for each in candidates if each.received_at > previous.received_at]
        candidates = since_previous or candidates
    missing = find_missing_items(items, candidates)
    listed = missing[:MAX_LISTED_ITEMS]
    note_later_deliveries(listed, deployment, environment)
    return DeploymentCheck(deployment, environment, len(items), len(missing), listed)


def _iterate_earlier_successes(
    deployment: Delivery, environment: str, newest_first: Sequence[Delivery]
) -> Iterator[Delivery]:
    # A duplicate stands for its original, which is not an earlier deployment.
    others = (each for each in newest_first if each.pk != deployment.duplicate_of_id)
    for other in others:
        is_earlier = other.received_at < deployment.received_at
        is_there = environment in other.environment.split(",")
        if is_earlier and is_there and get_phase(other.event_type) != FAIL:
            yield other
