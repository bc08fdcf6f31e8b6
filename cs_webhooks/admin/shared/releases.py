"""The panel that tells whether a release went through, in words and links."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from django.utils.translation import gettext_lazy as _
from django.utils.translation import ngettext_lazy

from ...models import Delivery, Status
from ...operations.answers.release_items import JudgedItem, Verdict
from ...operations.answers.release_names import find_release_name
from ...operations.answers.releases import DeploymentCheck, check_release
from .base import ModelAdmin, log_url
from .formatting import shorten

_MAX_LISTED_ITEMS = 500
#: The search box takes no more ids than this.
_MAX_LINKED_IDS = 200
_NEEDS_ATTENTION = (Verdict.FAILED, Verdict.MISSING, Verdict.REVERSED)
_LABELS = {
    Verdict.FAILED: _("Failed"),
    Verdict.MISSING: _("No delivery"),
    Verdict.REVERSED: _("Reversed"),
    Verdict.ERASED: _("Erased"),
    Verdict.DONE_SINCE: _("Done since"),
    Verdict.DONE_BEFORE: _("Already done"),
}
_SENTENCES = {
    Verdict.FAILED: ngettext_lazy(
        "%(count)d failed in Contentstack. Its Publish Queue says why.",
        "%(count)d failed in Contentstack. Its Publish Queue says why.",
        "count",
    ),
    Verdict.MISSING: ngettext_lazy(
        "%(count)d has no delivery.", "%(count)d have no delivery.", "count"
    ),
    Verdict.REVERSED: ngettext_lazy(
        "%(count)d is not as the release asks, because of a later change. Check that it was meant.",
        "%(count)d are not as the release asks, because of later changes. Check that they were "
        "meant.",
        "count",
    ),
    Verdict.ERASED: ngettext_lazy(
        "%(count)d was erased from the log, which cannot tell what became of it.",
        "%(count)d were erased from the log, which cannot tell what became of them.",
        "count",
    ),
    Verdict.DONE_SINCE: ngettext_lazy(
        "%(count)d has had another delivery that makes up for its own.",
        "%(count)d have had other deliveries that make up for their own.",
        "count",
    ),
    Verdict.DONE_BEFORE: ngettext_lazy(
        "%(count)d was already as the release asks. Contentstack skips such an item.",
        "%(count)d were already as the release asks. Contentstack skips such items.",
        "count",
    ),
    Verdict.DELIVERED: ngettext_lazy(
        "%(count)d has a delivery.", "%(count)d have a delivery.", "count"
    ),
}


class TallyEntry(NamedTuple):
    #: A delivery status, or an event type that reports a failure in Contentstack.
    value: str
    label: str
    total: int
    url: str


@dataclass(frozen=True)
class DeploymentSection:
    check: DeploymentCheck
    by_status: list[TallyEntry]
    failed_in_contentstack: list[TallyEntry]

    @property
    def sentences(self) -> list[tuple[str, bool]]:
        """A sentence for each verdict that an item has, and whether it needs attention."""
        counts = self.check.counts
        return [
            (_SENTENCES[verdict] % {"count": counts[verdict]}, verdict in _NEEDS_ATTENTION)
            for verdict in Verdict
            if counts[verdict]
        ]

    @property
    def needs_attention(self) -> bool:
        return any(self.check.counts[verdict] for verdict in _NEEDS_ATTENTION)

    @property
    def needs_nothing(self) -> bool:
        is_in_doubt = self.check.has_failed or self.check.counts[Verdict.ERASED]
        return not (self.needs_attention or self.check.failures or is_in_doubt)

    @property
    def has_missing_items(self) -> bool:
        return bool(self.check.counts[Verdict.MISSING])

    @property
    def undelivered_count(self) -> int:
        return len(self.check.items) - self.check.counts[Verdict.DELIVERED]

    @property
    def listed_items(self) -> list[tuple[JudgedItem, object]]:
        """The items that did not simply go through, the worst first, each with its label."""
        order = list(Verdict)
        items = sorted(self.check.items, key=lambda each: order.index(each.verdict))
        listed = items[: min(self.undelivered_count, _MAX_LISTED_ITEMS)]
        return [(each, _LABELS[each.verdict]) for each in listed]


class ReleasePanel(NamedTuple):
    uid: str
    name: str
    sections: list[DeploymentSection]


def build_release_panel(
    log_admin: ModelAdmin,
    uid: str,
    *,
    environment: str | None = None,
    deployment: Delivery | None = None,
) -> ReleasePanel | None:
    """Return None if the log knows nothing of the release."""
    sections = [
        DeploymentSection(
            check, _tally_statuses(log_admin, uid, check), _tally_failures(log_admin, uid, check)
        )
        for check in check_release(uid, environment=environment, deployment=deployment)
    ]
    return ReleasePanel(uid, shorten(find_release_name(uid), 100), sections) if sections else None


def _tally_statuses(log_admin: ModelAdmin, uid: str, check: DeploymentCheck) -> list[TallyEntry]:
    counts = Counter(row.status for row in check.deliveries)
    filters = _choose_filters(uid, check)
    return [
        TallyEntry(
            status, str(label), counts[status], log_url(log_admin, **filters, status__exact=status)
        )
        for status, label in Status.choices
        if counts[status]
    ]


def _tally_failures(log_admin: ModelAdmin, uid: str, check: DeploymentCheck) -> list[TallyEntry]:
    ids_by_type = defaultdict(list)
    for row in check.failures:
        ids_by_type[row.event_type].append(f"#{row.pk}")
    entries = []
    for event_type, ids in sorted(ids_by_type.items()):
        if len(ids) <= _MAX_LINKED_IDS:
            url = log_url(log_admin, q=" ".join(ids))
        else:
            url = log_url(log_admin, **_choose_filters(uid, check), event_type=event_type)
        entries.append(TallyEntry(event_type, event_type.replace("_", " "), len(ids), url))
    return entries


def _choose_filters(uid: str, check: DeploymentCheck) -> dict[str, object]:
    """Return the log's filters that list the deliveries of one deployment."""
    filters: dict[str, object] = {"release_uid": uid}
    if check.environment:
        filters["environment"] = check.environment
    if check.is_one_of_several and check.deliveries:
        filters["id__gte"] = min(row.pk for row in check.deliveries)
        filters["id__lte"] = max(row.pk for row in check.deliveries)
    return filters
