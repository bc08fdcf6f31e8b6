"""The section "What changed": which earlier delivery to compare with, and the result."""

from dataclasses import dataclass
from itertools import islice

from django.db.models import Q, QuerySet
from django.utils.translation import gettext

from ...events import Event, InvalidPayload
from ...events.types import get_action
from ...models import Delivery, Status
from ...operations.answers.bodies import fill_in_versions
from ...operations.joined_columns import has_value
from .field_diff import FieldDifference, find_differences

MAX_BODY_BYTES = 1024 * 1024
MAX_DIFFERENCES = 100
_MAX_ENVIRONMENTS = 5

#: All the keys that the entry or asset of a concise payload can have.
_CONCISE_KEYS = {
    "uid",
    "title",
    "name",
    "filename",
    "locale",
    "version",
    "_version",
    "_variant",
    "branch",
}


@dataclass(frozen=True)
class ChangeReport:
    previous: Delivery
    #: The environments in which `previous` is the previous publish. Empty for other events.
    environments: list[str]
    differences: list[FieldDifference]
    #: Why there are no differences, or not all of them.
    remark: str


def compare_with_previous(row: Delivery, log: QuerySet[Delivery]) -> list[ChangeReport]:
    """Compare a publishing event with the previous publish to each of its environments.

    Any other event is compared with the delivery before it. Both stay within one locale.
    A duplicate is compared with the same delivery as its original is.
    """
    if not row.uid:
        return []
    original = log.filter(pk=row.duplicate_of_id).first() if row.duplicate_of_id else None
    earlier = _select_earlier(original or row, log)
    environments_by_previous: dict[Delivery | None, list[str]] = {}
    if get_action(row.event_type) in ("publish", "unpublish") and row.environment:
        publishes = earlier.filter(event_type=f"{row.module}_published")
        for environment in row.environment.split(",")[:_MAX_ENVIRONMENTS]:
            previous = publishes.filter(has_value("environment", environment)).first()
            environments_by_previous.setdefault(previous, []).append(environment)
    else:
        environments_by_previous[earlier.first()] = []
    fill_in_versions(previous for previous in environments_by_previous if previous)
    return [
        ChangeReport(previous, environments, *_compare_bodies(previous, row))
        for previous, environments in environments_by_previous.items()
        if previous
    ]


def _compare_bodies(previous: Delivery, row: Delivery) -> tuple[list[FieldDifference], str]:
    """Return the differences, and a remark on why there are none or not all."""
    if max(row.body_size, previous.body_size) > MAX_BODY_BYTES:
        return [], gettext("A body over 1 MB is not compared.")
    try:
        old = previous.event
        new = row.event
    except InvalidPayload:
        return [], gettext("One of the two bodies cannot be read.")
    if _is_concise(old) or _is_concise(new):
        remark = gettext(
            "A concise payload has none of the fields, so it allows no comparison. To see what "
            "changes, turn off Concise Payload in the webhook's settings."
        )
        return [], remark
    differences = list(islice(find_differences(old.subject, new.subject), MAX_DIFFERENCES + 1))
    if not differences:
        return [], gettext("No field differs.")
    if len(differences) > MAX_DIFFERENCES:
        remark = gettext("Only the first %(count)d are shown.") % {"count": MAX_DIFFERENCES}
        return differences[:MAX_DIFFERENCES], remark
    return differences, ""


def _select_earlier(row: Delivery, log: QuerySet[Delivery]) -> QuerySet[Delivery]:
    """Return the earlier deliveries of the same subject and locale, newest first."""
    same = log.filter(resource=row.resource, module=row.module, variant_uid=row.variant_uid)
    same = same.filter(has_value("locale", row.locale.partition(",")[0]))
    # Time decides, because a backfilled row is stored after those that followed it.
    earlier = Q(received_at__lt=row.received_at) | Q(received_at=row.received_at, pk__lt=row.pk)
    found = same.filter(earlier).exclude(status=Status.DUPLICATE)
    return found.order_by("-received_at", "-id")


def _is_concise(event: Event) -> bool:
    return _CONCISE_KEYS.issuperset(event.subject or ())
