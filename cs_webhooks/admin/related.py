"""Where Call Details leads: to other deliveries, and into Contentstack."""

from urllib.parse import quote, urlencode

from django.db.models import QuerySet
from django.utils.translation import gettext_lazy as _

from ..conf import get_config
from ..events import InvalidPayload
from ..models import Delivery, Status
from .base import ModelAdmin, delivery_url, log_url

LATEST = 10
# The page of each module's subject in Contentstack's app.
_ENTRY = "content-type/{content_type}/{locale}/entry/{uid}/edit"
_PAGES = {
    "entry": _ENTRY,
    "entry_variant": _ENTRY,
    "workflow": _ENTRY,
    "asset": "assets/{uid}",
    "content_type": "content-type/{uid}/content-type-builder",
}


def links(log: ModelAdmin, row: Delivery) -> list[tuple[object, str]]:
    release = row.release_uid or (row.uid if row.module == "release" else "")
    found: list[tuple[object, str]] = []
    if row.duplicate_of_id:
        found.append((_("The original"), delivery_url(log, "change", row.duplicate_of_id)))
    if row.resource:
        found.append((_("History of this resource"), log_url(log, resource=row.resource)))
    if release:
        found.append((_("Items of this release"), log_url(log, release_uid=release)))
    return found


def history(row: Delivery, log: QuerySet[Delivery]) -> list[Delivery]:
    """The latest deliveries of its resource and itself, newest first. None if it is alone."""
    if not row.uid:
        return []
    latest = list(log.filter(resource=row.resource).order_by("-id")[:LATEST])
    rows = sorted({row, *latest}, key=lambda each: (each.received_at, each.pk), reverse=True)
    return rows if len(rows) > 1 else []


def contentstack_url(row: Delivery) -> str | None:
    endpoint, page = get_config().endpoints.get(row.endpoint), _PAGES.get(row.module)
    if row.status == Status.REJECTED or not endpoint or not page:
        return None
    try:
        stack = row.event.api_key
    except InvalidPayload:
        return None
    page = f"stack/{{stack}}/{page}"
    values = {
        "stack": stack,
        "uid": row.uid,
        "content_type": row.content_type,
        "locale": row.locale.partition(",")[0],
    }
    if not all(value for name, value in values.items() if f"{{{name}}}" in page):
        return None
    quoted = {k: quote((v or "")[:255], safe="", errors="replace") for k, v in values.items()}
    host = "app" if endpoint.region == "na" else f"{endpoint.region}-app"
    branch = f"?{urlencode({'branch': row.branch})}" if row.branch else ""
    return f"https://{host}.contentstack.com/#!/{page.format(**quoted)}{branch}"
