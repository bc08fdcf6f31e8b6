"""Made-up bodies in the shapes that Contentstack sends."""

import threading
from datetime import UTC, datetime, timedelta
from typing import Any

from django.conf import settings
from django.utils import timezone

from ..conf import DEFAULT_ENDPOINT, get_config
from ..conf.validation import suggestion
from ..events.encoding import timestamp
from ..events.types import FAIL, START, TYPES, UNKNOWN

Json = dict[str, Any]

_USER_UID = "blt00000000000000aa"
_ENTRY_UID = "blt00000000000000e1"
_AUDIT_FIELDS = {
    "created_at": "2026-01-05T09:00:00.000Z",
    "created_by": _USER_UID,
    "updated_at": "2026-01-06T14:30:00.000Z",
    "updated_by": _USER_UID,
}
_SCHEMA = [
    {"uid": "title", "display_name": "Title", "data_type": "text", "mandatory": True},
    {"uid": "url", "display_name": "URL", "data_type": "text", "mandatory": False},
]
_PUBLISHING_ACTIONS = ("publish", "unpublish", "deploy")
_DEFAULT_UIDS_AND_TITLES = {
    "entry": (_ENTRY_UID, "Hello, world"),
    "entry_variant": (_ENTRY_UID, "Hello, world"),
    "workflow": (_ENTRY_UID, "Hello, world"),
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


class _Timestamps:
    """Never gives the same millisecond twice, which would make two bodies byte-exact copies."""

    _STEP = timedelta(milliseconds=1)
    # A test that turns the clock back by more than this gets the time that it asked for.
    _LONGEST_LEAD = timedelta(seconds=5)

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.forget()

    def forget(self) -> None:
        """Start again from the clock, however far ahead of it the last timestamp was."""
        self._last = datetime.min.replace(tzinfo=UTC)

    def issue(self) -> str:
        with self._lock:
            now = timezone.now().astimezone(UTC) if settings.configured else datetime.now(UTC)
            clock_has_not_passed_last = -self._STEP < self._last - now < self._LONGEST_LEAD
            self._last = self._last + self._STEP if clock_has_not_passed_last else now
            return timestamp(self._last)


_timestamps = _Timestamps()
fresh_timestamp = _timestamps.issue
forget_timestamps = _timestamps.forget


def stack_key(endpoint: str) -> str:
    """Return the endpoint's first stack API key, or a made-up key if the endpoint has none."""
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
    """Return a body that parses back to `event_type`. A value that the type lacks is left out.

    `fields` are added to the subject. `api_key` defaults to the default endpoint's first stack.
    """
    module, action, phase = _split_event_type(event_type)
    default_uid, default_title = _DEFAULT_UIDS_AND_TITLES[module]
    uid = uid or (content_type if module == "content_type" else default_uid)
    title = title or default_title
    subject = _build_subject(module, uid, title, content_type, locale, version, concise)
    subject.update(fields or {})
    data = _build_data(module, subject, _build_content_type(content_type, concise), locale)
    if action in _PUBLISHING_ACTIONS:
        data.update(_build_publishing_fields(module, action, phase, environment, locale))
    if branch and module != "branch":
        data["branch"] = {"uid": branch, "source": "", "alias": []}
    payload: Json = {
        "module": module,
        "api_key": api_key or stack_key(DEFAULT_ENDPOINT),
        "event": _name_event(module, action, phase),
        "triggered_at": fresh_timestamp(),
    }
    if release_uid:
        payload["source"] = {"type": "release", "uid": release_uid, "title": "Spring launch"}
    payload["data"] = data
    return payload


def _split_event_type(event_type: str) -> tuple[str, str, str]:
    """Return the module, action and phase that make up an event type."""
    if event_type in (UNKNOWN, "unknown_event"):
        return "app_installation", "upgrade", ""
    if event_type not in TYPES:
        raise ValueError(f"{event_type!r} is not an event type. {suggestion(event_type, TYPES)}")
    return TYPES[event_type]


def _name_event(module: str, action: str, phase: str) -> str:
    """Return the body's `event`, which is not always the action."""
    if module == "workflow":
        return "update"
    return f"{action}.start" if phase == START else action


def _build_content_type(uid: str, concise: bool) -> Json:
    content_type: Json = {"uid": uid, "title": uid.replace("_", " ").capitalize()}
    if not concise:
        content_type.update(_AUDIT_FIELDS, schema=[dict(field) for field in _SCHEMA])
    return content_type


def _build_publishing_fields(
    module: str, action: str, phase: str, environment: str, locale: str
) -> Json:
    fields: Json = {"environment": {"uid": "blt00000000000000ee", "name": environment}}
    if module not in ("release", "bulk_job"):
        fields["locale"] = locale
    if phase != START and module != "bulk_job":
        fields["action"] = action
        fields["status"] = "failed" if phase == FAIL else "success"
    return fields


def _build_subject(
    module: str,
    uid: str,
    title: str | None,
    content_type: str,
    locale: str,
    version: int,
    concise: bool,
) -> Json:
    entry = {"title": title, "locale": locale, "_version": version}
    entry_details = {"url": f"/{uid}", "tags": [], "ACL": {}, "_in_progress": False}
    schema = {"description": "", "schema": [dict(field) for field in _SCHEMA]}
    item = {"uid": _ENTRY_UID, "title": "Hello, world", "version": version, "action": "publish"}
    file = {"content_type": "image/png", "file_size": "20480", "is_dir": False, "tags": []}
    counts = {"total_count": 12, "success_count": 12, "failed_count": 0}
    # What a concise body has, and what a full one adds.
    shapes: dict[str, tuple[Json, Json]] = {
        "entry": (entry, entry_details),
        "entry_variant": ({**entry, "_variant": {"_uid": "cs00000000000000b2"}}, entry_details),
        "workflow": ({"title": title, "version": version}, {}),
        "asset": (
            {"title": title, "filename": title, "_version": version},
            {**file, "url": f"https://images.example.com/v3/assets/{uid}/cover.png"},
        ),
        "content_type": ({"title": title}, schema),
        "global_field": ({"title": title}, schema),
        "term": ({"name": title, "taxonomy_uid": "topics"}, {"parent_uid": None}),
        "comment": ({"entry_uid": _ENTRY_UID, "locale": locale}, {"message": "Is this final?"}),
        "discussion": ({"title": title, "entry_uid": _ENTRY_UID, "locale": locale}, {}),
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
    name_only = {"name": title} if title else {}
    concise_fields, full_fields = shapes.get(module, (name_only, {}))
    if concise:
        return {"uid": uid, **concise_fields}
    return {"uid": uid, **concise_fields, **full_fields, **_AUDIT_FIELDS}


def _build_data(module: str, subject: Json, content_type: Json, locale: str) -> Json:
    if module in ("entry", "entry_variant"):
        return {"entry": subject, "content_type": content_type}
    if module in ("comment", "discussion"):
        entry = {"uid": _ENTRY_UID, "title": "Hello, world", "locale": locale}
        return {module: subject, "entry": entry, "content_type": content_type}
    if module == "workflow":
        stage = {"uid": "blt00000000000000d2", "name": "Approved"}
        change = {"type": "workflow_stage", "log": stage, "locale": {"code": locale}}
        return {"workflow": {**change, "entry": subject, "content_type": content_type}}
    if module == "content_type":
        return subject
    return {"job" if module == "bulk_job" else module: subject}
