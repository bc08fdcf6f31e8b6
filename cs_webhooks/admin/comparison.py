"""What changed: the fields that differ from the previous delivery of an entry and locale."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, takewhile, zip_longest
from operator import eq
from typing import Any, NamedTuple

from django.db.models import Q, QuerySet
from django.utils.translation import gettext

from ..events import Event, InvalidPayload
from ..events.encoding import encode
from ..models import Delivery, Status
from .filters import has_value

LARGEST_BODY = 1024 * 1024
MOST_CHANGES = 100
# Of a long value: how much is shown of what differs, and of what stands on either side of it.
_DIFFERING, _AROUND = 400, 60
_LONGEST_KEY, _LONGEST_PATH = 60, 200

_CONCISE = {
    "uid",
    "title",
    "name",
    "filename",
    "locale",
    "version",
    "_version",
    "_variant",
    "branch",
}
# These differ nearly every time, so they come after the editor's own fields.
_BOOKKEEPING = {
    "_version",
    "_in_progress",
    "_metadata",
    "publish_details",
    "updated_at",
    "updated_by",
}
_ABSENT: Any = object()

# A key or an index, after the path of its parent. Only the paths of changes are ever spelt out.
_Path = tuple["_Path", str | int] | None


class Excerpt(NamedTuple):
    before: str
    differing: str
    after: str


class FieldDifference(NamedTuple):
    """A side is None where that body lacks the field."""

    path: str
    old: Excerpt | None
    new: Excerpt | None


@dataclass(frozen=True)
class Comparison:
    previous: Delivery
    changes: list[FieldDifference] = field(default_factory=list)
    #: Why there are no changes, or not all of them.
    remark: str = ""


def compare(row: Delivery, log: QuerySet[Delivery]) -> Comparison | None:
    """None if the log has no earlier delivery to compare with."""
    if not (previous := _previous(row, log)):
        return None
    if max(row.body_size, previous.body_size) > LARGEST_BODY:
        return Comparison(previous, remark=gettext("A body over 1 MB is not compared."))
    try:
        old, new = previous.event, row.event
    except InvalidPayload:
        return Comparison(previous, remark=gettext("One of the two bodies cannot be read."))
    if _is_concise(old) or _is_concise(new):
        remark = gettext(
            "A concise payload has none of the fields, so it allows no comparison. To see what "
            "changes, turn off Concise Payload in the webhook's settings."
        )
        return Comparison(previous, remark=remark)
    changes = list(islice(differences(old.subject, new.subject), MOST_CHANGES + 1))
    if len(changes) > MOST_CHANGES:
        remark = gettext("Only the first %(count)d are shown.") % {"count": MOST_CHANGES}
        return Comparison(previous, changes[:MOST_CHANGES], remark)
    return Comparison(previous, changes, "" if changes else gettext("No field differs."))


def _previous(row: Delivery, log: QuerySet[Delivery]) -> Delivery | None:
    if not row.uid:
        return None
    same = log.filter(resource=row.resource, module=row.module, variant_uid=row.variant_uid)
    same = same.filter(has_value("locale", row.locale.partition(",")[0]))
    # By time, because a backfilled row is stored after those that followed it.
    earlier = Q(received_at__lt=row.received_at) | Q(received_at=row.received_at, pk__lt=row.pk)
    found = same.filter(earlier).exclude(status=Status.DUPLICATE)
    return found.order_by("-received_at", "-id").first()


def _is_concise(event: Event) -> bool:
    return {*(event.subject or ())} <= _CONCISE


def differences(old: Any, new: Any, path: _Path = None) -> Iterator[FieldDifference]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in sorted({**new, **old}, key=_BOOKKEEPING.__contains__):
            yield from differences(old.get(key, _ABSENT), new.get(key, _ABSENT), (path, key))
    elif isinstance(old, list) and isinstance(new, list):
        # Without their common end, an item that was put in or taken out shifts no others.
        end = 0
        if len(old) != len(new):
            while end < min(len(old), len(new)) and old[-1 - end] == new[-1 - end]:
                end += 1
        pairs = zip_longest(old[: len(old) - end], new[: len(new) - end], fillvalue=_ABSENT)
        for index, (was, now) in enumerate(pairs):
            yield from differences(was, now, (path, index))
    elif old != new or isinstance(old, bool) != isinstance(new, bool):
        yield FieldDifference(_spelt(path), *_excerpts(old, new))


def _spelt(path: _Path) -> str:
    steps = []
    while path:
        path, step = path
        steps.append(f"[{step}]" if isinstance(step, int) else f".{step[:_LONGEST_KEY]}")
    return _end("".join(reversed(steps)).removeprefix("."), _LONGEST_PATH)


def _excerpts(old: Any, new: Any) -> tuple[Excerpt | None, Excerpt | None]:
    if not (isinstance(old, str) and isinstance(new, str)):
        return _whole(old), _whole(new)
    start = _alike(old, new)
    end = _alike(old[start:][::-1], new[start:][::-1])
    # A mark that begins or ends inside a word is hard to read.
    start -= _letters(old[:start][-_AROUND:][::-1])
    end -= _letters(old[len(old) - end :][:_AROUND])
    was, now = (
        Excerpt(
            _end(text[:start], _AROUND),
            _start(text[start : len(text) - end], _DIFFERING),
            _start(text[len(text) - end :], _AROUND),
        )
        for text in (old, new)
    )
    return was, now


def _alike(one: str, other: str) -> int:
    """How many characters they begin with alike."""
    return sum(takewhile(bool, map(eq, one, other)))


def _letters(text: str) -> int:
    return sum(takewhile(bool, map(str.isalnum, text)))


def _whole(value: Any) -> Excerpt | None:
    return None if value is _ABSENT else Excerpt("", _start(encode(value).decode(), _DIFFERING), "")


def _start(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[:length]}\N{HORIZONTAL ELLIPSIS}"


def _end(text: str, length: int) -> str:
    return text if len(text) <= length else f"\N{HORIZONTAL ELLIPSIS}{text[-length:]}"
