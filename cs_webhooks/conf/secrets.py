"""The values that must never be stored or shown, gathered from the raw setting, valid or not."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import unquote

from .validation import trim

MASK = "[redacted]"
URL_PASSWORD = re.compile(r"//[^/@\s]*@")
QUOTES = "\"'`\u2018\u2019\u201c\u201d"

SECRET_SETTINGS = (
    "HMAC_SECRETS",
    "BASIC_AUTH",
    "BEARER_TOKENS",
    "SECRET_HEADERS",
    "MANAGEMENT_TOKEN",
    "DELIVERY_TOKENS",
)
# A shorter secret turns up inside ordinary values by chance.
_DISTINCTIVE_LENGTH = 8
_MAX_DEPTH = 8


# No generated repr: it would put the secrets in tracebacks.
@dataclass(frozen=True, repr=False, eq=False)
class Secrets:
    """The secrets of all endpoints, because a request may reach the wrong one."""

    #: The distinctive secrets, longest first, as one may hold another.
    long: tuple[str, ...] = ()
    #: A short secret counts only as a whole value, or as a whole segment of a path.
    short: frozenset[str] = frozenset()
    #: The names in SECRET_HEADERS, in lower case, with hyphens.
    header_names: frozenset[str] = frozenset()

    def found_in(self, text: str) -> bool:
        """Whether the text holds a secret, as it is or percent-encoded."""
        if self.mask(text) != text:
            return True
        if "%" not in text:
            return False
        decoded = unquote(text)
        return self.mask(decoded) != decoded

    def mask(self, text: str) -> str:
        for secret in self.long:
            text = text.replace(secret, MASK)
        if self.short:
            text = "/".join(MASK if part in self.short else part for part in text.split("/"))
        return MASK if text in self.short else text

    def mask_within(self, text: str) -> str:
        """Mask the secrets in prose, such as an error's message, and the password of any URL."""
        for pattern in self._patterns:
            text = pattern.sub(MASK, text)
        return URL_PASSWORD.sub(f"//{MASK}@", text)

    @cached_property
    def _patterns(self) -> list[re.Pattern[str]]:
        anywhere = [_match_any_spelling(secret) for secret in self.long]
        # In prose, a short secret counts only as a parameter's value or a segment of a path.
        in_a_url = [rf"(?<=[=/]){_match_any_spelling(each)}(?![\w%-])" for each in self.short]
        return [re.compile(pattern) for pattern in (*anywhere, *in_a_url)]

    def found_in_header_name(self, name: str) -> bool:
        """Whether the name holds a secret, though servers change its case and its hyphens."""
        name = header_name(name)
        return any(header_name(secret) in name for secret in self.long)


def header_name(name: str) -> str:
    return name.lower().replace("_", "-")


def _match_any_spelling(secret: str) -> str:
    """Return a pattern in which each character may also be written as in a URL."""
    parts = []
    for character in secret:
        encoded = "".join(f"%{byte:02x}" for byte in character.encode(errors="replace"))
        plain = "[ +]" if character == " " else re.escape(character)
        parts.append(f"(?:(?i:{encoded})|{plain})")
    return "".join(parts)


def gather_secrets(raw: Any, known: Collection[str]) -> Secrets:
    """A setting that is not `known` counts as secret, since it may be a misspelt one that is."""
    values: set[str] = set()
    names: set[str] = set()
    for setting, value in _find_secret_settings(raw, set(known) - set(SECRET_SETTINGS)):
        values.update(form for text in _find_texts(value) for form in _list_forms(text))
        if "HEADER" in setting.upper():
            keys = _find_texts(list(value) if isinstance(value, Mapping) else value)
            names.update(header_name(key.partition(":")[0].strip()) for key in keys)
    long = {value for value in values if len(value) >= _DISTINCTIVE_LENGTH}
    short = frozenset(values - long - {""})
    return Secrets(tuple(sorted(long, key=len, reverse=True)), short, frozenset(names))


def _find_secret_settings(
    raw: Any, harmless: set[str], depth: int = 0
) -> Iterator[tuple[str, Any]]:
    if not isinstance(raw, Mapping) or depth > _MAX_DEPTH:
        yield "", raw
        return
    for key, value in raw.items():
        if key == "ENDPOINTS":
            endpoints = value.values() if isinstance(value, Mapping) else [value]
            for endpoint in endpoints:
                yield from _find_secret_settings(endpoint, harmless, depth + 1)
        elif key not in harmless:
            yield str(key), value


def _find_texts(value: Any, depth: int = 0) -> Iterator[str]:
    if isinstance(value, bytes):
        yield value.decode(errors="replace")
    elif isinstance(value, str) or type(value) is int:
        yield str(value)
    elif isinstance(value, Collection) and depth < _MAX_DEPTH:
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _find_texts(item, depth + 1)


def _list_forms(text: str) -> Iterator[str]:
    """Yield each form in which a sender may hold a value that has a user name, quotes or commas."""
    pieces = [piece for piece in text.split(",") if len(piece) >= _DISTINCTIVE_LENGTH]
    for piece in (text, *pieces):
        for part in (piece, piece.partition(":")[2]):
            for form in (trim(part), trim(part).strip(QUOTES)):
                yield form
                # A server decodes a header as Latin-1.
                yield form.encode(errors="replace").decode("latin-1")
