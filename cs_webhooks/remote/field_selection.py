"""`only[BASE][]` and `except[BASE][]`, without losing the fields that show a stale answer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

Json = dict[str, Any]

_CHECKED_FIELDS = ("_version", "locale", "publish_details")


@dataclass(frozen=True)
class FieldSelection:
    #: The caller's query, changed so that the answer has every checked field.
    query: Json
    #: The checked fields that the caller did not ask for.
    unwanted: frozenset[str]

    @classmethod
    def from_query(cls, query: Mapping[str, Any]) -> "FieldSelection":
        widened = dict(query)
        unwanted: set[str] = set()
        for parameter, value in query.items():
            if value is None:
                continue
            names = list(value) if isinstance(value, list | tuple) else [value]
            if names and parameter.removesuffix("[]") == "only[BASE]":
                added = [name for name in _CHECKED_FIELDS if name not in names]
                widened[parameter] = names + added
                unwanted.update(added)
            elif parameter.removesuffix("[]") == "except[BASE]":
                widened[parameter] = [name for name in names if name not in _CHECKED_FIELDS]
                unwanted.update(name for name in _CHECKED_FIELDS if name in names)
        return cls(widened, frozenset(unwanted))

    def trim(self, found: Json) -> Json:
        """Return the answer as the caller's own query would have got it."""
        return {name: value for name, value in found.items() if name not in self.unwanted}
