import logging
from collections.abc import Sequence
from itertools import product
from typing import Any

from django.dispatch import receiver

from cs_webhooks.events import Event
from cs_webhooks.models import Delivery
from cs_webhooks.signals import burst_settled, entry_deleted, entry_published, entry_unpublished

from .models import PublishedEntry

logger = logging.getLogger(__name__)


# One function for all three signals, so that it sees an entry's events in their order even when
# one of them has to be retried.
@receiver([entry_published, entry_unpublished, entry_deleted], atomic=True)
def mirror_entry(sender: type, event: Event, **kwargs: Any) -> None:
    if event.type == "entry_published":
        for environment, locale in product(event.environments, event.locales):
            PublishedEntry.objects.update_or_create(
                uid=event.uid,
                environment=environment,
                locale=locale,
                defaults={"content_type": event.content_type or "", "title": event.title or ""},
            )
        return
    copies = PublishedEntry.objects.filter(uid=event.uid or "")
    # A delete names no environment, and may take the entry's other locales with it.
    if event.type == "entry_unpublished" and event.environments:
        copies = copies.filter(environment__in=event.environments)
    if event.type == "entry_unpublished" and event.locales:
        copies = copies.filter(locale__in=event.locales)
    copies.delete()


@receiver(entry_published, content_type="landing_page")
def purge_cdn(sender: type, event: Event, delivery: Delivery, **kwargs: Any) -> None:
    """Plays a CDN that is down at the first attempt, to show a retry in the log."""
    if delivery.attempt_count == 1:
        raise ConnectionError("The CDN did not answer. The demo does this on purpose, once.")
    logger.info("Purged %r", event.uid)


@receiver(burst_settled, types=["entry_published"], from_release=True, quiet=3)
def rebuild_site(sender: type, events: Sequence[Event], **kwargs: Any) -> None:
    logger.info("Rebuilt the site once for %d published entries", len(events))
