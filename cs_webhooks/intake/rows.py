"""An authentic event becomes a row."""

from typing import Any, TypedDict

from django.utils import timezone

from ..common.hashing import short_hash
from ..common.text import storable
from ..common.url_paths import normalize_path
from ..events import Event
from ..events.lookup import dig, first_text
from ..models import Delivery, sql

#: The start of the id of each request that `cs_webhooks_send` makes to a server.
OWN_REQUEST_ID_PREFIX = "cs-webhooks-send-"

_MAX_NAME_CHARS = 255
# This limit leaves room for the count of the rest within 10,000 characters.
_MAX_JOINED_CHARS = 9_970
_MAX_VERSION = 2**63 - 1
_MODULES_WITH_URL = ("entry", "entry_variant", "workflow", "asset")


class RequestColumns(TypedDict, total=False):
    """The columns of a delivery that describe its HTTP request, with every secret masked."""

    origin: str
    method: str
    url: str
    remote_address: str
    headers: dict[str, str]
    request_id: str


def resource_of(endpoint: str, api_key: str | None, branch: str | None, uid: str | None) -> str:
    return short_hash(ascii((endpoint, api_key, branch, uid)).encode())


def new_delivery(event: Event, body: bytes, endpoint: str, **values: Any) -> Delivery:
    """Return an unsaved delivery that is due at once. `values` override its columns."""
    now = timezone.now()
    columns = {
        "endpoint": endpoint,
        "received_at": now,
        "next_attempt_at": now,
        "resource": resource_of(endpoint, event.api_key, event.branch, event.uid),
        "body": body,
        "body_size": len(body),
        "event_type": event.type,
        "module": storable(event.module, 64),
        "action": storable(event.action, 64),
        "uid": storable(event.uid, 255),
        "title": storable(event.title, 255),
        "content_type": storable(event.content_type, 255),
        "branch": storable(event.branch, 255),
        "environment": _join_names(event.environments),
        "locale": _join_names(event.locales),
        "variant_uid": storable(event.variant_uid, 255),
        "release_uid": storable(event.release_uid, 255),
        "version": _get_storable_version(event),
        "content_path": _get_content_path(event),
        **values,
    }
    delivery = sql.build(Delivery, **columns)
    # The event is parsed already, so this fills the cached property.
    vars(delivery)["event"] = event
    return delivery


def _get_storable_version(event: Event) -> int | None:
    if event.version is None or not 0 <= event.version <= _MAX_VERSION:
        return None
    return event.version


def _get_content_path(event: Event) -> str | None:
    url = first_text(dig(event.subject, "url")) if event.module in _MODULES_WITH_URL else None
    return normalize_path(url) if url and not url.isspace() else None


def _join_names(names: tuple[str, ...]) -> str:
    """Join as many whole names as fit, and then a count of the rest.

    Superseding compares the names. With its hash, the count equals only that of the same rest.
    """
    kept = []
    rest = []
    room = _MAX_JOINED_CHARS
    for name in names:
        if len(name) <= min(room, _MAX_NAME_CHARS):
            kept.append(storable(name, _MAX_NAME_CHARS))
            room -= len(name) + 1
        else:
            rest.append(name)
    if rest:
        rest_hash = short_hash(ascii(sorted(rest)).encode())[:12]
        kept.append(f"+{len(rest)} more ({rest_hash})")
    return ",".join(kept)
