import logging
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

from django.conf import settings
from django.dispatch import receiver

from cs_webhooks.events import Event
from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Delivery
from cs_webhooks.published import get_published
from cs_webhooks.signals import (
    asset_published,
    burst_settled,
    entry_deleted,
    entry_published,
    entry_unpublished,
)

from .models import PublishedEntry

logger = logging.getLogger(__name__)


# One function for all three signals, so that it sees an entry's events in their order even when
# one of them has to be retried.
@receiver([entry_published, entry_unpublished, entry_deleted], latest_only=True)
def mirror_entry(sender: type, event: Event, delivery: Delivery, **kwargs: Any) -> None:
    for environment, locale in _list_changed_copies(event):
        copy: dict[str, Any] = {"uid": event.uid, "environment": environment, "locale": locale}
        if settings.CS_WEBHOOKS["DELIVERY_TOKENS"]:
            entry = get_published(delivery, environment=environment, locale=locale)
        else:
            # With no stack to ask, the event's word has to do.
            entry = event.subject if event.type == "entry_published" else None
        if entry is None:
            PublishedEntry.objects.filter(**copy).delete()
        else:
            values = {"content_type": event.content_type, "title": entry.get("title") or ""}
            PublishedEntry.objects.update_or_create(values, **copy)


def _list_changed_copies(event: Event) -> Iterable[tuple[str, str]]:
    """Return each environment and locale that the event may have changed."""
    if event.type != "entry_deleted":
        return product(event.environments, event.locales)
    copies = PublishedEntry.objects.filter(uid=event.uid or "")
    # Deleting the master entry deletes every locale. Deleting another only unlocalises it.
    if event.locale not in (None, settings.CS_WEBHOOKS["MASTER_LOCALE"]):
        copies = copies.filter(locale=event.locale)
    return copies.values_list("environment", "locale")


# The first retry comes while someone is still watching the demo.
@receiver(entry_published, content_type="landing_page", retry_delays=[20, 60, 600])
def purge_cdn(sender: type, event: Event, delivery: Delivery, **kwargs: Any) -> None:
    """Plays a CDN that is down at the first try, to show a retry in the log."""
    if delivery.attempt_count == 1:
        raise ConnectionError("The CDN did not answer. The demo does this on purpose, once.")
    logger.info("Purged %r", event.uid)


@receiver(entry_published, content_type="product")
def update_search_index(sender: type, event: Event, **kwargs: Any) -> None:
    """Plays a search service that the demo takes down, to show an outage and its end."""
    if settings.SEARCH_OUTAGE_FILE.exists():
        raise ConnectionError(
            f"The search service is down while {settings.SEARCH_OUTAGE_FILE.name} exists."
        )
    logger.info("Indexed %r", event.uid)


@receiver(asset_published)
def make_thumbnail(sender: type, event: Event, **kwargs: Any) -> None:
    """Cannot read one format, to show a group of errors on the Receivers page."""
    if (event.title or "").endswith(".heic"):
        raise DoNotRetry(f"{event.title} is in a format that the demo cannot read.")
    logger.info("Made a thumbnail of %r", event.uid)


@receiver(entry_published, content_type="article", environment="production")
def tell_subscribers(sender: type, event: Event, **kwargs: Any) -> None:
    """The demo pauses this one, to show calls that gather until it is resumed."""
    logger.info("Told the subscribers about %r", event.uid)


@receiver(burst_settled, types=["entry_published"], from_release=True, quiet=3)
def rebuild_site(sender: type, events: Sequence[Event], **kwargs: Any) -> None:
    logger.info("Rebuilt the site once for %d published entries", len(events))
