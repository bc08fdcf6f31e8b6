"""The first three receivers are a chain: update the table, and then purge and index."""

import logging
from collections.abc import Sequence
from typing import Any

from django.conf import settings
from django.dispatch import receiver

from cs_webhooks import signals
from cs_webhooks.events import Event
from cs_webhooks.exceptions import DoNotRetry, RateLimited
from cs_webhooks.models import Delivery
from cs_webhooks.published import get_published_by_locale

from . import services
from .models import Item

logger = logging.getLogger(__name__)

ENTRY_CHANGES = (signals.entry_published, signals.entry_unpublished, signals.entry_deleted)
ASSET_CHANGES = (signals.asset_published, signals.asset_unpublished, signals.asset_deleted)
CHANGES = ENTRY_CHANGES + ASSET_CHANGES
LIVE: dict[str, Any] = {"environment": "production", "branch": "main"}


@receiver(CHANGES, **LIVE, atomic=True, latest_only=True, rate_limit="10/s")
def update_items(event: Event, delivery: Delivery, **kwargs: Any) -> dict[str, list[str]]:
    published = _find_published(event, delivery)
    items = Item.objects.filter(uid=event.uid or "", locale__in=published)
    paths = set(items.values_list("path", flat=True))
    for locale, data in published.items():
        if data is None:
            items.filter(locale=locale).delete()
            continue
        is_page = event.content_type and data.get("url")
        path = f"/{locale}{data['url']}" if is_page else ""
        values = {"content_type": event.content_type or "", "path": path, "data": data}
        Item.objects.update_or_create(values, uid=event.uid, locale=locale)
        paths.add(path)
    return {"paths": sorted(paths - {""})}


def _find_published(event: Event, delivery: Delivery) -> dict[str, dict[str, Any] | None]:
    if settings.CS_WEBHOOKS["DELIVERY_TOKENS"]:
        return get_published_by_locale(delivery, environment="production", include_fallback=True)
    # With no stack to ask, as under cs_webhooks_send, the event's word has to do.
    data = event.subject if event.type.endswith("_published") else None
    return dict.fromkeys(event.locales, data)


@receiver(CHANGES, **LIVE, after=update_items, batch_size=5, rate_limit="12/m", timeout=30)
def purge_cdn(events: Sequence[Event], deliveries: Sequence[Delivery], **kwargs: Any) -> None:
    """The batches are small and the rate is low, so that the demo has calls that wait."""
    paths = set()
    for delivery in deliveries:
        # None if a later event took the update's place. That delivery has the paths.
        if result := delivery.get_result(update_items):
            paths.update(result["paths"])
    status = services.purge(paths=sorted(paths), tags=[str(event.uid) for event in events])
    if status == 429:
        raise RateLimited(20)


@receiver(ENTRY_CHANGES, **LIVE, content_type="product", after=update_items, batch_size=100)
def update_search_index(events: Sequence[Event], **kwargs: Any) -> None:
    documents: dict[str, dict[str, Any]] = {str(event.uid): {} for event in events}
    for item in Item.objects.filter(uid__in=documents):
        documents[item.uid][item.locale] = item.data
    services.replace_documents(documents)


# The first retry comes while someone is still watching the demo.
@receiver(signals.entry_published, content_type="landing_page", retry_delays=[30, 60, 600])
def take_screenshot(event: Event, delivery: Delivery, **kwargs: Any) -> None:
    """Fails at its first try, to show a retry in the log."""
    if delivery.attempt_count == 1:
        raise ConnectionError("The browser did not answer. The demo does this on purpose, once.")
    logger.info("Took a screenshot of %r", event.uid)


@receiver(signals.asset_published)
def make_thumbnail(event: Event, **kwargs: Any) -> None:
    """Cannot read one format, to show a group of errors on the Receivers page."""
    if (event.title or "").endswith(".heic"):
        raise DoNotRetry(f"{event.title} is in a format that the demo cannot read.")
    logger.info("Made a thumbnail of %r", event.uid)


@receiver(signals.entry_published, content_type="article", environment="production")
def tell_subscribers(event: Event, **kwargs: Any) -> None:
    """The demo pauses this one, to show calls that gather until it is resumed."""
    logger.info("Told the subscribers about %r", event.uid)


@receiver(signals.burst_settled, types=["entry_published"], from_release=True, quiet=3)
def rebuild_site(events: Sequence[Event], **kwargs: Any) -> None:
    logger.info("Rebuilt the site once for %d published entries", len(events))
