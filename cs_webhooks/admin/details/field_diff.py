"""The fields that differ between two JSON values, each with a short excerpt of both sides."""

from collections.abc import Iterator
from itertools import takewhile, zip_longest
from typing import Any, NamedTuple

from ...events.encoding import encode

# Of a long value: how much is shown of what differs, and of what stands on either side of it.
_MAX_DIFFERING_CHARS = 400
_MAX_SURROUNDING_CHARS = 60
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
    elif not _are_equal(old, new):
        yield FieldDifference(_format_path(path), *_make_excerpts(old, new))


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


def _make_excerpts(old: Any, new: Any) -> tuple[Excerpt | None, Excerpt | None]:
    if not (isinstance(old, str) and isinstance(new, str)):
        return _excerpt_value(old), _excerpt_value(new)
    common_start = _count_equal_at_start(old, new)
    common_end = _count_equal_at_start(old[common_start:][::-1], new[common_start:][::-1])
    # A mark that begins or ends inside a word is hard to read.
    text_before = old[:common_start][-_MAX_SURROUNDING_CHARS:]
    text_after = old[len(old) - common_end :][:_MAX_SURROUNDING_CHARS]
    common_start -= _count_letters_at_start(text_before[::-1])
    common_end -= _count_letters_at_start(text_after)
    return (
        _excerpt_text(old, common_start, len(old) - common_end),
        _excerpt_text(new, common_start, len(new) - common_end),
    )


def _excerpt_text(text: str, start: int, stop: int) -> Excerpt:
    """Mark `text[start:stop]` as the part that differs."""
    return Excerpt(
        before=_keep_end(text[:start], _MAX_SURROUNDING_CHARS),
        differing=_keep_start(text[start:stop], _MAX_DIFFERING_CHARS),
        after=_keep_start(text[stop:], _MAX_SURROUNDING_CHARS),
    )


def _excerpt_value(value: Any) -> Excerpt | None:
    """Mark the whole of a value as differing."""
    if value is _MISSING:
        return None
    return Excerpt("", _keep_start(encode(value).decode(), _MAX_DIFFERING_CHARS), "")


def _count_equal_at_start(one: str | list[Any], other: str | list[Any]) -> int:
    count = 0
    for first, second in zip(one, other, strict=False):
        if first != second:
            break
        count += 1
    return count


def _count_letters_at_start(text: str) -> int:
    return len(list(takewhile(str.isalnum, text)))


def _keep_start(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[:length]}\N{HORIZONTAL ELLIPSIS}"


def _keep_end(text: str, length: int) -> str:
    return text if len(text) <= length else f"\N{HORIZONTAL ELLIPSIS}{text[-length:]}"
