"""An authentic event becomes a row."""

from typing import Any

from django.utils import timezone

from ..common.hashing import short_hash
from ..common.text import storable
from ..common.url_paths import normalize_path
from ..events import Event
from ..events.lookup import dig, first_text
from ..models import Delivery, sql

_LONGEST_NAME = 255
# It leaves room for the count of the rest within 10,000 characters.
_JOINED_LIMIT = 9_970
_MAX_VERSION = 2**63 - 1
_MODULES_WITH_URL = ("entry", "entry_variant", "workflow", "asset")


def resource_of(endpoint: str, api_key: str | None, branch: str | None, uid: str | None) -> str:
    return short_hash(ascii((endpoint, api_key, branch, uid)).encode())


def new_delivery(event: Event, body: bytes, endpoint: str, **values: Any) -> Delivery:
    """An unsaved delivery that is due at once. `values` override its columns."""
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
        "environment": _joined(event.environments),
        "locale": _joined(event.locales),
        "variant_uid": storable(event.variant_uid, 255),
        "release_uid": storable(event.release_uid, 255),
        "version": _get_storable_version(event),
        "content_path": _get_content_path(event),
    }
    delivery = sql.build(Delivery, **{**columns, **values})
    # Already parsed.
    vars(delivery)["event"] = event
    return delivery


def _get_storable_version(event: Event) -> int | None:
    if event.version is None or not 0 <= event.version <= _MAX_VERSION:
        return None
    return event.version


def _get_content_path(event: Event) -> str | None:
    url = first_text(dig(event.subject, "url")) if event.module in _MODULES_WITH_URL else None
    return normalize_path(url) if url and not url.isspace() else None


def _joined(names: tuple[str, ...]) -> str:
    """Whole names, as many as fit, and then a count of the rest.

    Superseding compares the names. With its hash, the count equals only that of the same rest.
    """
    kept, rest, room = [], [], _JOINED_LIMIT
    for name in names:
        if len(name) <= min(room, _LONGEST_NAME):
            kept.append(storable(name, _LONGEST_NAME))
            room -= len(name) + 1
        else:
            rest.append(name)
    if rest:
        kept.append(f"+{len(rest)} more ({short_hash(ascii(sorted(rest)).encode())[:12]})")
    return ",".join(kept)
