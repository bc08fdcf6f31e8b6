"""The panel that tells whether a release went through: its name, a tally, and what is missing."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...events import InvalidPayload
from ...events.lookup import dig, first_text
from ...events.types import FAIL, get_phase
from ...models import Delivery, Status
from ...operations.answers.release_items import (
    ItemDelivery,
)
from ...operations.answers.releases import (
    DeploymentCheck,
    check_deployment,
    find_latest_by_environment,
    load_deployments,
)
from .base import ModelAdmin, log_url
from .formatting import shorten

_MAX_ENVIRONMENTS = 5


class TallyEntry(NamedTuple):
    #: A delivery status, or an event type that reports a failure in Contentstack.
    value: str
    label: str
    total: int
    url: str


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
    deployments = load_deployments(uid)
    columns = Delivery.objects.filter(release_uid=uid).values_list(*ItemDelivery._fields)
    deliveries = [ItemDelivery(*values) for values in columns]
    if not any((deployment, deployments, deliveries)):
        return None
    latest = find_latest_by_environment([deployment] if deployment else deployments, environment)
    checks = [
        check_deployment(row, name, deliveries, deployments)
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
    for deployment in load_deployments(uid) if deployments is None else deployments:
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


def _choose_deliveries_to_count(
    uid: str, deliveries: list[ItemDelivery], environment: str | None
) -> tuple[list[ItemDelivery], dict[str, str]]:
    """Return the deliveries that the tally counts, and the log's filters that list them."""
    if not environment or all(each.is_in_environment(environment) for each in deliveries):
        return deliveries, {"release_uid": uid}
    counted = [each for each in deliveries if environment in each.environment.split(",")]
    return counted, {"release_uid": uid, "environment": environment}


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
