"""Where Call Details leads: to other deliveries, and into Contentstack."""

from urllib.parse import quote, urlencode

from django.db.models import QuerySet
from django.utils.translation import gettext_lazy as _

from ...conf import get_config
from ...events import InvalidPayload
from ...models import Delivery, Status
from ...operations.answers.bodies import fill_in_versions
from ..shared.base import ModelAdmin, delivery_url, log_url

HISTORY_ROWS = 10
# The page of each module's subject in Contentstack's app.
_ENTRY_PAGE = "content-type/{content_type}/{locale}/entry/{uid}/edit"
_PAGES_BY_MODULE = {
    "entry": _ENTRY_PAGE,
    "entry_variant": _ENTRY_PAGE,
    "workflow": _ENTRY_PAGE,
    "asset": "assets/{uid}",
    "content_type": "content-type/{uid}/content-type-builder",
}


def list_links(log_admin: ModelAdmin, row: Delivery) -> list[tuple[object, str]]:
    release = row.release_uid or (row.uid if row.module == "release" else "")
    found: list[tuple[object, str]] = []
    if row.duplicate_of_id:
        found.append((_("The original"), delivery_url(log_admin, "change", row.duplicate_of_id)))
    if row.resource:
        found.append((_("History of this resource"), log_url(log_admin, resource=row.resource)))
    if release:
        found.append((_("Items of this release"), log_url(log_admin, release_uid=release)))
    return found


def load_history(row: Delivery, log: QuerySet[Delivery]) -> list[Delivery]:
    """Return the row and the latest deliveries of its resource, newest first, if it has any."""
    if not row.uid:
        return []
    latest = list(log.filter(resource=row.resource).order_by("-id")[:HISTORY_ROWS])
    rows = sorted({row, *latest}, key=lambda each: (each.received_at, each.pk), reverse=True)
    if len(rows) == 1:
        return []
    fill_in_versions(rows)
    return rows


def build_contentstack_url(row: Delivery) -> str | None:
    endpoint = get_config().endpoints.get(row.endpoint)
    page = _PAGES_BY_MODULE.get(row.module)
    if row.status == Status.REJECTED or not endpoint or not page:
        return None
    try:
        stack = row.event.api_key
    except InvalidPayload:
        return None
    page = f"stack/{{stack}}/{page}"
    values = {
        "stack": stack or "",
        "uid": row.uid,
        "content_type": row.content_type,
        "locale": row.locale.partition(",")[0],
    }
    needed = {name: value for name, value in values.items() if f"{{{name}}}" in page}
    if not all(needed.values()):
        return None
    quoted = {name: quote(value[:255], safe="", errors="replace") for name, value in needed.items()}
    branch = f"?{urlencode({'branch': row.branch})}" if row.branch else ""
    return f"https://{_get_app_host(endpoint.region)}/#!/{page.format(**quoted)}{branch}"


def _get_app_host(region: str) -> str:
    return "app.contentstack.com" if region == "na" else f"{region}-app.contentstack.com"
