"""Write a body as Contentstack does."""

import json
from datetime import UTC, datetime
from typing import Any


def encode(payload: Any) -> bytes:
    """Compact UTF-8 JSON. A lone surrogate becomes the escape that it came from."""
    text = json.dumps(payload, ensure_ascii=False, separators=(",", ":"), default=str)
    return text.encode(errors="backslashreplace")


def timestamp(time: datetime) -> str:
    return time.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
