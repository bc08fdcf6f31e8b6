"""Text from a payload stays text, wherever it is put."""

import re

# These characters are valid in JSON, but refused by PostgreSQL or by UTF-8.
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
# Control characters, line separators, direction overrides and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def storable(text: str | None, limit: int) -> str:
    """Return at most `limit` characters that every database accepts."""
    if not text:
        return ""
    text = text[:limit]
    return text if text.isprintable() else _UNSTORABLE.sub("\ufffd", text)


def printable(value: object) -> str:
    """Return text without line breaks that cannot drive a terminal or forge a log entry."""
    return _UNPRINTABLE.sub(" ", str(value))
