"""The log's filters in words: above the list, before a bulk action, and in the audit trail."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime

from django.contrib.admin.views.main import ERROR_FLAG, IGNORED_PARAMS, PAGE_VAR, SEARCH_VAR
from django.core.exceptions import FieldDoesNotExist
from django.http import QueryDict
from django.utils.dateparse import parse_datetime
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from ...common.text import storable
from ...models import CallState, Delivery, Status
from ...operations.answers.release_names import find_release_name
from ...operations.stranded import WAITING_STATES
from .formatting import format_error_type, format_exact_time, shorten, state_label
from .period import Period
from .reasons import SHORT_REASONS

#: In the URL, this parameter makes a page without JavaScript load itself again and again.
REFRESH_PARAM = "refresh"

_MAX_VALUE_CHARS = 255
_NOT_FILTERS = {*IGNORED_PARAMS, PAGE_VAR, ERROR_FLAG, REFRESH_PARAM, "_changelist_filters"}
_NOT_FILTERS.discard(SEARCH_VAR)
#: The parameters whose words are not simply a column's name and a comparison.
_PHRASES_BY_PARAM = {
    SEARCH_VAR: _("search for “%(value)s”"),
    "receiver": _("receiver is %(value)s"),
    "state": _("its call is %(value)s"),
    "error": _("its error is %(value)s"),
    "place": _("raised at %(value)s"),
    "release_uid": _("release is %(value)s"),
    "resource": _("history of %(value)s"),
    "since": _("received from %(value)s"),
    "until": _("received until %(value)s"),
    "received_at__gte": _("received from %(value)s"),
    "received_at__lt": _("received before %(value)s"),
}
_PHRASES_BY_LOOKUP = {
    "": _("%(column)s is %(value)s"),
    "iexact": _("%(column)s is %(value)s"),
    "in": _("%(column)s is one of %(value)s"),
    "gt": _("%(column)s is over %(value)s"),
    "gte": _("%(column)s is at least %(value)s"),
    "lt": _("%(column)s is under %(value)s"),
    "lte": _("%(column)s is at most %(value)s"),
    "contains": _("%(column)s contains %(value)s"),
    "icontains": _("%(column)s contains %(value)s"),
    "startswith": _("%(column)s starts with %(value)s"),
    "endswith": _("%(column)s ends with %(value)s"),
}
#: The states whose labels do not complete "its call is ...", or do not say enough.
_WORDS_BY_STATE: dict[str, object] = {
    CallState.PAUSED: _("waiting because the receiver is or was paused"),
    CallState.RECEIVER_DOWN: _("waiting because the receiver is or was down"),
    CallState.THROTTLED: _("waiting for its turn"),
    CallState.BATCHING: _("waiting for a batch"),
    CallState.BLOCKED: _("waiting for another receiver"),
    CallState.GATHERED: _("in a burst"),
}
# The audit trail's stored form. `ActionRequest.scope` and the exports write it.
_STORED_SCOPE = re.compile(
    r"(?:(?P<format>csv|jsonl): |only (?P<receiver>.*?): )?"
    r"(?:(?P<all>all)(?: that match \?(?P<query>.*))?|(?P<ids>#[#0-9 ]*))",
    re.DOTALL,
)
_FORMAT_NAMES = {"csv": "CSV", "jsonl": "JSON Lines"}


def describe_filters(query: QueryDict, names: Mapping[str, str] | None = None) -> list[str]:
    """Return a phrase for each filter in a URL of the log. `names` is from `look_up_names`."""
    phrases = []
    for param, values in query.lists():
        if param in _NOT_FILTERS:
            continue
        for value in values:
            # The log ignores a box that was left empty. Any other empty value filters.
            if value.strip() or param not in (SEARCH_VAR, "place", "receiver", *Period.base_fields):
                phrases.append(_describe_filter(param.removesuffix("__exact"), value, names or {}))
    return phrases


def look_up_names(query: QueryDict) -> dict[str, str]:
    """Return words for the release uid and the resource key in a URL of the log."""
    names = {}
    release_uid = get_exact_value(query, "release_uid")
    release_name = shorten(find_release_name(release_uid), 100) if release_uid else ""
    if release_name:
        names[release_uid] = f"“{release_name}” ({release_uid})"
    resource = get_exact_value(query, "resource")
    if resource:
        rows = Delivery.objects.filter(resource=resource).order_by("-id").only("title", "uid")
        latest = rows.first()
        if latest and latest.uid:
            names[resource] = f"“{latest.title}” ({latest.uid})" if latest.title else latest.uid
    return names


def get_exact_value(query: QueryDict, column: str) -> str:
    """Return the one value that a URL of the log asks of this column, or ""."""
    return storable(query.get(column) or query.get(f"{column}__exact"), _MAX_VALUE_CHARS)


def describe_scope(scope: str) -> str:
    """Put an audit record's stored scope in words. Commands store theirs in words already."""
    parts = _STORED_SCOPE.fullmatch(scope)
    if not parts:
        return scope
    filters = describe_filters(QueryDict(parts["query"] or ""))
    if filters:
        text = gettext("All deliveries where: %(filters)s") % {"filters": "; ".join(filters)}
    else:
        text = parts["ids"] or gettext("All deliveries")
    if parts["format"]:
        values = {"selection": text, "format": _FORMAT_NAMES[parts["format"]]}
        return gettext("%(selection)s, as %(format)s") % values
    if parts["receiver"]:
        values = {"selection": text, "name": parts["receiver"]}
        return gettext("%(selection)s. Only the receiver %(name)s") % values
    return text


def _describe_filter(param: str, value: str, names: Mapping[str, str]) -> str:
    words = shorten(names.get(value) or _describe_value(param, value), _MAX_VALUE_CHARS)
    if param in _PHRASES_BY_PARAM:
        return _PHRASES_BY_PARAM[param] % {"value": words}
    column, _separator, lookup = param.partition("__")
    with suppress(FieldDoesNotExist):
        column = str(getattr(Delivery._meta.get_field(column), "verbose_name", column))
    if lookup not in _PHRASES_BY_LOOKUP:
        # The lookup takes a part of the value, as `received_at__year` does.
        column = f"{column} {lookup.replace('_', ' ')}"
        lookup = ""
    return _PHRASES_BY_LOOKUP[lookup] % {"column": shorten(column, 80), "value": words}


def _describe_value(param: str, value: str) -> str:
    if param == "status" and value in Status.values:
        return str(Status(value).label)
    if param == "state" and set(value.split(",")) == set(WAITING_STATES):
        return gettext("unfinished")
    if param == "state":
        return gettext(" or ").join(_describe_state(state) for state in value.split(","))
    if param == "reason" and value in SHORT_REASONS:
        return f"“{SHORT_REASONS[value]}”"
    if param == "error":
        return format_error_type(value)
    if param in Period.base_fields or param.startswith("received_at"):
        return _describe_time(value)
    return value or gettext("empty")


def _describe_state(state: str) -> str:
    return str(_WORDS_BY_STATE.get(state) or state_label(state))


def _describe_time(value: str) -> str:
    """A date alone, and anything that is no time, stays as it was typed."""
    time: datetime | None = None
    if ":" in value:
        with suppress(ValueError):
            time = parse_datetime(value)
    try:
        return format_exact_time(time) if time else value
    except OverflowError:
        return value
