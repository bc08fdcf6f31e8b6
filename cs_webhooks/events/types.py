"""Which module, action and status make which event type."""

UNKNOWN = "unknown"

MODULE_SPELLINGS = {
    "content types": "content_type",
    "content_types": "content_type",
    "job": "bulk_job",
}

#: The modules whose events name a content type.
MODULES_WITH_CONTENT_TYPE = (
    "entry",
    "entry_variant",
    "workflow",
    "comment",
    "discussion",
    "content_type",
)

# The phases of an action. Contentstack has several statuses for each.
SUCCESS = "success"
START = "start"
FAIL = "fail"
PARTIAL = "partial"
_PHASES = {
    **dict.fromkeys(("success", "succeeded", "successful", "complete", "completed"), SUCCESS),
    **dict.fromkeys(("start", "started", "initiated"), START),
    **dict.fromkeys(("fail", "failed", "failure", "error"), FAIL),
    **dict.fromkeys(("partial", "partial_complete", "partially_completed"), PARTIAL),
}

_EDITS = {
    ("create", SUCCESS): "created",
    ("update", SUCCESS): "updated",
    ("delete", SUCCESS): "deleted",
}
_EDITS_AND_PUBLISHING = {
    **_EDITS,
    ("publish", SUCCESS): "published",
    ("publish", START): "publish_started",
    ("publish", FAIL): "publish_failed",
    ("unpublish", SUCCESS): "unpublished",
    ("unpublish", START): "unpublish_started",
    ("unpublish", FAIL): "unpublish_failed",
}
# An event type is its module's name and one of these suffixes.
_SUFFIXES = {
    "entry": _EDITS_AND_PUBLISHING,
    "asset": _EDITS_AND_PUBLISHING,
    "entry_variant": _EDITS_AND_PUBLISHING,
    "content_type": _EDITS,
    "global_field": _EDITS,
    "taxonomy": _EDITS,
    "term": _EDITS,
    "comment": _EDITS,
    "branch": {("create", SUCCESS): "created", ("delete", SUCCESS): "deleted"},
    "discussion": {
        ("create", SUCCESS): "created",
        ("resolve", SUCCESS): "resolved",
        ("reopen", SUCCESS): "reopened",
    },
    "workflow": {("workflow_stage_change", SUCCESS): "stage_changed"},
    "release": {("deploy", SUCCESS): "deployed", ("deploy", FAIL): "deploy_failed"},
    "bulk_job": {("publish", SUCCESS): "completed"},
}

#: Each event type, with the module, action and phase that it stands for.
TYPES = {
    f"{module}_{suffix}": (module, action, phase)
    for module, suffixes in _SUFFIXES.items()
    for (action, phase), suffix in suffixes.items()
}
_BY_MEANING = {meaning: name for name, meaning in TYPES.items()}

_JOB_ENDINGS = ("publish", "complete", "completed")


def get_action(event_type: str) -> str | None:
    """Return the action of a known event type, such as "publish"."""
    return TYPES[event_type][1] if event_type in TYPES else None


def get_phase(event_type: str) -> str | None:
    """Return whether a known event type reports a start, a success or a failure."""
    return TYPES[event_type][2] if event_type in TYPES else None


def phase_of(status: str | None) -> str | None:
    """The phase that a status stands for. No status is a success, and an unknown one gives None."""
    return SUCCESS if status is None else _PHASES.get(status.lower())


def classify(module: str, action: str, status: str | None) -> str:
    """Return the event type, which is `UNKNOWN` if no type has these three values."""
    phase = phase_of(status)
    if module == "bulk_job":
        # No job's body has been captured, so a final status counts under any action.
        ended = phase in (SUCCESS, FAIL, PARTIAL) if status else action.endswith(_JOB_ENDINGS)
        return "bulk_job_completed" if ended else UNKNOWN
    return _BY_MEANING.get((module, action, phase or ""), UNKNOWN)
