"""The panel that tells whether a release went through: its name, a tally, and what is missing."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import NamedTuple

from django.utils import timezone

from ...events import InvalidPayload
from ...events.lookup import dig, first_text
from ...events.types import FAIL
from ...models import Delivery, Status
from .base import ModelAdmin, log_url
from .event_text import describe_event, get_phase
from .formatting import shorten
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
_MAX_ENVIRONMENTS = 5


class TallyEntry(NamedTuple):
    #: A delivery status, or an event type that reports a failure in Contentstack.
    value: str
    label: str
    total: int
    url: str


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
    def text(self) -> str:
        return describe_event(self.deployment, self.environment)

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


@dataclass(frozen=True)
class ReleasePanel:
    uid: str
    name: str
    #: The only environment that the tally counts, if the release went to several.
    tally_environment: str | None
    by_status: list[TallyEntry]
    failed_in_contentstack: list[TallyEntry]
    #: Empty if the log has no delivery of the release itself.
    checks: list[DeploymentCheck]


def build_release_panel(
    log_admin: ModelAdmin,
    uid: str,
    *,
    environment: str | None = None,
    deployment: Delivery | None = None,
) -> ReleasePanel | None:
    """Check one `deployment`, or else the latest to `environment` or to each environment.

    Return None if the log knows nothing of the release.
    """
    deployments = _load_deployments(uid)
    columns = Delivery.objects.filter(release_uid=uid).values_list(*ItemDelivery._fields)
    deliveries = [ItemDelivery(*values) for values in columns]
    if not any((deployment, deployments, deliveries)):
        return None
    latest = _find_latest_by_environment([deployment] if deployment else deployments, environment)
    checks = [
        _check_deployment(row, name, deliveries, deployments)
        for name, row in list(latest.items())[:_MAX_ENVIRONMENTS]
    ]
    if deployment and len(latest) == 1:
        environment = next(iter(latest))
    counted, filters = _choose_deliveries_to_count(uid, deliveries, environment)
    return ReleasePanel(
        uid=uid,
        name=find_release_name(uid, deployments),
        tally_environment=filters.get("environment"),
        by_status=_tally_statuses(log_admin, counted, filters),
        failed_in_contentstack=_tally_failed_events(log_admin, counted, filters),
        checks=checks,
    )


def find_release_name(uid: str, deployments: Sequence[Delivery] | None = None) -> str:
    """Return the release's name, or "" if the log does not have it."""
    for deployment in _load_deployments(uid) if deployments is None else deployments:
        if deployment.title:
            return shorten(deployment.title, 100)
    # Each item's body has the name too. Ordering by release_uid makes the database use its index.
    items = list(Delivery.objects.filter(release_uid=uid).order_by("release_uid").only("body")[:1])
    return read_release_name(items[0]) if items else ""


def read_release_name(item: Delivery) -> str:
    """Return the name that an item's body gives its release, or ""."""
    try:
        name = first_text(dig(item.event.payload, "source", "title"))
    except InvalidPayload:
        return ""
    return shorten(name or "", 100)


def _load_deployments(uid: str) -> list[Delivery]:
    """Return the release's own deliveries, newest first."""
    rows = Delivery.objects.filter(uid=uid, event_type__startswith="release_deploy")
    rows = rows.exclude(status__in=(Status.DUPLICATE, Status.REJECTED))
    rows = rows.defer("body", "headers", "progress").order_by("-received_at", "-id")
    return list(rows[:_MAX_DEPLOYMENTS_READ])


def _find_latest_by_environment(
    newest_first: Sequence[Delivery], only: str | None
) -> dict[str, Delivery]:
    latest: dict[str, Delivery] = {}
    for deployment in newest_first:
        for environment in deployment.environment.split(","):
            if not only or environment in (only, ""):
                latest.setdefault(environment, deployment)
    return latest


def _choose_deliveries_to_count(
    uid: str, deliveries: list[ItemDelivery], environment: str | None
) -> tuple[list[ItemDelivery], dict[str, str]]:
    """Return the deliveries that the tally counts, and the log's filters that list them."""
    if not environment or all(each.is_in_environment(environment) for each in deliveries):
        return deliveries, {"release_uid": uid}
    counted = [each for each in deliveries if environment in each.environment.split(",")]
    return counted, {"release_uid": uid, "environment": environment}


def _check_deployment(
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


def _tally_statuses(
    log_admin: ModelAdmin, deliveries: Sequence[ItemDelivery], filters: dict[str, str]
) -> list[TallyEntry]:
    counts = Counter(each.status for each in deliveries)
    return [
        TallyEntry(
            status, str(label), counts[status], log_url(log_admin, **filters, status__exact=status)
        )
        for status, label in Status.choices
        if counts[status]
    ]


def _tally_failed_events(
    log_admin: ModelAdmin, deliveries: Sequence[ItemDelivery], filters: dict[str, str]
) -> list[TallyEntry]:
    counts = Counter(each.event_type for each in deliveries if get_phase(each.event_type) == FAIL)
    return [
        TallyEntry(
            name, name.replace("_", " "), total, log_url(log_admin, **filters, event_type=name)
        )
        for name, total in sorted(counts.items())
    ]
