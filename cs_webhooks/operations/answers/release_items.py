"""What became of one item of a release's deployment, judged by the events of its entry."""

from collections.abc import Collection, Sequence
from enum import StrEnum
from typing import NamedTuple

from ...events import ReleaseItem
from ...events.superseding import scope_of
from ...events.types import FAIL, SUCCESS, get_action, get_phase
from ...models import Delivery, Origin
from .publish_states import deletes_variants_too, read_written_locale


class Verdict(StrEnum):
    """The verdicts that need a person's attention come first."""

    #: Contentstack reported that the item failed, and nothing has made up for that.
    FAILED = "failed"
    MISSING = "missing"
    #: A later event did the opposite, or published a lower version.
    REVERSED = "reversed"
    #: The item's deliveries were erased, so the log cannot tell.
    ERASED = "erased"
    #: A later event, or reconcile, has done what the item asks for, or published a higher version.
    DONE_SINCE = "done_since"
    #: The item was as it asks already. Contentstack skips such an item, and sends no webhook.
    DONE_BEFORE = "done_before"
    DELIVERED = "delivered"


class JudgedItem(NamedTuple):
    item: ReleaseItem
    verdict: Verdict
    #: The event that the verdict rests on. One without an id has been pruned.
    evidence: Delivery | None = None


def judge_item(
    item: ReleaseItem,
    deployment: Delivery,
    newest_first: Sequence[Delivery],
    own_ids: Collection[int],
    was_erased: bool,
) -> JudgedItem:
    """Judge by the events of the item's uid in one environment. `own_ids` are the deployment's."""
    events = [event for event in newest_first if _is_about(event, item, event.pk in own_ids)]
    successes = [event for event in events if get_phase(event.event_type) == SUCCESS]
    later = [event for event in successes if event.received_at > deployment.received_at]
    # What was in effect when the deployment ended.
    at_end = next((each for each in successes if each.received_at <= deployment.received_at), None)
    own = [event for event in events if event.pk in own_ids and _is_as_asked(event, item)]

    # An item's webhook can come after the release's. An earlier one must not have been undone.
    for event in (*later, at_end):
        if event in own:
            return JudgedItem(item, Verdict.DELIVERED, event)
    was_undone = any(event in own for event in successes)
    if later or was_undone:
        last = successes[0]
        verdict = Verdict.DONE_SINCE if _makes_up_for(last, item) else Verdict.REVERSED
        return JudgedItem(item, verdict, last)
    if at_end and not was_erased and _proves_done(at_end, item):
        # A delivery that reconcile made has the time of the publish, although it came since.
        verdict = Verdict.DONE_SINCE if at_end.origin == Origin.SYNC else Verdict.DONE_BEFORE
        return JudgedItem(item, verdict, at_end)
    for event in own:
        if get_phase(event.event_type) == FAIL:
            return JudgedItem(item, Verdict.FAILED, event)
    return JudgedItem(item, Verdict.ERASED if was_erased else Verdict.MISSING)


def is_open_failure(failure: Delivery, newest_first: Sequence[Delivery]) -> bool:
    """Whether no later event of the entry has done what this one failed to do."""
    item = ReleaseItem(
        uid=failure.uid,
        title=failure.title,
        version=failure.version,
        action=get_action(failure.event_type),
        content_type=failure.content_type,
        locale=failure.locale.partition(",")[0],
        variant_uid=failure.variant_uid,
    )
    return not any(
        event.received_at >= failure.received_at
        and get_phase(event.event_type) == SUCCESS
        and _is_about(event, item, is_own=False)
        and _makes_up_for(event, item)
        for event in newest_first
    )


def _makes_up_for(event: Delivery, item: ReleaseItem) -> bool:
    """Whether the event leaves the entry as the item asks, or at a higher version."""
    is_publish = get_action(event.event_type) == "publish"
    if item.action == "unpublish":
        return not is_publish
    return is_publish and (event.version is None or event.version >= (item.version or 0))


def _is_about(event: Delivery, item: ReleaseItem, is_own: bool) -> bool:
    if event.variant_uid != (item.variant_uid or "") and not deletes_variants_too(event):
        return False
    if scope_of(event).concerns(locale=item.locale):
        return True
    # A deployment can publish an item to another locale than the one that it is written in.
    return is_own and (event.module == "asset" or read_written_locale(event) == item.locale)


def _is_as_asked(event: Delivery, item: ReleaseItem) -> bool:
    action = get_action(event.event_type)
    if item.action == "unpublish":
        return action in ("unpublish", "delete")
    versions = (event.version, item.version)
    return action == "publish" and (None in versions or event.version == item.version)


def _proves_done(event: Delivery, item: ReleaseItem) -> bool:
    """An event from outside the deployment proves a publish only with the very same version."""
    are_versions_known = None not in (item.version, event.version)
    return _is_as_asked(event, item) and (item.action == "unpublish" or are_versions_known)
