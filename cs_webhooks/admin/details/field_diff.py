"""The fields that differ between two JSON values, each with a short excerpt of both sides."""

from collections.abc import Iterator
from itertools import takewhile, zip_longest
from typing import Any, NamedTuple

from django.utils.translation import ngettext

from ...events.encoding import encode

# Of a long value: how much is shown of what differs, and of what stands on either side of it.
_MAX_DIFFERING_CHARS = 400
_MAX_SURROUNDING_CHARS = 60
#: Two edits of a long text are shown apart if a passage of this length is found between them.
_COMMON_PASSAGE_CHARS = 40
_MAX_KEY_CHARS = 60
_MAX_PATH_CHARS = 200

# These keys differ nearly every time, so they come after the editor's own fields.
_BOOKKEEPING_KEYS = {
    "_version",
    "_in_progress",
    "_metadata",
    "publish_details",
    "updated_at",
    "updated_by",
}
_MISSING: Any = object()

# The path of the parent, then a key or an index. Only the paths of differences become text.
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


def find_differences(old: Any, new: Any, path: _Path = None) -> Iterator[FieldDifference]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in sorted({**new, **old}, key=lambda key: key in _BOOKKEEPING_KEYS):
            yield from find_differences(old.get(key, _MISSING), new.get(key, _MISSING), (path, key))
    elif isinstance(old, list) and isinstance(new, list):
        for index, (old_item, new_item) in enumerate(_pair_items(old, new)):
            yield from find_differences(old_item, new_item, (path, index))
    elif isinstance(old, str) and isinstance(new, str):
        for old_part, new_part in _find_edits(old, new, range(len(old)), range(len(new))):
            excerpts = (_excerpt_text(old, old_part), _excerpt_text(new, new_part))
            yield FieldDifference(_format_path(path), *excerpts)
    elif not _are_equal(old, new):
        yield FieldDifference(_format_path(path), _excerpt_value(old), _excerpt_value(new))


def _are_equal(old: Any, new: Any) -> bool:
    # In Python, True equals 1.
    return bool(old == new) and isinstance(old, bool) == isinstance(new, bool)


def _pair_items(old: list[Any], new: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Pair items by index, less the lists' common end, so that an insertion shifts no others."""
    common_end = 0
    if len(old) != len(new):
        common_end = _count_equal_at_start(old[::-1], new[::-1])
    old_items = old[: len(old) - common_end]
    new_items = new[: len(new) - common_end]
    return zip_longest(old_items, new_items, fillvalue=_MISSING)


def _format_path(path: _Path) -> str:
    steps = []
    while path:
        path, step = path
        steps.append(f"[{step}]" if isinstance(step, int) else f".{step[:_MAX_KEY_CHARS]}")
    return _keep_end("".join(reversed(steps)).removeprefix("."), _MAX_PATH_CHARS)


def _find_edits(
    old: str, new: str, old_part: range, new_part: range
) -> Iterator[tuple[range, range]]:
    """Yield the places at which these parts of two texts differ, each as a part of both.

    difflib would take minutes for two long texts that repeat themselves.
    """
    old_text, new_text = _cut(old, old_part), _cut(new, new_part)
    if old_text == new_text:
        return
    start, end = _measure_common_ends(old_text, new_text)
    old_part = old_part[start : len(old_part) - end]
    new_part = new_part[start : len(new_part) - end]
    is_too_long = max(len(old_part), len(new_part)) > _MAX_DIFFERING_CHARS
    common = _find_common_passage(_cut(old, old_part), _cut(new, new_part)) if is_too_long else None
    if common is None:
        yield old_part, new_part
        return
    old_at, new_at = common
    yield from _find_edits(old, new, old_part[:old_at], new_part[:new_at])
    after = _COMMON_PASSAGE_CHARS
    yield from _find_edits(old, new, old_part[old_at + after :], new_part[new_at + after :])


def _cut(text: str, part: range) -> str:
    return text[part.start : part.stop]


def _measure_common_ends(old: str, new: str) -> tuple[int, int]:
    """Count the characters that two texts share at their start, and at their end."""
    start = _count_equal_at_start(old, new)
    end = _count_equal_at_start(old[start:][::-1], new[start:][::-1])
    # A mark that begins or ends inside a word is hard to read.
    text_before = old[:start][-_MAX_SURROUNDING_CHARS:]
    text_after = old[len(old) - end :][:_MAX_SURROUNDING_CHARS]
    start -= _count_letters_at_start(text_before[::-1])
    end -= _count_letters_at_start(text_after)
    return start, end


def _find_common_passage(old: str, new: str) -> tuple[int, int] | None:
    """Return where both texts have one passage, as near to their middles as it can be found."""
    for sixteenths in sorted(range(1, 16), key=lambda each: abs(each - 8)):
        old_at = len(old) * sixteenths // 16
        passage = old[old_at : old_at + _COMMON_PASSAGE_CHARS]
        if len(passage) < _COMMON_PASSAGE_CHARS:
            continue
        places = (new.find(passage, old_at), new.rfind(passage, 0, old_at + len(passage)))
        distances = {abs(place - old_at): place for place in places if place >= 0}
        if distances:
            return old_at, distances[min(distances)]
    return None


def _excerpt_text(text: str, differing: range) -> Excerpt:
    return Excerpt(
        before=_keep_end(text[: differing.start], _MAX_SURROUNDING_CHARS),
        differing=_keep_both_ends(_cut(text, differing)),
        after=_keep_start(text[differing.stop :], _MAX_SURROUNDING_CHARS),
    )


def _excerpt_value(value: Any) -> Excerpt | None:
    """Mark the whole of a value as differing."""
    if value is _MISSING:
        return None
    return Excerpt("", _keep_both_ends(encode(value).decode()), "")


def _count_equal_at_start(one: str | list[Any], other: str | list[Any]) -> int:
    count = 0
    for first, second in zip(one, other, strict=False):
        if first != second:
            break
        count += 1
    return count


def _count_letters_at_start(text: str) -> int:
    return len(list(takewhile(str.isalnum, text)))


def _keep_both_ends(text: str) -> str:
    """Shorten what differs, and say so, because the part that is left out differs too."""
    left_out = len(text) - _MAX_DIFFERING_CHARS
    if left_out <= 0:
        return text
    gap = ngettext("%(count)d more character", "%(count)d more characters", left_out)
    half = _MAX_DIFFERING_CHARS // 2
    return f"{text[:half]} [\N{HORIZONTAL ELLIPSIS} {gap % {'count': left_out}}] {text[-half:]}"


def _keep_start(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[:length]}\N{HORIZONTAL ELLIPSIS}"


def _keep_end(text: str, length: int) -> str:
    return text if len(text) <= length else f"\N{HORIZONTAL ELLIPSIS}{text[-length:]}"
