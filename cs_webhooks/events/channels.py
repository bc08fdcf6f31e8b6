"""Channels name a webhook's triggers. They are not in the request, so they are derived from it.

A channel has three parts: a prefix, an optional environment, and a suffix.

    content_types.blog_post.entries.  environments.production.  publish.success

An event has several of each, and all their combinations can be far larger than its body. So a
filter is matched part by part.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

from .lookup import dig, environment_labels, labels, variant_uid
from .types import FAIL, START, SUCCESS, TYPES, UNKNOWN, phase_of

if TYPE_CHECKING:
    from .event import Event

_LONGEST_CHANNEL_CHARACTERS = 400
#: The modules whose events are about a comment or discussion, and only refer to an entry.
_ON_AN_ENTRY = ("comment", "discussion")

_ENTRY = "content_types.<content_type>.entries.<entry>"
_VARIANT = f"{_ENTRY}.variants.<variant>"
_EDITS = "create|update|delete"
_IN_ENVIRONMENT = r"(environments(\..+)?\.)?"
_PUBLISHING = rf"{_IN_ENVIRONMENT}(un)?publish(\.(success|fail|start))?"
_DISCUSSING = "create|resolve|reopen"
_WORKFLOWS = r"workflows(\.[^.]+){0,2}"

# For each module, the templates of its prefixes, in which each <placeholder> is optional. With each
# template goes a pattern for the rest of the channel.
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


def _channel_pattern(template: str, rest: str) -> str:
    prefix = re.sub(r"\\\.<\w+>", lambda _: r"(\.[^.]+)?", re.escape(template))
    return rf"{prefix}\.({rest})"


_CHANNEL = re.compile(
    "|".join(
        _channel_pattern(template, rest)
        for templates in _GRAMMAR.values()
        for template, rest in templates.items()
    )
)


class _Parts(NamedTuple):
    """Joining one item of each list, in this order, gives a channel."""

    prefixes: list[str]
    environments: list[str]
    suffixes: list[str]


def is_channel(text: str) -> bool:
    return _CHANNEL.fullmatch(text) is not None


def can_trigger(event_type: str, channel: str) -> bool:
    """Whether any event of this type can trigger the channel."""
    modules = _find_modules(channel)
    if event_type == UNKNOWN:
        # These channels also stand for a status or an action that has no event type.
        if modules & {"release", "workflow"}:
            return True
        return not any(can_trigger(known_type, channel) for known_type in TYPES)
    module, action, phase = TYPES[event_type]
    if module not in modules:
        return False
    if module in ("workflow", "bulk_job"):
        # The module has one event type.
        return True
    *_, last_but_one, last = channel.split(".")
    if last in (action, f"{action}d"):
        return phase == SUCCESS or module == "release"
    return last_but_one == action and phase_of(last) == phase


def _find_modules(channel: str) -> set[str]:
    """The modules whose channel this is. A word that may be fixed is not taken for a uid."""
    fixed_words_by_module = {
        module: template.count(".") - template.count("<")
        for module, templates in _GRAMMAR.items()
        for template, rest in templates.items()
        if re.fullmatch(_channel_pattern(template, rest), channel)
    }
    most = max(fixed_words_by_module.values(), default=0)
    return {module for module, count in fixed_words_by_module.items() if count == most}


def channels_of(event: Event) -> Iterator[str]:
    """Yield the event's channels, most general first, except any longer than a real one can be."""
    for parts in _list_parts(event):
        for prefix, environment, suffix in product(*parts):
            if len(prefix) + len(environment) + len(suffix) <= _LONGEST_CHANNEL_CHARACTERS:
                yield prefix + environment + suffix


def triggers(event: Event, channels: Collection[str]) -> bool:
    """Whether the event triggers any of the `channels`."""
    return any(_is_made_of(channel, parts) for parts in _list_parts(event) for channel in channels)


def _is_made_of(channel: str, parts: _Parts) -> bool:
    for prefix, suffix in product(parts.prefixes, parts.suffixes):
        if not channel.startswith(prefix):
            continue
        rest = channel[len(prefix) :]
        if rest.endswith(suffix) and rest[: -len(suffix)] in parts.environments:
            return True
    return False


def _list_parts(event: Event) -> Iterator[_Parts]:
    """Yield the parts of the event's channels, once for each of its module's templates."""
    values = _read_placeholders(event)
    is_about_a_variant = event.module == "entry_variant" or values["<variant>"]
    for template, rest in _GRAMMAR.get(event.module, {}).items():
        if "<variant>" in template and not is_about_a_variant:
            continue
        suffixes = [suffix for suffix in _list_suffixes(event) if re.fullmatch(rest, suffix)]
        environments = [""]
        if any(re.fullmatch(rest, f"environments.{suffix}") for suffix in suffixes):
            environments += _list_environments(event)
        yield _Parts(_list_prefixes(template, values), environments, suffixes)


def _read_placeholders(event: Event) -> dict[str, Any]:
    """The event's value for each <placeholder>, as it is in the payload."""
    data = event.payload.get("data")
    if event.module in _ON_AN_ENTRY:
        entry = dig(data, "entry")
        entry_uid = dig(entry, "uid") or dig(event.subject, "entry_uid")
    else:
        entry = event.subject
        entry_uid = event.uid
    return {
        "<uid>": event.uid,
        "<content_type>": event.content_type,
        "<entry>": entry_uid,
        "<variant>": variant_uid(data, entry, dig(data, event.module)),
        "<taxonomy>": dig(data, "taxonomy", "uid") or dig(event.subject, "taxonomy_uid"),
    }


def _list_prefixes(template: str, values: dict[str, Any]) -> list[str]:
    """Every way to write `template`, with each of its placeholders left out or filled in."""
    choices = [
        ("", *labels([values[word]], "uid")) if word in values else (word,)
        for word in template.split(".")
    ]
    return [".".join(filter(None, words)) + "." for words in product(*choices)]


def _list_environments(event: Event) -> list[str]:
    data = event.payload.get("data")
    names = environment_labels(data, "name") + environment_labels(data, "uid")
    return ["environments.", *(f"environments.{name}." for name in names)]


def _list_suffixes(event: Event) -> list[str]:
    phase = phase_of(event.status)
    changes_stage = event.action == "workflow_stage_change" and phase == SUCCESS
    if changes_stage or event.type == "workflow_stage_changed":
        return _list_workflow_suffixes(event)
    if event.module == "workflow":
        return []
    if event.module == "branch":
        return _list_branch_suffixes(event.action, phase)
    if event.module == "branch_alias":
        return [event.action.removesuffix("ed") + "ed"]
    if event.module == "bulk_job":
        return _list_bulk_job_suffixes(event)
    return _list_usual_suffixes(event, phase)


def _list_usual_suffixes(event: Event, phase: str | None) -> list[str]:
    action = event.action
    suffixes = []
    if phase == SUCCESS:
        suffixes += [action, f"{action}.success"]
    elif phase in (START, FAIL):
        suffixes.append(f"{action}.{phase}")
    if event.module == "release":
        # Without a status, a release's channel stands for every outcome.
        suffixes += [action, f"{action}.{event.status or SUCCESS}"]
    if event.type == "term_created":
        # Contentstack's manual has this spelling too.
        suffixes.append("created")
    return suffixes


def _list_branch_suffixes(action: str, phase: str | None) -> list[str]:
    if phase == SUCCESS:
        return [action, f"{action}.completed"]
    if phase == START:
        return [f"{action}.initiated"]
    return []


def _list_bulk_job_suffixes(event: Event) -> list[str]:
    if event.type == UNKNOWN:
        return []
    unpublishes = "unpublish" in f"{event.action} {dig(event.subject, 'type')}"
    return ["unpublish.completed" if unpublishes else "publish.completed"]


def _list_workflow_suffixes(event: Event) -> list[str]:
    workflow = dig(event.payload, "data", "workflow")
    stages = labels([dig(workflow, "current_stage"), dig(workflow, "log")], "uid")
    suffixes = ["workflows"]
    for uid in labels([dig(workflow, "uid")], "uid"):
        suffixes.append(f"workflows.{uid}")
        suffixes += [f"workflows.{uid}.{stage}" for stage in stages]
    return suffixes
