"""The section "What changed": which earlier delivery to compare with, and the result."""

from dataclasses import dataclass, field
from itertools import islice

from django.db.models import Q, QuerySet
from django.utils.translation import gettext

from ..events import Event, InvalidPayload
from ..models import Delivery, Status
from .field_diff import FieldDifference, find_differences
from .filters import has_value

MAX_BODY_BYTES = 1024 * 1024
MAX_DIFFERENCES = 100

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
class Comparison:
    previous: Delivery
    differences: list[FieldDifference] = field(default_factory=list)
    #: Why there are no differences, or not all of them.
    remark: str = ""


def compare_with_previous(row: Delivery, log: QuerySet[Delivery]) -> Comparison | None:
    """Return None if the log has no earlier delivery to compare with."""
    previous = _find_previous(row, log)
    if previous is None:
        return None
    if max(row.body_size, previous.body_size) > MAX_BODY_BYTES:
        return Comparison(previous, remark=gettext("A body over 1 MB is not compared."))
    try:
        old = previous.event
        new = row.event
    except InvalidPayload:
        return Comparison(previous, remark=gettext("One of the two bodies cannot be read."))
    if _is_concise(old) or _is_concise(new):
        remark = gettext(
            "A concise payload has none of the fields, so it allows no comparison. To see what "
            "changes, turn off Concise Payload in the webhook's settings."
        )
        return Comparison(previous, remark=remark)
    differences = list(islice(find_differences(old.subject, new.subject), MAX_DIFFERENCES + 1))
    if not differences:
        return Comparison(previous, remark=gettext("No field differs."))
    if len(differences) > MAX_DIFFERENCES:
        remark = gettext("Only the first %(count)d are shown.") % {"count": MAX_DIFFERENCES}
        return Comparison(previous, differences[:MAX_DIFFERENCES], remark)
    return Comparison(previous, differences)


def _find_previous(row: Delivery, log: QuerySet[Delivery]) -> Delivery | None:
    if not row.uid:
        return None
    same = log.filter(resource=row.resource, module=row.module, variant_uid=row.variant_uid)
    same = same.filter(has_value("locale", row.locale.partition(",")[0]))
    # Time decides, because a backfilled row is stored after those that followed it.
    earlier = Q(received_at__lt=row.received_at) | Q(received_at=row.received_at, pk__lt=row.pk)
    found = same.filter(earlier).exclude(status=Status.DUPLICATE)
    return found.order_by("-received_at", "-id").first()


def _is_concise(event: Event) -> bool:
    return _CONCISE_KEYS.issuperset(event.subject or ())
