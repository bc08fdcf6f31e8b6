"""Find each of an event's values, wherever a given form of the body keeps it.

An entry's own fields may have any name, so only keys that Contentstack reserves are read from it.
"""

from datetime import UTC, datetime
from typing import Any

from .decoding import decode
from .event import Event
from .lookup import (
    dig,
    environment_labels,
    first_dict,
    first_text,
    integer,
    labels,
    several,
    variant_uid,
)
from .types import MODULE_SPELLINGS, SUCCESS, classify, phase_of

Json = dict[str, Any]

# The keys of `data` that may hold the subject, where that is not simply the module's name.
_SUBJECT_KEYS = {
    "content_type": ("content_type", "content types"),
    "entry_variant": ("entry", "entry_variant", "variant"),
    "bulk_job": ("job", "bulk_job"),
    "workflow": ("entry",),
}
# The modules whose subject may be `data` itself.
_MAY_BE_DATA_ITSELF = {"content_type", "global_field", "taxonomy", "term", "branch"}


def parse_event(body: bytes) -> Event:
    """Read a request body. Raises `InvalidPayload` only if the envelope itself is unusable."""
    payload = decode(body)
    module = MODULE_SPELLINGS.get(payload["module"], payload["module"])
    action, _, status_in_action = payload["event"].partition(".")
    data = first_dict(payload.get("data")) or {}
    workflow = _read_workflow(module, data)
    subject = _read_subject(module, data, workflow)
    fields = subject or {}
    status = _read_status(module, status_in_action, data, fields)
    uid = _read_uid(module, payload, data, fields)
    changes_stage = _is_stage_change(action, workflow, fields)
    return Event(
        type=classify(module, "workflow_stage_change" if changes_stage else action, status),
        module=module,
        action=action,
        status=status,
        api_key=first_text(payload.get("api_key"), payload.get("site_api_key")),
        triggered_at=parse_time(payload.get("triggered_at")),
        uid=uid,
        title=first_text(fields.get("title"), fields.get("name"), fields.get("filename")),
        version=integer(fields.get("_version", dig(workflow, "entry", "version"))),
        content_type=uid
        if module == "content_type"
        else _read_content_type(module, data, workflow),
        branch=first_text(dig(data, "branch", "uid"), data.get("branch")),
        branch_aliases=labels(several(dig(data, "branch", "alias")), "uid"),
        environments=environment_labels(data, "name"),
        locales=_read_locales(action, data, workflow, fields),
        variant_uid=variant_uid(data, fields) if module == "entry_variant" else None,
        release_uid=_read_release_uid(payload),
        bulk=payload.get("bulk") is True,
        stage=_read_stage_name(workflow.get("current_stage"))
        or _read_stage_name(workflow.get("log")),
        previous_stage=_read_stage_name(workflow.get("previous_stage")),
        subject=subject,
        payload=payload,
    )


def parse_time(value: Any) -> datetime | None:
    """Read an ISO 8601 time, and return it in UTC. None if `value` is no such time."""
    try:
        time = datetime.fromisoformat(value)
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (TypeError, ValueError, OverflowError):
        return None


def _read_workflow(module: str, data: Json) -> Json:
    if module != "workflow":
        return {}
    return first_dict(data.get("workflow")) or {}


def _is_stage_change(action: str, workflow: Json, entry: Json) -> bool:
    """Contentstack calls a change of stage an update of the workflow, and sends the entry too."""
    if action != "update" or not workflow or not entry:
        return False
    return workflow.get("type") in (None, "workflow_stage")


def _read_uid(module: str, payload: Json, data: Json, subject: Json) -> str | None:
    uid = first_text(subject.get("uid"), payload.get("uid"))
    if uid is None and module == "bulk_job":
        return first_text(subject.get("job_id"), data.get("job_id"), payload.get("job_id"))
    return uid


def _read_release_uid(payload: Json) -> str | None:
    if dig(payload, "source", "type") != "release":
        return None
    return first_text(dig(payload, "source", "uid"))


def _read_subject(module: str, data: Json, workflow: Json) -> Json | None:
    """The entry, asset or other object that the event is about."""
    keys = _SUBJECT_KEYS.get(module, (module,))
    nested = first_dict(workflow.get("entry"), *map(data.get, keys))
    if nested is None and module in _MAY_BE_DATA_ITSELF:
        return data or None
    return nested


def _read_status(module: str, status_in_action: str, data: Json, subject: Json) -> str | None:
    """A body may state a status more than once. A status that is not a success comes first."""
    job_status = subject.get("status") if module == "bulk_job" else None
    stated = [
        status if isinstance(status, str) else str(status)
        for status in (status_in_action, job_status, data.get("status"))
        if status not in (None, "")
    ]
    for status in stated:
        if phase_of(status) != SUCCESS:
            return status
    return first_text(*stated)


def _read_content_type(module: str, data: Json, workflow: Json) -> str | None:
    if module == "asset":
        return None
    found = first_dict(
        data.get("content_type"), data.get("content types"), workflow.get("content_type")
    )
    return first_text(
        dig(found, "uid"),
        data.get("content_type"),
        data.get("content_type_uid"),
        dig(data, "entry", "_content_type_uid"),
    )


def _read_locales(action: str, data: Json, workflow: Json, subject: Json) -> tuple[str, ...]:
    """The locales published to outrank the locale that the entry is written in."""
    stated = labels(several(data.get("locale")) + several(data.get("locales")), "code")
    if stated:
        return stated
    details = subject.get("publish_details") or dig(subject, "_metadata", "publish_details")
    own = first_text(
        # Details that are an object describe this publish. A list may cover earlier ones too.
        dig(details, "locale") if action == "publish" else None,
        dig(workflow, "locale", "code"),
        subject.get("locale"),
        dig(subject, "_metadata", "locale"),
        dig(data, "entry", "locale"),
    )
    if own:
        return (own,)
    return labels([dig(item, "locale") for item in several(details)], "code")


def _read_stage_name(stage: Any) -> str | None:
    return first_text(stage.get("title"), stage.get("name")) if isinstance(stage, dict) else None
