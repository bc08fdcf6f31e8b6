"""Channels name a webhook's triggers. They are not in the request, so they are derived from it."""

from __future__ import annotations

import re
from itertools import product
from typing import TYPE_CHECKING

from .lookup import dig, labels, several
from .types import FAIL, START, SUCCESS, UNKNOWN, phase_of

if TYPE_CHECKING:
    from .event import Event

_ENTRY = "content_types.<content_type>.entries.<entry>"
_EDITS = "create|update|delete"
_IN_ENVIRONMENT = r"(environments(\..+)?\.)?"
_PUBLISHING = rf"{_EDITS}|{_IN_ENVIRONMENT}(un)?publish(\.(success|fail|start))?"

# For each module, how its channels begin, where each <part> is optional, and how they may end.
_GRAMMAR = {
    "entry": (_ENTRY, _PUBLISHING),
    "entry_variant": (f"{_ENTRY}.variants.<variant>", _PUBLISHING),
    "comment": (f"{_ENTRY}.comments", _EDITS),
    "discussion": (f"{_ENTRY}.discussions", "create|resolve|reopen"),
    "workflow": (_ENTRY, r"workflows(\.[^.]+){0,2}"),
    "asset": ("assets.<uid>", _PUBLISHING),
    "content_type": ("content_types.<uid>", _EDITS),
    "global_field": ("global_fields.<uid>", _EDITS),
    "taxonomy": ("taxonomies.<uid>", f"{_EDITS}|localize|unlocalize"),
    "term": ("taxonomies.<taxonomy>.terms", f"{_EDITS}|localize|unlocalize"),
    "release": ("releases.<uid>", rf"{_IN_ENVIRONMENT}deploy(\.[^.]+)?"),
    "bulk_job": ("jobs", rf"{_IN_ENVIRONMENT}(un)?publish\.completed"),
    "branch": ("branch.<uid>", r"(create|delete)(\.(initiated|completed))?"),
    "branch_alias": ("branch_alias", "assigned|unassigned"),
}
_CHANNEL = re.compile(
    "|".join(
        re.sub(r"\\\.<\w+>", lambda _: r"(\.[^.]+)?", re.escape(start)) + rf"\.({ends})"
        for start, ends in _GRAMMAR.values()
    )
)


def is_channel(text: str) -> bool:
    return _CHANNEL.fullmatch(text) is not None


def channels_of(event: Event) -> tuple[str, ...]:
    if event.module not in _GRAMMAR:
        return ()
    start, valid_ends = _GRAMMAR[event.module]
    data = event.payload.get("data")
    parts = {
        "<uid>": event.uid,
        "<content_type>": event.content_type,
        "<entry>": event.uid
        if event.module not in ("comment", "discussion")
        else dig(data, "entry", "uid") or dig(event.subject, "entry_uid"),
        "<variant>": event.variant_uid,
        "<taxonomy>": dig(data, "taxonomy", "uid") or dig(event.subject, "taxonomy_uid"),
    }
    choices = [
        ("", *labels([parts[part]], "uid")) if part in parts else (part,)
        for part in start.split(".")
    ]
    ends = [end for end in _ends(event) if re.fullmatch(valid_ends, end)]
    return tuple(dict.fromkeys(".".join(filter(None, path)) for path in product(*choices, ends)))


def _ends(event: Event) -> list[str]:
    data, action, phase = event.payload.get("data"), event.action, phase_of(event.status)
    if event.module == "workflow":
        return _workflow_ends(event)
    if event.module == "branch":
        by_phase = {SUCCESS: [action, f"{action}.completed"], START: [f"{action}.initiated"]}
        return by_phase.get(phase or "", [])
    if event.module == "branch_alias":
        return [action.removesuffix("ed") + "ed"]
    if event.module == "bulk_job":
        undoes = "unpublish" in f"{action} {dig(event.subject, 'type')}"
        verb = "unpublish" if undoes else "publish"
        ends = [] if event.type == UNKNOWN else [f"{verb}.completed"]
    elif phase == SUCCESS:
        ends = [action, f"{action}.success"]
    else:
        ends = [f"{action}.{phase}"] if phase in (START, FAIL) else []
    if event.module == "release":
        # Without a status, a release's channel stands for every outcome.
        ends += [action, f"{action}.{event.status or SUCCESS}"]
    environments = several(dig(data, "environment")) + several(dig(data, "environments"))
    places = [f"environments.{name}." for name in event.environments + labels(environments, "uid")]
    return [place + end for place in ("", "environments.", *places) for end in ends]


def _workflow_ends(event: Event) -> list[str]:
    if event.type == UNKNOWN:
        return []
    workflow = dig(event.payload, "data", "workflow")
    stages = labels([dig(workflow, "current_stage"), dig(workflow, "log")], "uid")
    ends = ["workflows"]
    for uid in labels([dig(workflow, "uid")], "uid"):
        ends += [f"workflows.{uid}", *(f"workflows.{uid}.{stage}" for stage in stages)]
    return ends
