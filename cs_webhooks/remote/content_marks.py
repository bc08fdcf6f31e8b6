"""Content marks, which tell apart two publishes that have the same version number.

Each locale and each branch counts its own versions. So version 1 in French may be the English text
or its first translation, and version 2 may be one text on `main` and another on `redesign`.
A mark holds only short hashes, so a tombstone can keep it.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..common.hashing import short_hash
from ..events.lookup import first_text

_HASH_CHARS = 10
# These fields say where an entry is published, and not what it holds.
_FIELDS_OF_THE_PLACE = ("uid", "locale", "publish_details")


class ContentMark(NamedTuple):
    """Each part is a hash, or is empty where the source does not tell."""

    #: The locale that the entry is written in, which need not be the one it is published to.
    language: str = ""
    #: When the version was saved, and its title. A concise webhook lacks the time.
    edit: str = ""
    #: All fields, as the Sync API lists them. A webhook writes some fields differently.
    listed_fields: str = ""
    #: The title, which is all that a concise webhook has of the content.
    title: str = ""

    @classmethod
    def from_column(cls, stored: str | None) -> "ContentMark":
        return cls(*stored.split(".")) if stored else cls()

    def to_column(self) -> str | None:
        # The column has room for three hashes, and the title is the one that tells the least.
        parts = self[:3] if self.identifies_content else self
        return ".".join(parts) if any(parts) else None

    @property
    def identifies_content(self) -> bool:
        return bool(self.edit or self.listed_fields)

    def has_other_language_than(self, other: "ContentMark") -> bool:
        return _differ(self.language, other.language)

    def has_other_title_than(self, other: "ContentMark") -> bool:
        return _differ(self.title, other.title)

    def has_other_content_than(self, other: "ContentMark") -> bool:
        return _differ(self.edit, other.edit) or _differ(self.listed_fields, other.listed_fields)


def mark_content(subject: Mapping[str, Any] | None, *, is_listed: bool = False) -> ContentMark:
    """The mark of an entry or asset. `is_listed` says that it comes from the Sync API."""
    fields = subject or {}
    language = first_text(fields.get("locale"))
    saved_at = first_text(fields.get("updated_at"))
    title = first_text(fields.get("title"))
    content = {name: value for name, value in fields.items() if name not in _FIELDS_OF_THE_PLACE}
    return ContentMark(
        language=_hash(language) if language else "",
        edit=_hash([saved_at, fields.get("title")]) if saved_at else "",
        listed_fields=_hash(content) if is_listed else "",
        title=_hash(title) if title else "",
    )


def _hash(value: Any) -> str:
    return short_hash(json.dumps(value, sort_keys=True, default=str).encode())[:_HASH_CHARS]


def _differ(one: str, other: str) -> bool:
    return bool(one and other and one != other)
