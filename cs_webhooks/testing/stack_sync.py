"""A fake stack's Sync API."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any
from uuid import uuid4

from ..events.parsing import parse_time
from ..remote.states import CHANGE_TYPES
from .stack_content import Branch, Json, Place, SyncItem
from .stack_requests import Refusal, Request

_PAGE_SIZE = 100
_FILTERS = ("type", "content_type_uid", "locale", "start_from")
_DEFAULT_TYPES = "entry_published,asset_published"


@dataclass(frozen=True, kw_only=True)
class _Filters:
    environment: str
    types: list[str]
    content_type: str | None
    locale: str | None
    since: datetime | None

    def match(self, item: SyncItem) -> bool:
        return (
            item.event_type in self.types
            and item.place.environment in (None, self.environment)
            and self.content_type in (None, item.content_type)
            # The delete of a content type has no locale.
            and (self.locale is None or item.place.locale in ("", self.locale))
            and (self.since is None or item.time >= self.since)
        )


@dataclass(frozen=True)
class _Position:
    """What a sync or pagination token stands for."""

    branch: Branch
    filters: _Filters
    #: The items that have yet to be listed, and how many the whole sync has.
    remaining: tuple[SyncItem, ...] = ()
    total: int = 0
    #: How much of the branch's history the sync covers.
    history_length: int = 0


class SyncApi:
    def __init__(self, locale_codes: set[str]) -> None:
        """`locale_codes` is the stack's own set, so that a removed locale is no longer listed."""
        self._locale_codes = locale_codes
        self._positions: dict[str, _Position] = {}

    def answer(self, request: Request) -> Json:
        if "pagination_token" in request.query:
            position = self._resume(request, "pagination_token")
        elif "sync_token" in request.query:
            position = _list_changes(self._resume(request, "sync_token"), self._locale_codes)
        else:
            start = _Position(request.branch, _read_filters(request))
            position = _list_changes(start, self._locale_codes)
        token = uuid4().hex
        later_items = position.remaining[_PAGE_SIZE:]
        self._positions[token] = replace(position, remaining=later_items)
        return {
            "items": [_describe_item(item) for item in position.remaining[:_PAGE_SIZE]],
            "skip": position.total - len(position.remaining),
            "limit": _PAGE_SIZE,
            "total_count": position.total,
            "pagination_token" if later_items else "sync_token": token,
        }

    def _resume(self, request: Request, parameter: str) -> _Position:
        request.refuse_other_parameters([parameter])
        position = self._positions.get(request.get(parameter) or "")
        if (
            position is None
            or position.branch is not request.branch
            or position.filters.environment != request.environment
        ):
            raise Refusal(422, 141, parameter, "The token is not valid.")
        return position


def _read_filters(request: Request) -> _Filters:
    request.refuse_other_parameters(["init", *_FILTERS])
    if request.get("init") != "true":
        raise Refusal(422, 141, "init", "A sync needs init=true or a token.")
    types = (request.get("type") or _DEFAULT_TYPES).split(",")
    for name in types:
        if name not in CHANGE_TYPES:
            raise Refusal(422, 141, "type", f"{name!r} is not a type of change.")
    start = request.get("start_from")
    since = parse_time(start)
    if start and since is None:
        raise Refusal(422, 141, "start_from", f"{start!r} is not a time.")
    return _Filters(
        environment=request.environment,
        types=types,
        content_type=request.get("content_type_uid"),
        locale=request.get("locale"),
        since=since,
    )


def _list_changes(position: _Position, locale_codes: set[str]) -> _Position:
    """Go on to the last change of each place since this position, newest first."""
    branch = position.branch
    changes = branch.history[position.history_length :]
    last_changes: dict[Place, SyncItem] = {}
    for item in reversed(changes):
        if item.place.locale in ("", *locale_codes):
            last_changes.setdefault(item.place, item)
    items = [item for item in last_changes.values() if position.filters.match(item)]
    if not set(CHANGE_TYPES) <= set(position.filters.types):
        # A delete leaves the publishes before it in the list, and this list may lack that delete.
        items = [item for item in items if not _is_deleted_publish(item, branch)]
    history_length = position.history_length + len(changes)
    return _Position(branch, position.filters, tuple(items), len(items), history_length)


def _is_deleted_publish(item: SyncItem, branch: Branch) -> bool:
    return item.event_type.endswith("_published") and item.place not in branch.online.publishes


def _describe_item(item: SyncItem) -> Json:
    return {
        "type": item.event_type,
        "event_at": item.time.isoformat(),
        "content_type_uid": item.content_type or "sys_assets",
        "data": {name: _replace_files_by_uids(value) for name, value in item.data.items()},
    }


def _replace_files_by_uids(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_replace_files_by_uids(item) for item in value]
    if not isinstance(value, dict):
        return value
    # A fake stack has no schemas, so a file field is known by its keys.
    has_a_files_keys = "uid" in value and ("filename" in value or "url" in value)
    if has_a_files_keys and "_content_type_uid" not in value:
        return value["uid"]
    return {name: _replace_files_by_uids(item) for name, item in value.items()}
