"""Channels name a webhook's triggers. They are not in the request, so they are derived from it.

A channel is a start, a place and an end. An event has several of each, and their product can be
far larger than its body, so a filter is matched part by part.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

from .lookup import dig, environment_labels, labels, variant_uid
from .types import FAIL, START, SUCCESS, UNKNOWN, phase_of

if TYPE_CHECKING:
    from .event import Event

_LONGEST = 400

_ENTRY = "content_types.<content_type>.entries.<entry>"
_VARIANT = f"{_ENTRY}.variants.<variant>"
_EDITS = "create|update|delete"
_IN_ENVIRONMENT = r"(environments(\..+)?\.)?"
_PUBLISHING = rf"{_IN_ENVIRONMENT}(un)?publish(\.(success|fail|start))?"
_DISCUSSING = "create|resolve|reopen"
_WORKFLOWS = r"workflows(\.[^.]+){0,2}"

# For each module, how its channels may start, where each <part> is optional, and how they then end.
_GRAMMAR = {
    "entry": {_ENTRY: f"{_EDITS}|{_PUBLISHING}"},
    "entry_variant": {_VARIANT: f"{_EDITS}|{_PUBLISHING}|{_WORKFLOWS}"},
    "comment": {f"{_ENTRY}.comments": _EDITS, f"{_VARIANT}.comments": _EDITS},
    "discussion": {f"{_ENTRY}.discussions": _DISCUSSING, f"{_VARIANT}.discussions": _DISCUSSING},
    "workflow": {_ENTRY: _WORKFLOWS, _VARIANT: _WORKFLOWS},
    "asset": {"assets.<uid>": f"{_EDITS}|{_PUBLISHING}"},
    "content_type": {"content_types.<uid>": _EDITS},
    "global_field": {"global_fields.<uid>": _EDITS},
    "taxonomy": {"taxonomies.<uid>": f"{_EDITS}|(un)?localize", "taxonomy.<uid>": _PUBLISHING},
    "term": {"taxonomies.<taxonomy>.terms": f"{_EDITS}|created|(un)?localize"},
    "release": {"releases.<uid>": rf"{_IN_ENVIRONMENT}deploy(\.[^.]+)?"},
    "bulk_job": {"jobs": rf"{_IN_ENVIRONMENT}(un)?publish\.completed"},
    "branch": {"branch.<uid>": r"(create|delete)(\.(initiated|completed))?"},
    "branch_alias": {"branch_alias": "assigned|unassigned"},
}
_CHANNEL = re.compile(
    "|".join(
        re.sub(r"\\\.<\w+>", lambda _: r"(\.[^.]+)?", re.escape(start)) + rf"\.({ends})"
        for forms in _GRAMMAR.values()
        for start, ends in forms.items()
    )
)


class _Parts(NamedTuple):
    starts: list[str]
    places: list[str]
    ends: list[str]


def is_channel(text: str) -> bool:
    return _CHANNEL.fullmatch(text) is not None


def channels_of(event: Event) -> Iterator[str]:
    """The most general first. One that is longer than any real channel is left out."""
    for parts in _parts(event):
        for start, place, end in product(*parts):
            if len(start) + len(place) + len(end) <= _LONGEST:
                yield start + place + end


def triggers(event: Event, channels: Collection[str]) -> bool:
    """Whether the event triggers any of these."""
    return any(
        channel.startswith(start)
        and channel[len(start) :].endswith(end)
        and channel[len(start) : -len(end)] in places
        for starts, places, ends in _parts(event)
        for channel, start, end in product(channels, starts, ends)
    )


def _parts(event: Event) -> Iterator[_Parts]:
    data = event.payload.get("data")
    entry = dig(data, "entry") if event.module in ("comment", "discussion") else event.subject
    values = {
        "<uid>": event.uid,
        "<content_type>": event.content_type,
        "<entry>": event.uid
        if event.module not in ("comment", "discussion")
        else dig(entry, "uid") or dig(event.subject, "entry_uid"),
        "<variant>": variant_uid(data, entry, dig(data, event.module)),
        "<taxonomy>": dig(data, "taxonomy", "uid") or dig(event.subject, "taxonomy_uid"),
    }
    of_a_variant = event.module == "entry_variant" or values["<variant>"]
    for start, valid in _GRAMMAR.get(event.module, {}).items():
        if "<variant>" in start and not of_a_variant:
            continue
        choices = [
            ("", *labels([values[part]], "uid")) if part in values else (part,)
            for part in start.split(".")
        ]
        starts = [".".join(filter(None, path)) + "." for path in product(*choices)]
        ends = [end for end in _ends(event) if re.fullmatch(valid, end)]
        places = [""]
        if any(re.fullmatch(valid, f"environments.{end}") for end in ends):
            names = environment_labels(data, "name") + environment_labels(data, "uid")
            places += ["environments.", *(f"environments.{name}." for name in names)]
        yield _Parts(starts, places, ends)


def _ends(event: Event) -> list[str]:
    action, phase = event.action, phase_of(event.status)
    moves_stage = action == "workflow_stage_change" and phase == SUCCESS
    if moves_stage or event.type == "workflow_stage_changed":
        return _workflow_ends(event)
    if event.module == "workflow":
        return []
    if event.module == "branch":
        by_phase = {SUCCESS: [action, f"{action}.completed"], START: [f"{action}.initiated"]}
        return by_phase.get(phase or "", [])
    if event.module == "branch_alias":
        return [action.removesuffix("ed") + "ed"]
    if event.module == "bulk_job":
        undoes = "unpublish" in f"{action} {dig(event.subject, 'type')}"
        verb = "unpublish" if undoes else "publish"
        return [] if event.type == UNKNOWN else [f"{verb}.completed"]
    if phase == SUCCESS:
        ends = [action, f"{action}.success"]
    else:
        ends = [f"{action}.{phase}"] if phase in (START, FAIL) else []
    if event.module == "release":
        # Without a status, a release's channel stands for every outcome.
        ends += [action, f"{action}.{event.status or SUCCESS}"]
    if event.type == "term_created":
        # Contentstack's manual has this spelling too.
        ends.append("created")
    return ends


def _workflow_ends(event: Event) -> list[str]:
    workflow = dig(event.payload, "data", "workflow")
    stages = labels([dig(workflow, "current_stage"), dig(workflow, "log")], "uid")
    ends = ["workflows"]
    for uid in labels([dig(workflow, "uid")], "uid"):
        ends += [f"workflows.{uid}", *(f"workflows.{uid}.{stage}" for stage in stages)]
    return ends
