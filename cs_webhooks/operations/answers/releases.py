"""The answer to "did the release go through?": each deployment, compared with the log."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import timedelta

from django.db.models import Q
from django.utils import timezone

from ...conf import get_config
from ...events import ReleaseItem
from ...events.superseding import scope_of
from ...events.types import FAIL, get_phase
from ...intake.rows import resource_of
from ...models import AuditRecord, Delivery, Origin, Status
from ..joined_columns import has_value
from .bodies import fill_in_versions, load_bodies, read_event
from .events import PUBLISHING_TYPES, load_pruned_events, select_events, sort_newest_first
from .release_items import JudgedItem, Verdict, is_open_failure, judge_item

#: Contentstack documents that an item's webhook can come this much later than its publish.
_LONGEST_WEBHOOK_DELAY = timedelta(minutes=30)
_MAX_DEPLOYMENTS_READ = 50
_MAX_ENVIRONMENTS = 5
#: The most events to read of the items' entries, besides the release's own.
_MAX_OTHER_EVENTS = 5000


@dataclass
class DeploymentCheck:
    """One deployment to one environment."""

    environment: str
    #: None if deliveries of items have come, but none of the release itself.
    deployment: Delivery | None
    #: The deliveries that say they are part of the release, and came with this deployment.
    deliveries: list[Delivery]
    next_deployment: Delivery | None = None
    #: Whether the release has had other deployments to the environment.
    is_one_of_several: bool = False
    #: The last failure in Contentstack of each item that has not succeeded since.
    failures: list[Delivery] = field(default_factory=list)
    #: The items that the deployment's payload names. A concise one names none.
    items: list[JudgedItem] = field(default_factory=list)

    @property
    def counts(self) -> Counter[Verdict]:
        return Counter(each.verdict for each in self.items)

    @property
    def has_failed(self) -> bool:
        return self.deployment is not None and get_phase(self.deployment.event_type) == FAIL

    @property
    def may_still_arrive(self) -> bool:
        since = timezone.now() - _LONGEST_WEBHOOK_DELAY
        return self.deployment is not None and self.deployment.received_at > since


def check_release(
    uid: str, *, environment: str | None = None, deployment: Delivery | None = None
) -> list[DeploymentCheck]:
    """Check one `deployment`, or else the latest to `environment` or to each environment."""
    own = Delivery.objects.filter(uid=uid, event_type__startswith="release_deploy")
    own = own.exclude(status=Status.REJECTED).defer("body", "headers", "progress")
    deployments = list(own.order_by("-received_at", "-id")[:_MAX_DEPLOYMENTS_READ])
    deliveries = sort_newest_first(
        Delivery.objects.filter(release_uid=uid).defer("body", "headers", "progress", "request")
    )
    sources = [deployment] if deployment else [*deployments, *deliveries]
    names = [environment] if environment and sources else _list_environments(sources)
    checks = []
    for name in names[:_MAX_ENVIRONMENTS]:
        there = [each for each in deployments if _is_in(each, name)]
        chosen = deployment or next(iter(there), None)
        check = _find_share(name, chosen, there, [row for row in deliveries if _is_in(row, name)])
        _compare_with_log(check)
        checks.append(check)
    return checks


def _list_environments(rows: Sequence[Delivery]) -> list[str]:
    names = dict.fromkeys(name for row in rows for name in row.environment.split(","))
    # An event that names no environment counts in every other.
    return [name for name in names if name] or list(names)


def _is_in(row: Delivery, environment: str) -> bool:
    return scope_of(row).concerns(environment=environment)


def _find_share(
    environment: str,
    deployment: Delivery | None,
    deployments: Sequence[Delivery],
    deliveries: list[Delivery],
) -> DeploymentCheck:
    """A release's webhook ends its deployment, so it divides the deliveries of the items."""
    if deployment is None:
        return DeploymentCheck(environment, None, deliveries)
    # A duplicate may be the same webhook again, so it divides nothing.
    original_id = deployment.duplicate_of_id or deployment.pk
    others = [each for each in deployments if each.pk != original_id and not each.duplicate_of_id]
    earlier = [each for each in others if each.received_at < deployment.received_at]
    later = [each for each in others if each.received_at > deployment.received_at]
    if earlier:
        deliveries = [row for row in deliveries if row.received_at > earlier[0].received_at]
    if later:
        deliveries = [row for row in deliveries if row.received_at <= deployment.received_at]
    next_deployment = later[-1] if later else None
    return DeploymentCheck(environment, deployment, deliveries, next_deployment, bool(others))


def _compare_with_log(check: DeploymentCheck) -> None:
    items = _read_items(check.deployment) if check.deployment else []
    own = [row for row in check.deliveries if row.status != Status.DUPLICATE]
    failures = [row for row in own if get_phase(row.event_type) == FAIL]
    named_uids = {item.uid for item in items if item.uid and item.uid.isprintable()}
    events = _load_events(check, own, named_uids | {row.uid for row in failures})
    # The newest failure of each item stays, because it is the last to be put in.
    last_failures = {(row.uid, row.variant_uid, row.locale): row for row in reversed(failures)}
    check.failures = [
        row for row in last_failures.values() if is_open_failure(row, events[row.uid])
    ]
    if check.deployment is None or not items:
        return
    named_locales = {(item.uid, item.locale) for item in items}
    load_bodies(row for row in own if (row.uid, row.locale) not in named_locales)
    own_ids = {row.pk for row in own}
    erased = _find_erased_uids(check.deployment)
    check.items = [
        judge_item(item, check.deployment, events[item.uid or ""], own_ids, item.uid in erased)
        for item in items
    ]


def _read_items(deployment: Delivery) -> list[ReleaseItem]:
    load_bodies([deployment])
    event = read_event(deployment)
    # An item that the payload repeats still has only one webhook.
    return list(dict.fromkeys(event.release_items)) if event else []


def _load_events(
    check: DeploymentCheck, own: Sequence[Delivery], uids: Collection[str]
) -> dict[str, list[Delivery]]:
    """Return the publishing events of these uids in the check's environment, newest first."""
    rows = select_events(Delivery.objects.filter(uid__in=uids, event_type__in=PUBLISHING_TYPES))
    if check.environment:
        rows = rows.filter(has_value("environment", check.environment) | Q(environment=""))
    branch = next((row.branch for row in (check.deployment, *own) if row and row.branch), None)
    if branch:
        # Reconcile may name the branch by its alias.
        rows = rows.filter(Q(branch__in=(branch, "")) | Q(origin=Origin.SYNC))
    others = rows.order_by("-received_at")[:_MAX_OTHER_EVENTS]
    logged = {row.pk: row for row in (*others, *own) if row.event_type in PUBLISHING_TYPES}
    fill_in_versions(logged.values())
    pruned = _load_pruned(check.deployment, uids) if check.deployment else []
    events = defaultdict(list)
    for event in sort_newest_first([*logged.values(), *pruned]):
        if _is_in(event, check.environment):
            events[event.uid].append(event)
    return events


def _load_pruned(deployment: Delivery, uids: Collection[str]) -> list[Delivery]:
    event = read_event(deployment)
    endpoint = get_config().endpoints.get(deployment.endpoint)
    if event is None or endpoint is None:
        return []
    is_alias = endpoint.branch in event.branch_aliases
    branch = endpoint.branch if is_alias else event.branch
    return load_pruned_events(
        [resource_of(endpoint.name, event.api_key, branch, uid) for uid in uids]
    )


def _find_erased_uids(deployment: Delivery) -> set[str]:
    """Return the uids that were erased when the deployment's items may have been in the log."""
    since = deployment.received_at - _LONGEST_WEBHOOK_DELAY
    records = AuditRecord.objects.filter(action=AuditRecord.Action.ERASE, created_at__gt=since)
    return {uid for scope in records.values_list("scope", flat=True) for uid in scope.split()}
