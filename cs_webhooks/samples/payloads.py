"""Made-up bodies in the shapes that Contentstack sends."""

import threading
from datetime import UTC, datetime, timedelta
from typing import Any

from django.conf import settings

from ..conf import DEFAULT_ENDPOINT, get_config
from ..conf.validation import suggestion
from ..events.encoding import timestamp
from ..events.types import FAIL, START, TYPES, UNKNOWN

Json = dict[str, Any]

_USER = "blt00000000000000aa"
_ENTRY = "blt00000000000000e1"
_AUDIT = {
    "created_at": "2026-01-05T09:00:00.000Z",
    "created_by": _USER,
    "updated_at": "2026-01-06T14:30:00.000Z",
    "updated_by": _USER,
}
_SCHEMA = [
    {"uid": "title", "display_name": "Title", "data_type": "text", "mandatory": True},
    {"uid": "url", "display_name": "URL", "data_type": "text", "mandatory": False},
]
# Each module's default uid and title.
_DEFAULTS = {
    "entry": (_ENTRY, "Hello, world"),
    "entry_variant": (_ENTRY, "Hello, world"),
    "workflow": (_ENTRY, "Hello, world"),
    "asset": ("blt00000000000000a1", "cover.png"),
    "content_type": ("blog_post", "Blog post"),
    "global_field": ("seo", "SEO"),
    "taxonomy": ("topics", "Topics"),
    "term": ("travel", "Travel"),
    "comment": ("cs00000000000000c1", None),
    "discussion": ("cs00000000000000d1", "About the title"),
    "branch": ("redesign", None),
    "release": ("blt00000000000000f1", "Spring launch"),
    "bulk_job": ("blt00000000000000b1", None),
    "app_installation": ("blt0000000000000091", None),
}


class _Clock:
    """Never gives the same millisecond twice, which would make two bodies byte-exact copies."""

    _last = datetime.min.replace(tzinfo=UTC)
    _lock = threading.Lock()

    @classmethod
    def stamp(cls) -> str:
        with cls._lock:
            now, step = datetime.now(UTC), timedelta(milliseconds=1)
            # A test that turns the clock back gets the time that it asked for.
            cls._last = cls._last + step if -step < cls._last - now < 5000 * step else now
            return timestamp(cls._last)


fresh_timestamp = _Clock.stamp


def stack_key(endpoint: str) -> str:
    known = get_config().endpoints.get(endpoint) if settings.configured else None
    return known.stack_api_keys[0] if known and known.stack_api_keys else "blt0000000000000000"


def build_payload(
    event_type: str,
    /,
    *,
    uid: str | None = None,
    title: str | None = None,
    content_type: str = "blog_post",
    environment: str = "production",
    locale: str = "en-us",
    branch: str | None = "main",
    version: int = 1,
    release_uid: str | None = None,
    api_key: str | None = None,
    concise: bool = False,
    fields: Json | None = None,
) -> Json:
    """A body that parses back to `event_type`. A value that such an event lacks is left out.

    `fields` are added to the subject. `api_key` defaults to the default endpoint's first stack.
    """
    if event_type in (UNKNOWN, "unknown_event"):
        module, action, phase = "app_installation", "upgrade", ""
    elif event_type in TYPES:
        module, action, phase = TYPES[event_type]
    else:
        raise ValueError(f"{event_type!r} is not an event type. {suggestion(event_type, TYPES)}")
    default_uid, default_title = _DEFAULTS[module]
    uid = uid or (content_type if module == "content_type" else default_uid)
    subject = _subject(module, uid, title or default_title, content_type, locale, version, concise)
    subject.update(fields or {})
    kind: Json = {"uid": content_type, "title": content_type.replace("_", " ").capitalize()}
    if not concise:
        kind.update(_AUDIT, schema=[dict(field) for field in _SCHEMA])
    data = _data(module, subject, kind, locale)
    event = "update" if module == "workflow" else action
    if action in ("publish", "unpublish", "deploy"):
        data["environment"] = {"uid": "blt00000000000000ee", "name": environment}
        if module not in ("release", "bulk_job"):
            data["locale"] = locale
        if phase == START:
            event += ".start"
        elif module != "bulk_job":
            data.update(action=action, status="failed" if phase == FAIL else "success")
    if branch and module != "branch":
        data["branch"] = {"uid": branch, "source": "", "alias": []}
    source = {"source": {"type": "release", "uid": release_uid, "title": "Spring launch"}}
    return {
        "module": module,
        "api_key": api_key or stack_key(DEFAULT_ENDPOINT),
        "event": event,
        "triggered_at": fresh_timestamp(),
        **(source if release_uid else {}),
        "data": data,
    }


def _subject(
    module: str,
    uid: str,
    title: str | None,
    content_type: str,
    locale: str,
    version: int,
    concise: bool,
) -> Json:
    entry = {"title": title, "locale": locale, "_version": version}
    entry_rest = {"url": f"/{uid}", "tags": [], "ACL": {}, "_in_progress": False}
    schema = {"description": "", "schema": [dict(field) for field in _SCHEMA]}
    item = {"uid": _ENTRY, "title": "Hello, world", "version": version, "action": "publish"}
    file = {"content_type": "image/png", "file_size": "20480", "is_dir": False, "tags": []}
    counts = {"total_count": 12, "success_count": 12, "failed_count": 0}
    # What a concise body has, and what a full one adds.
    shapes: dict[str, tuple[Json, Json]] = {
        "entry": (entry, entry_rest),
        "entry_variant": ({**entry, "_variant": {"_uid": "cs00000000000000b2"}}, entry_rest),
        "workflow": ({"title": title, "version": version}, {}),
        "asset": (
            {"title": title, "filename": title, "_version": version},
            {**file, "url": f"https://images.example.com/v3/assets/{uid}/cover.png"},
        ),
        "content_type": ({"title": title}, schema),
        "global_field": ({"title": title}, schema),
        "term": ({"name": title, "taxonomy_uid": "topics"}, {"parent_uid": None}),
        "comment": ({"entry_uid": _ENTRY, "locale": locale}, {"message": "Is this final?"}),
        "discussion": ({"title": title, "entry_uid": _ENTRY, "locale": locale}, {}),
        "branch": ({"source": "main"}, {}),
        "release": (
            {"name": title},
            {
                "locked": True,
                "items": [{**item, "content_type_uid": content_type, "locale": locale}],
            },
        ),
        "bulk_job": ({"type": "bulk_publish", "status": "complete", **counts}, {}),
    }
    short, rest = shapes.get(module, ({"name": title} if title else {}, {}))
    return {"uid": uid, **short, **({} if concise else {**rest, **_AUDIT})}


def _data(module: str, subject: Json, content_type: Json, locale: str) -> Json:
    if module in ("entry", "entry_variant"):
        return {"entry": subject, "content_type": content_type}
    if module in ("comment", "discussion"):
        entry = {"uid": _ENTRY, "title": "Hello, world", "locale": locale}
        return {module: subject, "entry": entry, "content_type": content_type}
    if module == "workflow":
        stage = {"uid": "blt00000000000000d2", "name": "Approved"}
        change = {"type": "workflow_stage", "log": stage, "locale": {"code": locale}}
        return {"workflow": {**change, "entry": subject, "content_type": content_type}}
    if module == "content_type":
        return subject
    return {"job" if module == "bulk_job" else module: subject}
