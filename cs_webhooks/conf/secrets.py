"""What must never be stored or shown. It is gathered from the raw setting, valid or not."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

MASK = "[redacted]"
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
_DEEPEST = 8


# No generated repr: it would put the secrets in tracebacks.
@dataclass(frozen=True, repr=False, eq=False)
class Secrets:
    """Every endpoint's, because a request may reach the wrong endpoint."""

    #: The longest first, as one may hold another.
    long: tuple[str, ...] = ()
    #: These count only as a whole value, or as a whole segment of a path.
    short: frozenset[str] = frozenset()
    #: In lower case, with hyphens.
    header_names: frozenset[str] = frozenset()

    def found_in(self, text: str) -> bool:
        """Percent-encoded too."""
        return self.mask(text) != text or ("%" in text and self.mask(raw := unquote(text)) != raw)

    def mask(self, text: str) -> str:
        for secret in self.long:
            text = text.replace(secret, MASK)
        if self.short:
            text = "/".join(MASK if part in self.short else part for part in text.split("/"))
        return MASK if text in self.short else text

    def found_in_header_name(self, name: str) -> bool:
        """Servers change a name's case and its hyphens."""
        name = header_name(name)
        return any(header_name(secret) in name for secret in self.long)


def header_name(name: str) -> str:
    return name.lower().replace("_", "-")


def gather(raw: Any, known: Collection[str]) -> Secrets:
    """A setting that is not `known` counts as secret, since it may be a misspelt one that is."""
    values: set[str] = set()
    names: set[str] = set()
    for setting, value in _settings(raw, set(known) - set(SECRET_SETTINGS)):
        values.update(form for text in _texts(value) for form in _forms(text))
        if "HEADER" in setting.upper():
            keys = _texts(list(value) if isinstance(value, Mapping) else value)
            names.update(header_name(key.partition(":")[0].strip()) for key in keys)
    long = {value for value in values if len(value) >= _DISTINCTIVE_LENGTH}
    short = frozenset(values - long - {""})
    return Secrets(tuple(sorted(long, key=len, reverse=True)), short, frozenset(names))


def _settings(raw: Any, harmless: set[str], depth: int = 0) -> Iterator[tuple[str, Any]]:
    if not isinstance(raw, Mapping) or depth > _DEEPEST:
        yield "", raw
        return
    for key, value in raw.items():
        if key == "ENDPOINTS":
            endpoints = value.values() if isinstance(value, Mapping) else [value]
            for endpoint in endpoints:
                yield from _settings(endpoint, harmless, depth + 1)
        elif key not in harmless:
            yield str(key), value


def _texts(value: Any, depth: int = 0) -> Iterator[str]:
    if isinstance(value, bytes):
        yield value.decode(errors="replace")
    elif isinstance(value, str) or type(value) is int:
        yield str(value)
    elif isinstance(value, Collection) and depth < _DEEPEST:
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item, depth + 1)


def _forms(text: str) -> Iterator[str]:
    """What a sender may hold of a value that has a user's name, quotes or commas by it."""
    pieces = [piece for piece in text.split(",") if len(piece) >= _DISTINCTIVE_LENGTH]
    for piece in (text, *pieces):
        for part in (piece, piece.partition(":")[2]):
            for form in (part.strip(), part.strip().strip(QUOTES)):
                yield form
                # As a server decodes a header.
                yield form.encode(errors="replace").decode("latin-1")
